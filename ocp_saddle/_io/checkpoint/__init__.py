"""Checkpoints that open on any number of ranks. Every function here is collective.

Fields that share a space form a table, with a row for each degree of freedom: its place, then
the values. Tables pass through rank 0 in blocks of bounded size. docs/output.md has the format.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.fem import Function
from mpi4py import MPI

from ..._base.parallel import collective_errors, on_any_rank
from ..._discrete.compat.fem import is_continuous
from ..._discrete.compat.io import degree
from ..._discrete.compat.mesh import cell_shape
from ..._discrete.nodal import owned, write
from ..files import check_target, streamed_to_root
from . import archive
from .places import Matcher, places

_BLOCK_ROWS = 1 << 18  # larger blocks need fewer messages, and more memory on rank 0
# Above the rounding of sums over other ranks. Smaller changes to a problem go unnoticed.
_FINGERPRINT_RTOL = 1e-9


def save(
    path: str | PathLike[str],
    fields: Mapping[str, Function],
    scalars: Mapping[str, float],
    fingerprint: Mapping[str, float],
) -> None:
    """Replace the checkpoint at `path` atomically. `fingerprint` identifies the problem."""
    mesh = next(iter(fields.values())).function_space.mesh
    check_writable(path, mesh.comm)
    tables = {f"table{i}": names for i, names in enumerate(_sharing_a_space(fields))}
    manifest = {
        "mesh": _describe_mesh(mesh),
        "spaces": {name: _describe_space(field.function_space) for name, field in fields.items()},
        "tables": tables,
        "scalars": {name: np.asarray(value).item() for name, value in scalars.items()},
        "fingerprint": {name: float(value) for name, value in fingerprint.items()},
    }
    batches = [_blocks(table, [fields[name] for name in names]) for table, names in tables.items()]
    with streamed_to_root(mesh.comm, batches) as blocks:
        if mesh.comm.rank == 0:
            archive.write(Path(path), manifest, blocks)


def load(
    path: str | PathLike[str], fields: Mapping[str, Function], fingerprint: Mapping[str, float]
) -> dict[str, float]:
    """Fill `fields` and return the scalars. After a refusal, the fields are as they were."""
    path = Path(path)
    comm = next(iter(fields.values())).function_space.mesh.comm
    values: dict[str, np.ndarray] = {}
    with _opened(path, comm) as (reader, manifest):
        _check_spaces(path, manifest, fields)
        for table, columns in manifest["tables"].items():
            wanted = {name: fields[name] for name in columns if name in fields}
            for names in _sharing_a_space(wanted):
                rows = _read_table(path, reader, table, len(columns), wanted[names[0]])
                values |= {name: rows[:, columns.index(name)] for name in names}
    with collective_errors(comm):  # last, because another mesh changes the fingerprint too
        _check_fingerprint(path, manifest["fingerprint"], fingerprint)
    for name, field in fields.items():
        write(field, values[name])
    return manifest["scalars"]


def read_scalars(path: str | PathLike[str], comm: MPI.Comm) -> dict[str, float]:
    """The scalars alone, which need no mesh."""
    with _opened(Path(path), comm) as (_, manifest):
        return manifest["scalars"]


def check_writable(path: str | PathLike[str], comm: MPI.Comm) -> None:
    """Raise unless `path` can be written, and holds nothing but an earlier checkpoint."""
    check_target(comm, Path(path), archive.SIGNATURE)


def _sharing_a_space(fields: Mapping[str, Function]) -> list[list[str]]:
    groups: dict[int, list[str]] = {}
    for name, field in fields.items():
        groups.setdefault(id(field.function_space), []).append(name)
    return list(groups.values())


def _blocks(table: str, fields: list[Function]) -> list[tuple[str, np.ndarray]]:
    space = fields[0].function_space
    first = space.dofmap.index_map.local_range[0]
    rows = np.column_stack([places(space), *map(owned, fields)])
    starts = range(0, len(rows), _BLOCK_ROWS)
    return [(f"{table}/{first + start}", rows[start : start + _BLOCK_ROWS]) for start in starts]


@contextmanager
def _opened(path: Path, comm: MPI.Comm) -> Iterator[tuple[archive.Reader | None, dict[str, Any]]]:
    """Give the reader on rank 0, and the manifest on all ranks."""
    reader = None
    with ExitStack() as stack:
        with collective_errors(comm):
            if comm.rank == 0:
                reader = archive.Reader(path, stack.enter_context(archive.open_file(path)))
        yield reader, comm.bcast(reader and reader.manifest)


def _read_table(
    path: Path, reader: archive.Reader | None, table: str, columns: int, like: Function
) -> np.ndarray:
    comm = like.function_space.mesh.comm
    matcher = Matcher(like.function_space, columns)
    for name in comm.bcast(reader and reader.blocks(table)):
        with collective_errors(comm, f"cannot resume from {path}"):
            block = reader and reader.read(name)
        matcher.offer(comm.bcast(block))
    if on_any_rank(comm, not matcher.complete):
        raise archive.refusal(path, "it is from another mesh (as many cells, in other places)")
    return matcher.values


# Checkpoints hold these two descriptions, so their wording is part of the format.
def _describe_mesh(mesh: Any) -> str:
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    return f"{cells} {cell_shape(mesh)} cells in {mesh.geometry.dim}D"


def _describe_space(space: Any) -> str:
    family = "Lagrange" if is_continuous(space) else "DG"
    return f"{family} {degree(space)} with {space.dofmap.index_map.size_global} unknowns"


def _check_spaces(path: Path, manifest: dict[str, Any], fields: Mapping[str, Function]) -> None:
    for name, field in fields.items():
        saved, ours = manifest["mesh"], _describe_mesh(field.function_space.mesh)
        if saved != ours:
            raise archive.refusal(path, f"it is from another mesh ({saved}, not {ours})")
        saved, ours = manifest["spaces"].get(name), _describe_space(field.function_space)
        if saved is None:
            raise archive.refusal(path, f"it is from another problem (it has no {name})")
        if saved != ours:
            cause = f"its {name} is {saved}, not {ours}"
            raise archive.refusal(path, f"it is from another problem or mesh ({cause})")


def _check_fingerprint(path: Path, saved: Mapping[str, float], ours: Mapping[str, float]) -> None:
    def agrees(name: str) -> bool:
        if name not in saved or name not in ours:
            return False
        both_nan = math.isnan(saved[name]) and math.isnan(ours[name])
        return both_nan or math.isclose(saved[name], ours[name], rel_tol=_FINGERPRINT_RTOL)

    if different := [name for name in {**saved, **ours} if not agrees(name)]:
        raise archive.refusal(path, f"it is from another problem (in {', '.join(different)})")
