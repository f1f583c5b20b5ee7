"""The command `ocp-saddle`: arguments, applications and exit status.

It solves through the public API. From below that, it imports only what a process must do around a
solve: signals, quiet compilation, unread options, and checking and writing its files.
It imports DOLFINx late, so that PETSc starts with its options.
"""

import contextlib
import io
import re
import sys
import traceback
from argparse import Namespace
from collections.abc import Sequence

from .. import Error
from . import arguments, petsc
from .listing import listing
from .process import Failure, Job, is_root, reserve_stdout, warn

NOT_CONVERGED, BAD_INPUT, INTERNAL_ERROR, INTERRUPTED = 1, 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    job, args = Job(), None
    try:
        with contextlib.redirect_stdout(sys.stdout if is_root() else io.StringIO()):
            args = arguments.parse(sys.argv[1:] if argv is None else argv)
        failure = {"solve": _solve, "list": _list}[args.command](args)
    except SystemExit:  # --help and --version
        if args is not None:
            raise
        failure = None
    except (Exception, KeyboardInterrupt) as error:
        # Inside the handler: dropping the error frees PETSc objects, which is collective.
        return job.finish(_describe(error, args))
    return job.finish(failure)


def _list(args: Namespace) -> Failure | None:
    text = listing(args.names)
    if is_root():
        with contextlib.suppress(BrokenPipeError):  # as under `| head`
            print(text, flush=True)
    return None


def _solve(args: Namespace) -> Failure | None:
    json_stream = reserve_stdout() if args.json else None
    petsc.start(args.petsc)
    from .solve import solve

    complaint = solve(args, json_stream)
    if unused := petsc.remove_unused(args.petsc):
        warn(f"warning: unknown or unused PETSc option {', '.join(unused)} (see -ksp_view)")
    return None if complaint is None else Failure(NOT_CONVERGED, _one_line(complaint))


def _describe(error: BaseException, args: Namespace | None) -> Failure:
    trace = "".join(traceback.format_exception(error)).rstrip()
    if isinstance(error, KeyboardInterrupt):
        status, message = INTERRUPTED, "interrupted"
    elif isinstance(error, Error):
        status, message = BAD_INPUT, f"error: {error}"
    elif isinstance(error, MemoryError):
        status, message = BAD_INPUT, "error: out of memory; use a coarser mesh"
    elif petsc.is_petsc_error(error) and args is not None and args.petsc:
        cause = re.sub(r"^\[\d+\] ", "", str(error).strip().splitlines()[-1])
        status, message = BAD_INPUT, f"error: PETSc fails with {' '.join(args.petsc)}: {cause}"
    else:
        return Failure(INTERNAL_ERROR, f"internal error, please report it:\n{trace}")
    show_trace = args is not None and args.traceback
    return Failure(status, _one_line(message) + (f"\n{trace}" if show_trace else ""))


def _one_line(text: str) -> str:
    return re.sub(r"\s*\n\s*", " ", text.strip())
