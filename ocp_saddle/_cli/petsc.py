"""Starting PETSc with the user's options, and noticing those that nothing read."""

import importlib
import itertools
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any

from .. import InputError

# PETSc reads these as it shuts down, after the check for unused options.
_READ_AT_EXIT = (
    "-citations",
    "-log_view",
    "-malloc_dump",
    "-malloc_view",
    "-memory_view",
    "-objects_dump",
    "-options_left",
    "-options_view",
)


def start(options: Sequence[str]) -> None:
    """Start PETSc, before DOLFINx starts it without `options`, and then load DOLFINx."""
    try:
        importlib.import_module("mpi4py.MPI")
        petsc4py = importlib.import_module("petsc4py")
        _initialise(petsc4py, options)
        importlib.import_module("dolfinx")
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"DOLFINx with PETSc is needed, but cannot be loaded ({error}). Use ./run in a "
            "checkout, activate an environment that has it, or install with the extra [wheel]"
        ) from error
    importlib.import_module(".._discrete.compat", __package__)  # refuses an unsupported DOLFINx
    # PETSc's handlers would report these as crashes.
    for number in (signal.SIGTERM, signal.SIGPIPE):
        signal.signal(number, signal.SIG_DFL)


def _initialise(petsc4py: Any, options: Sequence[str]) -> None:
    for name, value in itertools.pairwise(options):
        if name == "-options_file" and not os.path.isfile(value):
            raise InputError(f"-options_file {value}: no such file")
    try:
        petsc4py.init(["ocp-saddle", *options])
    except RuntimeError as error:
        raise InputError(f"PETSc does not start with the options {' '.join(options)}") from error


def is_petsc_error(error: BaseException) -> bool:
    petsc = sys.modules.get("petsc4py.PETSc")
    return petsc is not None and isinstance(error, petsc.Error)


def remove_unused(options: Sequence[str]) -> list[str]:
    """Name those of `options` that nothing has read, and spare PETSc its own long warning."""
    from petsc4py import PETSc

    from ..linalg._options import unread

    names = [word for word in options if word.startswith("-") and word[1:2].isalpha()]
    unused = [n for n in unread(names, PETSc.COMM_WORLD.tompi4py()) if n not in _READ_AT_EXIT]
    for name in unused:
        PETSc.Options().delValue(name)
    return unused
