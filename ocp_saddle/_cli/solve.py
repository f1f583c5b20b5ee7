"""The command `solve`: from application and mesh to the files of a result."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any, TextIO

from mpi4py import MPI

from .. import ConvergenceError, Error, InputError, InterruptError, Result, geometry, solve_refined
from .._base.interrupt import watch_signals
from .._base.parallel import write_line
from .._discrete.compat.jit import safe_compilation
from .._io import checkpoint as _checkpoint
from .._io import output as _output
from .._io import plot as _plot
from .._io.brief import constant_lines
from .._io.files import check_target
from .._io.output.summary import summarise, to_json
from .._io.solution import Solution
from .application import DEFAULT_H, Application, load
from .process import warn

CHECKPOINT_FILE = "checkpoint.npz"
PICTURE_FILE = "solution.png"

_SHAPES = {
    "interval": geometry.unit_interval,
    "square": geometry.unit_square,
    "disc": geometry.unit_disc,
    "cube": geometry.unit_cube,
}
_WORLD = MPI.COMM_WORLD


@safe_compilation()
def solve(args: Namespace, json_stream: TextIO | None) -> str | None:
    """Solve, write and report. Returns why the solve stopped short, if it did."""
    application = load(args.application)
    parameters = application.parameters(dict(args.assignments))
    mesh, h = _choose_mesh(args, application)
    facets = _choose_facets(args, application, mesh)
    folder = args.out or (None if args.json else Path("results", application.name))
    if args.resume:
        _checkpoint.read_scalars(args.out / CHECKPOINT_FILE, _WORLD)  # refuse before meshing
    if folder is not None:
        _check_folder(folder, with_checkpoint=args.out is not None)
    domain = geometry.read_mesh(mesh, facets=facets) if h is None else _SHAPES[mesh](h)
    _say(args, _headline(application, parameters, mesh, h))
    result, error = _optimise(args, application, domain, parameters, folder)
    command = {"application": args.application, "mesh": mesh, "facets": facets, "h": h}
    command |= {"refine": args.refine, "rtol": args.rtol, "max_outer": args.max_outer}
    command |= {"method": args.method, "acceptable": args.acceptable, "petsc_options": args.petsc}
    interrupted = error.signal if isinstance(error, InterruptError) else None
    with watch_signals(_WORLD, after=interrupted) as stop_requested:
        shown, refusal = _with_posterior(result) if args.posterior and not error else (result, None)
        # Quickest first: after a signal, the launcher may soon kill the job.
        if args.json:
            summary = summarise(shown, parameters, command)
            if json_stream is not None and _WORLD.rank == 0:
                json_stream.write(to_json(summary))
                json_stream.flush()
        if args.quiet and result.status == "acceptable":
            warn(result.message)
        if not args.quiet and (lines := constant_lines(shown)):
            _say(args, "\n  ".join([_constants_heading(shown), *lines]))
        if folder is not None:
            _output.save(shown, folder, parameters=parameters, command=command)
            _plot.plot(shown, folder / PICTURE_FILE, parameters=parameters)
            files = f"{_output.name_field_files(result)}, {PICTURE_FILE} and {_output.SUMMARY_FILE}"
            _say(args, f"wrote {files} to {folder}")
        stop_requested()  # a first signal needs no answer: the run is ending anyway
    if refusal is not None:
        raise refusal
    return None if error is None else str(error) + "; so there is no posterior" * args.posterior


def _with_posterior(result: Result) -> tuple[Solution, Error | None]:
    """A refusal is returned, so that the optimum is written before it is raised."""
    try:
        with result.posterior() as posterior:
            return posterior.added_to(result), None
    except Error as refusal:
        return result, refusal


def _constants_heading(result: Solution) -> str:
    if not result.converged:
        return "Constants of the last iterate:"
    return f"{result.status} Constants{', with standard errors' * bool(result.deviations)}:"


def _choose_mesh(args: Namespace, application: Application) -> tuple[str, float | None]:
    """A built-in shape and its mesh size, or a file and None."""
    own = application.mesh
    if own not in _SHAPES:
        own = str(application.file.parent / own)
    mesh = own if args.mesh is None else args.mesh
    if mesh in _SHAPES:
        own_h = application.h if mesh == own else DEFAULT_H
        return mesh, args.h or own_h
    if not Path(mesh).suffix:
        files = [mesh + end for end in (".msh", ".xdmf", ".geo") if os.path.isfile(mesh + end)]
        hint = f" (did you mean {files[0]}?)" if files else ""
        raise InputError(f"unknown mesh {mesh!r}{hint}: give {', '.join(_SHAPES)} or a mesh file")
    if args.h is not None:
        raise InputError(f"--h is for the built-in shapes; use --refine to refine {mesh}")
    return mesh, None


def _choose_facets(args: Namespace, application: Application, mesh: str) -> str | None:
    """The application's FACETS belong to its own MESH."""
    facets, own = args.facets, getattr(application.module, "FACETS", None)
    if facets is None and args.mesh is None and own is not None:
        facets = str(application.file.parent / own)
    if facets is not None and mesh in _SHAPES:
        raise InputError(f"the facet file {facets} needs its mesh: add --mesh FILE")
    return facets


def _check_folder(folder: Path, *, with_checkpoint: bool) -> None:
    _output.check_writable(folder, _WORLD)
    check_target(_WORLD, folder / PICTURE_FILE, _plot.SIGNATURE)
    if with_checkpoint:
        _checkpoint.check_writable(folder / CHECKPOINT_FILE, _WORLD)


def _optimise(
    args: Namespace,
    application: Application,
    domain: Any,
    parameters: dict[str, Any],
    folder: Path | None,
) -> tuple[Result, ConvergenceError | None]:
    keywords = {
        "method": args.method,
        "preconditioner": args.preconditioner,
        "rtol": args.rtol,
        "acceptable": args.acceptable,
        "max_outer": args.max_outer,
        "verbose": not args.quiet,
        "checkpoint": args.out and args.out / CHECKPOINT_FILE,
        "checkpoint_interval": args.checkpoint_interval,
        "resume": args.resume,
    }
    given = {name: value for name, value in keywords.items() if value is not None}
    to_explain = args.explain

    def build(domain: Any, **parameters: Any) -> Any:
        nonlocal to_explain
        problem = application.build(domain, **parameters)
        if folder is not None:
            time, runs = problem.runner.statement.time, problem.runner.statement.experiments
            count = 0 if runs is None else runs.count
            _output.check_writable(folder, _WORLD, in_time=time is not None, experiments=count)
        if to_explain:
            problem.explain(**given)
            to_explain = False  # it is the same on every finer mesh
        return problem

    try:
        return solve_refined(build, domain, args.refine, parameters=parameters, **given), None
    except ConvergenceError as error:
        return error.result, error.with_traceback(None)


def _headline(
    application: Application, parameters: dict[str, Any], mesh: str, h: float | None
) -> str:
    values = "".join(f", {name} = {value}" for name, value in parameters.items())
    return f"{application.name} on {mesh if h is None else f'the {mesh}, h = {h:g}'}{values}"


def _say(args: Namespace, message: str) -> None:
    if not args.quiet and _WORLD.rank == 0:
        write_line(message)
