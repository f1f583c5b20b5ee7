"""Temporary entries in PETSc's options database."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc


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
                previous[name] = database.getString(name, "") if present else None
                database.setValue(name, value)
        yield
    finally:
        for name, old in previous.items():
            if old is None:
                database.delValue(name)
            else:
                database.setValue(name, old or None)
