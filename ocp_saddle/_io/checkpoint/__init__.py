"""Checkpoints that open on any number of ranks. Every function here is collective.

Nodes go by their places, not their numbers. Places and values pass through rank 0 in blocks of
bounded size. docs/output.md has the format.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from ..._base.parallel import collective_errors, on_any_rank
from ..._discrete.spaces import pieces as spaces
from ..._discrete.spaces.stored import Stored
from ..files import check_target, streamed_to_root
from . import archive, identity, layout
from .places import Matcher

T = TypeVar("T")


def save(
    path: str | PathLike[str],
    fields: Mapping[str, Stored],
    scalars: Mapping[str, float],
    fingerprint: Mapping[str, float],
    mesh: Any,
) -> None:
    """Replace the checkpoint at `path` atomically. `fingerprint` identifies the problem."""
    check_writable(path, mesh.comm)
    entries, batches = layout.lay_out(_with_content(fields), mesh.comm.rank)
    manifest = {
        "mesh": identity.describe_mesh(mesh),
        "fields": entries,
        "scalars": {name: np.asarray(value).item() for name, value in scalars.items()},
        "fingerprint": {name: float(value) for name, value in fingerprint.items()},
    }
    with streamed_to_root(mesh.comm, batches) as blocks:
        if mesh.comm.rank == 0:
            archive.write(Path(path), manifest, blocks)


def load(
    path: str | PathLike[str],
    fields: Mapping[str, Stored],
    fingerprint: Mapping[str, float] | None,
    mesh: Any,
) -> dict[str, float]:
    """Fill the `values` of `fields` and return the scalars. A refusal leaves them as they were.

    Without a `fingerprint`, the problem's data may differ.
    """
    path, fields = Path(path), _with_content(fields)
    with _opened(path, mesh.comm) as source:
        identity.check_fields(path, source.manifest, fields, mesh)
        for name, field in fields.items():
            for part, table in source.parts(name, field):
                source.matcher(part.space, table)
        with collective_errors(mesh.comm):  # last, because another mesh changes the fingerprint too
            if fingerprint is not None:
                identity.check_fingerprint(path, source.manifest["fingerprint"], fingerprint)
        for name, field in fields.items():
            source.fill(name, field)
        return source.manifest["scalars"]


def has_fingerprint(
    path: str | PathLike[str], fingerprint: Mapping[str, float], comm: MPI.Comm
) -> bool:
    with _opened(Path(path), comm) as source:
        return not on_any_rank(
            comm, identity.differences(source.manifest["fingerprint"], fingerprint)
        )


def read_scalars(path: str | PathLike[str], comm: MPI.Comm) -> dict[str, float]:
    """The scalars alone, which need no mesh."""
    with _opened(Path(path), comm) as source:
        return source.manifest["scalars"]


def check_writable(path: str | PathLike[str], comm: MPI.Comm) -> None:
    """Raise unless `path` can be written, and holds nothing but an earlier checkpoint."""
    check_target(comm, Path(path), archive.SIGNATURE)


def _with_content(fields: Mapping[str, Stored]) -> dict[str, Stored]:
    """An empty list of numbers, such as the multipliers of no constraints, counts as absent."""
    return {name: f for name, f in fields.items() if f.space is not None or f.values.size}


class _Source:
    """An open checkpoint, whose `contents` only rank 0 has."""

    def __init__(self, path: Path, comm: MPI.Comm, contents: layout.Contents | None) -> None:
        self._path, self._comm, self._contents = path, comm, contents
        self._matchers: dict[tuple[int, str], Matcher] = {}
        self.manifest = comm.bcast(contents and contents.manifest)

    def parts(self, name: str, field: Stored) -> list[tuple[spaces.Piece, str]]:
        """Each scalar or vector field of an unknown, with its table."""
        parts = [] if field.space is None else spaces.fields(field.space)
        return list(zip(parts, self.manifest["fields"][name]["tables"], strict=True))

    def matcher(self, space: Any, table: str) -> Matcher:
        """Raises unless the table has all nodes of the space."""
        if (id(space), table) not in self._matchers:
            matcher = Matcher(space)
            for first_row, places in self._shared(lambda contents: contents.places(table)):
                matcher.offer(first_row, places)
            if on_any_rank(self._comm, not matcher.complete):
                cause = "it is from another mesh (as many cells, in other places)"
                raise archive.refusal(self._path, cause)
            self._matchers[id(space), table] = matcher
        return self._matchers[id(space), table]

    def fill(self, name: str, field: Stored) -> None:
        if field.space is None:
            for step, block in self._shared(lambda contents: contents.numbers(name)):
                field.values[step : step + len(block)] = block
        for part, table in self.parts(name, field):
            self._fill_part(name, field.values, part, table)

    def _fill_part(self, name: str, values: np.ndarray, part: spaces.Piece, table: str) -> None:
        matcher, entries = self.matcher(part.space, table), layout.node_entries(part)
        for first_row, step, block in self._shared(lambda contents: contents.values(name, table)):
            nodes, rows = matcher.within(first_row, block.shape[1])
            values[step : step + len(block), entries[nodes]] = block.take(rows, axis=1)

    def _shared(self, read: Callable[[layout.Contents], Iterator[T]]) -> Iterator[T]:
        """Rank 0 reads one item at a time, and all ranks get it."""
        items = read(self._contents) if self._contents else iter(())
        while True:
            with collective_errors(self._comm, f"cannot resume from {self._path}"):
                item = next(items, None)
            if (item := self._comm.bcast(item)) is None:
                return
            yield item


@contextmanager
def _opened(path: Path, comm: MPI.Comm) -> Iterator[_Source]:
    contents = None
    with ExitStack() as stack:
        with collective_errors(comm):
            if comm.rank == 0:
                file = stack.enter_context(archive.open_file(path))
                contents = layout.contents(archive.Reader(path, file))
        yield _Source(path, comm, contents)
