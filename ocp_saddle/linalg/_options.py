"""PETSc's options database: temporary entries, and those that nothing read."""

import ctypes
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from .._base.algebra.storage import library


def on_each_rank(factors: Mapping[str, object], comm: Any) -> dict[str, object]:
    """The options under which every rank makes its own copy of these serial factors."""
    if comm.size == 1:
        return dict(factors)
    return {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in factors.items()}


@contextmanager
def options(
    entries: Mapping[str, object], prefix: str = "", *, override: bool = False
) -> Iterator[None]:
    """Set options for the body, then restore the database. The user's win, unless `override`."""
    database = PETSc.Options()
    previous: dict[str, str | None] = {}
    try:
        for key, value in entries.items():
            name = prefix + key.lstrip("-")
            present = database.hasName(name)
            if override or not present:
                previous.setdefault(name, database.getString(name, "") if present else None)
                database.delValue(name)  # or it would count as read already
                database.setValue(name, value)
        yield
    finally:
        for name, old in previous.items():
            if old is None:
                database.delValue(name)
            else:
                database.setValue(name, old or None)
                database.hasName(name)  # spares it PETSc's warning of unused options


def has_options(prefix: str) -> bool:
    return any(name.startswith(prefix) for name in PETSc.Options().getAll())


def unread(names: Iterable[str], comm: Any) -> list[str]:
    """Those of the options that no rank of the mpi4py communicator has read. Collective."""

    def is_read(name: str) -> bool:
        used = ctypes.c_int(0)
        library.PetscOptionsUsed(None, name.lstrip("-").encode(), ctypes.byref(used))
        return bool(comm.allreduce(used.value))

    return [name for name in names if not is_read(name)]
