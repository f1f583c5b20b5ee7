"""Convert a .msh file as meshio's users do. It runs as a program, to keep h5py from DOLFINx."""

import subprocess
import sys
from pathlib import Path


def convert(msh):
    """Write XDMF files of the triangle mesh `msh` beside it."""
    from conftest import child_environment

    subprocess.run([sys.executable, __file__, msh], env=child_environment(1), check=True)
    return msh.parent


def main(msh):
    import meshio
    import numpy as np

    whole = meshio.read(msh, "gmsh")

    def write(name, kind, points=whole.points[:, :2], numbers=None, dtype=np.int32, **options):
        cells = whole.get_cells_type(kind)
        cells = cells if numbers is None else numbers[cells]
        tags = {"name_to_read": [whole.get_cell_data("gmsh:physical", kind).astype(dtype)]}
        part = meshio.Mesh(points, {kind: cells.astype(np.int32)}, cell_data=tags)
        part.write(msh.with_name(f"{name}.xdmf"), **options)

    write("mesh", "triangle")
    write("mf", "line")
    write("plain", "triangle", dtype=np.uint64, compression=None)
    write("floats", "triangle", dtype=float)
    write("inline", "triangle", data_format="XML")
    write("inline_mf", "line", data_format="XML")
    backwards = np.arange(len(whole.points))[::-1]
    write("reordered_mf", "line", whole.points[backwards].astype(np.float32), backwards)
    whole.cell_sets, whole.point_data = {}, {}
    whole.write(msh.with_name("convert.xdmf"))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
