"""Where a checkpoint keeps what: format 2 to write and to read, and format 1 to read.

A table lists the places of the nodes of one scalar or vector field. All unknowns in one space
share its tables, of which a mixed space has one for each field.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._discrete.spaces import pieces as spaces
from ..._discrete.spaces.stored import Stored
from .archive import Reader
from .identity import describe_field
from .places import places

# Nodes times steps. Larger blocks need fewer messages, and more memory on each rank.
_BLOCK_SIZE = 1 << 18

Blocks = Iterator[tuple[str, np.ndarray]]


def lay_out(fields: Mapping[str, Stored], rank: int) -> tuple[dict[str, Any], list[Blocks]]:
    """The manifest's entry for each field, and this rank's blocks, which are cut on demand."""
    tables: dict[int, str] = {}
    entries, batches = {}, []
    for name, field in fields.items():
        parts = [] if field.space is None else spaces.fields(field.space)
        for part in parts:
            if id(part.space) not in tables:
                tables[id(part.space)] = table = f"table{len(tables)}"
                batches.append(_place_blocks(f"places/{table}", part.space, places(part.space)))
            batches.append(_value_blocks(f"values/{name}/{tables[id(part.space)]}", field, part))
        if field.space is None:
            batches.append(iter([(f"numbers/{name}/0", field.values)] if rank == 0 else []))
        entries[name] = describe_field(field) | {"tables": [tables[id(p.space)] for p in parts]}
    return entries, batches


def node_entries(part: spaces.Piece) -> np.ndarray:
    """For each of a field's own nodes, where its components lie in a row of `Stored.values`."""
    own = np.arange(spaces.owned_size(part.space)) if isinstance(part.own, slice) else part.own
    return own.reshape(-1, part.space.dofmap.index_map_bs)


def _place_blocks(folder: str, space: Any, rows: np.ndarray) -> Blocks:
    first = space.dofmap.index_map.local_range[0]
    for start in range(0, len(rows), _BLOCK_SIZE):
        yield f"{folder}/{first + start}", rows[start : start + _BLOCK_SIZE]


def _value_blocks(folder: str, field: Stored, part: spaces.Piece) -> Blocks:
    first, entries = part.space.dofmap.index_map.local_range[0], node_entries(part)
    for start in range(0, len(entries), _BLOCK_SIZE):
        columns = entries[start : start + _BLOCK_SIZE]
        steps = _BLOCK_SIZE // len(columns)
        for step in range(0, len(field.values), steps):
            block = field.values[step : step + steps].take(columns, axis=1)
            yield f"{folder}/{first + start}/{step}", block


class Contents:
    """Gives the arrays of a checkpoint of format 2, one block at a time."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self.manifest = reader, reader.manifest

    def places(self, table: str) -> Iterator[tuple[int, np.ndarray]]:
        """The first row and the places of each block."""
        return ((row, block) for (row,), block in self._reader.blocks(f"places/{table}"))

    def values(self, name: str, table: str) -> Iterator[tuple[int, int, np.ndarray]]:
        """The first row, the first step and values[step, row, component] of each block."""
        blocks = self._reader.blocks(f"values/{name}/{table}")
        return ((row, step, block) for (row, step), block in blocks)

    def numbers(self, name: str) -> Iterator[tuple[int, np.ndarray]]:
        """The first step and values[step, entry] of each block."""
        return ((step, block) for (step,), block in self._reader.blocks(f"numbers/{name}"))


class _Format1(Contents):
    """Fields are scalar and steady, and each is a further column of its table."""

    def __init__(self, reader: Reader) -> None:
        super().__init__(reader)
        self._columns = self.manifest["tables"]
        self.manifest["fields"] = {
            name: {"space": self.manifest["spaces"][name], "steps": 1, "tables": [table]}
            for table, names in self._columns.items()
            for name in names
        }

    def places(self, table: str) -> Iterator[tuple[int, np.ndarray]]:
        end = -len(self._columns[table])
        return ((row, block[:, :end]) for (row,), block in self._reader.blocks(table))

    def values(self, name: str, table: str) -> Iterator[tuple[int, int, np.ndarray]]:
        column = self._columns[table].index(name) - len(self._columns[table])
        blocks = self._reader.blocks(table)
        return ((row, 0, block[None, :, column, None]) for (row,), block in blocks)


def contents(reader: Reader) -> Contents:
    return _Format1(reader) if reader.manifest["format_version"] == 1 else Contents(reader)
