"""The grammar of the command line. Works without DOLFINx."""

import argparse
import ast
import contextlib
import difflib
import math
import re
import shlex
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NoReturn

from .. import InputError, __version__
from .application import built_in_names


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The options, with all that follows `--` as `petsc`."""
    split = argv.index("--") if "--" in argv else len(argv)
    args, unknown = _parser().parse_known_args(argv[:split])
    args.petsc = list(argv[split + 1 :])
    if args.command == "list":
        if extra := unknown + args.petsc:
            raise InputError(f"list takes no options, not {' '.join(extra)}")
        return args
    if unknown:
        hint = _hint(unknown[0], argv[:split])
        raise InputError(f"unknown option or argument: {' '.join(unknown)} ({hint})")
    if args.petsc and not args.petsc[0].startswith("-"):
        raise InputError(f"a PETSc option starts with a dash, but {args.petsc[0]} follows --")
    if misplaced := [word for word in args.petsc if word.startswith("--")]:
        raise InputError(f"{misplaced[0]} is no PETSc option: it belongs before --")
    if args.out is None and (args.resume or args.checkpoint_interval is not None):
        option = "--resume" if args.resume else "--checkpoint-interval"
        raise InputError(f"{option} needs --out DIR, the folder of the checkpoint")
    return args


def _hint(word: str, argv: Sequence[str]) -> str:
    """What the user may have meant by a word that is no option."""
    written, equals, value = word.partition("=")
    name = written.lstrip("-").replace("-", "_")
    if not name.isidentifier() or (written == name and not equals):
        return "see ocp-saddle solve --help"
    if not equals:
        following = [*argv, "--"][argv.index(word) + 1]
        value = "" if re.match(r"--|-(?!inf)[a-zA-Z]", following) else following
    assignment = shlex.quote(f"{name}={value or 'VALUE'}")
    hint = f"for a parameter of the application, write --set {assignment}"
    if close := difflib.get_close_matches(f"--{written.lstrip('-')}", _option_names(), 1, 0.85):
        return f"did you mean {close[0]}? Or, {hint}"
    is_petsc = word.startswith("-") and not word.startswith("--")
    return f"PETSc options go after --; {hint}" if is_petsc else hint


def _option_names() -> list[str]:
    names: list[str] = []
    for add_options in (_add_problem_options, _add_solver_options, _add_output_options):
        add_options(lambda name, **_: names.append(name))
    return names


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ocp-saddle",
        description="PDE-constrained optimal control on FEniCSx.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"ocp-saddle {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    solve = commands.add_parser(
        "solve",
        help="solve an application: " + ", ".join([*built_in_names(), "or your own FILE.py"]),
        usage="%(prog)s NAME|FILE.py [options] [-- PETSc options]",
        epilog="Exit status: 0 converged, 1 not converged, 2 bad input.",
        allow_abbrev=False,
    )
    _add_problem_options(solve.add_argument_group("problem").add_argument)
    _add_solver_options(solve.add_argument_group("solver").add_argument)
    _add_output_options(solve.add_argument_group("output").add_argument)
    listing = commands.add_parser("list", help="describe the applications and their parameters")
    listing.add_argument("names", nargs="*", metavar="NAME|FILE.py", help="only these, in full")
    listing.set_defaults(traceback=False)
    return parser


def _add_problem_options(add: Callable[..., Any]) -> None:
    add(
        "application",
        metavar="NAME|FILE.py",
        help=f"{', '.join(built_in_names())}, or a file with build(domain, **parameters)",
    )
    add("--mesh", metavar="interval|square|disc|cube|FILE", help="default: the application's MESH")
    add("--facets", metavar="FILE", help="a second mesh file, with the facet groups")
    add("--h", type=_number(above=0), help="mesh size of a built-in shape, such as 0.02 or 1/64")
    add(
        "--refine",
        type=_count,
        default=0,
        metavar="N",
        help="refine N times, solving coarse to fine",
    )
    add(
        "--set",
        type=_assignment,
        action="append",
        default=[],
        dest="assignments",
        metavar="NAME=VALUE",
        help="a parameter of build; may be repeated",
    )


def _add_solver_options(add: Callable[..., Any]) -> None:
    add("--method", choices=["auto", "homotopy", "reduced"], default="auto", help="default: auto")
    add("--preconditioner", choices=["pk", "diagonal", "direct"], help="default: automatic")
    add("--rtol", type=_number(above=0), help="bound on the relative error")
    add(
        "--acceptable",
        type=_number(at_least=0),
        metavar="GAP",
        help="the gap at which a layout may end uncertified (default: 0.01; 0 for never)",
    )
    add("--max-outer", type=_count, metavar="N", help="stop after N outer steps")


def _add_output_options(add: Callable[..., Any]) -> None:
    add(
        "--out",
        type=_folder,
        metavar="DIR",
        help="folder for results and checkpoint (default: results/NAME, without checkpoint)",
    )
    add("--resume", action="store_true", help="go on from the checkpoint in --out")
    add(
        "--checkpoint-interval",
        type=_number(at_least=0),
        metavar="SECONDS",
        help="time between checkpoints (default: 300)",
    )
    add("--posterior", action="store_true", help="also give the controls' standard deviations")
    add("--json", action="store_true", help="print one JSON object; no files without --out")
    add("--explain", action="store_true", help="first print the blocks and their approximations")
    add("--quiet", action="store_true", help="print no progress")
    add("--traceback", action="store_true", help="show where an error came from")


def _number(*, above: float = -math.inf, at_least: float = -math.inf) -> Callable[[str], float]:
    def convert(text: str) -> float:
        with contextlib.suppress(ValueError, ArithmeticError):
            value = float(Fraction(text)) if "/" in text else float(text)
            if above < value < math.inf and value >= at_least:
                return value
        wanted = "a positive number" if above == 0 else f"a number, {at_least:g} or more"
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return convert


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be 0, 1, 2, ..., not {text!r}")
    return int(text)


def _folder(text: str) -> Path:
    if not text:  # an unset shell variable must not mean the current folder
        raise argparse.ArgumentTypeError("is empty")
    return Path(text)


def _assignment(text: str) -> tuple[str, Any]:
    """NAME=VALUE, where VALUE is a Python literal, inf, true, false, none, or else text."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    if value.lower() in ("true", "false", "none"):
        value = value.capitalize()
    for read in (ast.literal_eval, float, lambda text: float(Fraction(text))):
        with contextlib.suppress(ValueError, SyntaxError, TypeError, ArithmeticError):
            return name, read(value)
    return name, value
