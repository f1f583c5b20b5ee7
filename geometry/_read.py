"""Meshes from the user's files."""

import codecs
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from ocp_saddle._base.errors import InputError

from ._distribution import MeshArrays, distribute, from_first_rank
from ._domain import Domain, from_parts
from ._files.elements import Elements, to_arrays
from ._files.facet_file import with_facets
from ._files.gmsh_process import run_gmsh
from ._files.msh import read_msh
from ._files.soundness import check_cells
from ._files.xdmf import read_xdmf


def _run_script(file: Path) -> Elements:
    if file.read_bytes().startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise InputError("gmsh cannot run UTF-16 text; save it as UTF-8")
    return run_gmsh("script", file.absolute())


_READERS: dict[str, Callable[[Path], Elements]] = {
    ".msh": read_msh,
    ".msh2": read_msh,
    ".msh4": read_msh,
    ".geo": _run_script,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
}


def read_mesh(
    path: str | os.PathLike[str],
    *,
    facets: str | os.PathLike[str] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The mesh and groups in a .msh, .geo or .xdmf file, which only rank 0 needs to see.

    With `facets`, the facet groups are those of that second file instead.
    A .geo file is a program, and is run. The other two are data.
    """
    arrays = from_first_rank(comm, lambda: _read(Path(path), facets))
    return from_parts(*distribute(comm, arrays))


def _read(file: Path, facets: str | os.PathLike[str] | None) -> MeshArrays:
    with _refusal(f"the mesh {file}"):
        elements = _reader(file)(file)
        arrays = to_arrays(elements)
        check_cells(arrays)
    if facets is None:
        return arrays
    with _refusal(f"the facet file {facets} for the mesh {file}"):
        return with_facets(arrays, elements, _reader(Path(facets))(Path(facets)))


@contextmanager
def _refusal(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())
        raise InputError(f"cannot read {what}: {cause}") from error


def _reader(file: Path) -> Callable[[Path], Elements]:
    if not file.exists():
        raise InputError("there is no such file")
    if not file.is_file():
        raise InputError("it is not a file")
    if file.suffix.lower() not in _READERS:
        raise InputError("its name must end in .msh, .geo or .xdmf")
    with file.open("rb") as stream:
        if not stream.read(1):
            raise InputError("the file is empty")
    return _READERS[file.suffix.lower()]
