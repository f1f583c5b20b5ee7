"""Hand a .msh file to gmsh in such a way that it is only ever data.

gmsh runs a file as a script unless it starts with a mesh header, and runs FILE.opt if there is one.
So it gets a copy that starts with the header, alone in a new folder.
"""

import codecs
import re
import tempfile
from pathlib import Path

from ocp_saddle._base.errors import InputError

from .elements import Elements
from .gmsh_process import run_gmsh

_COMMENTS = re.compile(rb"\s*\$Comments\s.*?\$EndComments", re.DOTALL)
_HEADER = re.compile(rb"\s*(?P<start>\$MeshFormat)\s+(?P<major>\d+)\S*\s+(?P<binary>[01])\s+\d")


def read_msh(file: Path) -> Elements:
    with tempfile.TemporaryDirectory(prefix="ocp-saddle-") as folder:
        copy = Path(folder, "mesh.msh")
        major_version = _write_clean_copy(file, copy)
        try:
            return run_gmsh("msh2" if major_version == 2 else "msh", copy)
        except InputError as error:
            raise InputError(str(error).replace(str(copy), file.name)) from error


def _write_clean_copy(file: Path, copy: Path) -> int:
    data = _without_byte_order_mark(file.read_bytes())
    comments = _COMMENTS.match(data)
    header = _HEADER.match(data, comments.end() if comments else 0)
    if header is None:
        raise InputError("it does not start with a whole $MeshFormat section, as gmsh meshes do")
    data = data[header.start("start") :]
    if header["binary"] == b"0":
        data = _plain_text(data)
    _check_complete(data)
    copy.write_bytes(data)
    return int(header["major"])


def _without_byte_order_mark(data: bytes) -> bytes:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _plain_text(data: bytes) -> bytes:
    """UTF-8 with Unix line ends and no blank lines. Only group names depend on the encoding."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return re.sub(r"[\r\n]\s+|\r", "\n", text + "\n").encode()


def _check_complete(data: bytes) -> None:
    """gmsh reads some cut-off files without complaint."""
    if b"$Elements" in data and b"$EndElements" not in data:
        raise InputError("it is cut off inside its $Elements section")
    if not data.startswith(b"\n$End", data.rfind(b"\n$")):
        raise InputError("it is cut off: its last section has no end")
    if b"$Elements" not in data:
        raise InputError("it has no cells, or is cut off before its $Elements section")
