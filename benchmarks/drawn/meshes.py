"""Small tagged meshes: uniform, graded, warped or stretched, at any length."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import ocp_saddle as ocp

# isort: split
from dolfinx import fem, mesh

LEFT, RIGHT, SIDES = 1, 2, 3  # facet groups; cells are LEFT or RIGHT of the middle


@dataclass
class Grid:
    domain: Any
    extent: np.ndarray

    def field(self, degree: int, values: Callable[[np.ndarray], Any]) -> fem.Function:
        """Interpolate a function that is given on the unit square or cube."""
        function = ocp.function(self.domain, "data", degree)
        function.interpolate(lambda x: values(x / self.extent[:, None]) + 0 * x[0])
        return function


def draw_grid(cells: str, degree: int, shape: str, length: float, rng: np.random.Generator) -> Grid:
    if cells in ("tetrahedron", "hexahedron"):
        n = [4, 4, 6] if degree == 1 else [4, 2, 2]
        grid = mesh.create_unit_cube(MPI.COMM_WORLD, *n, getattr(mesh.CellType, cells))
    elif cells == "curved":
        grid = second_order_square(6)
    else:
        n = 2 * int(rng.integers(5, 10) if degree == 1 else rng.integers(3, 5))
        grid = mesh.create_unit_square(MPI.COMM_WORLD, n, n, getattr(mesh.CellType, cells))
    tags = tag(grid)
    x, extent = grid.geometry.x, np.full(3, length)
    if shape == "warped" or cells == "curved":
        bulge = 0.06 * np.sin(2 * np.pi * x[:, 0]) * np.sin(2 * np.pi * x[:, 1])
        x[:, :2] += bulge[:, None]
    if shape == "graded":
        # A steeper grading would fold a curved cell.
        x[:, 1] **= 1.3 if cells == "curved" else rng.uniform(2, 3)
    if shape == "stretched":
        extent[1] *= 10 ** -rng.uniform(1, 3)
    x *= extent
    return Grid(ocp.geometry.Domain(grid, *tags), extent)


def tag(grid: Any) -> tuple[Any, Any]:
    dim = grid.topology.dim
    cells = np.sort(mesh.locate_entities(grid, dim, lambda x: x[0] > -1))
    facets = np.sort(mesh.locate_entities_boundary(grid, dim - 1, lambda x: x[0] > -1))
    cell_x = mesh.compute_midpoints(grid, dim, cells)[:, 0]
    facet_x = mesh.compute_midpoints(grid, dim - 1, facets)[:, 0]
    facet_groups = np.select([facet_x < 1e-9, facet_x > 1 - 1e-9], [LEFT, RIGHT], SIDES)
    return (
        mesh.meshtags(grid, dim, cells, np.where(cell_x < 0.5, LEFT, RIGHT).astype(np.int32)),
        mesh.meshtags(grid, dim - 1, facets, facet_groups.astype(np.int32)),
    )


def second_order_square(n: int) -> Any:
    """By way of a gmsh file, since each DOLFINx release creates such a mesh differently."""
    side = 2 * n + 1
    nodes = [
        f"{k + 1} {k % side / (2 * n)!r} {k // side / (2 * n)!r} 0" for k in range(side * side)
    ]
    cells: list[str] = []
    for corner in (1 + 2 * i + 2 * j * side for j in range(n) for i in range(n)):
        across = corner + 2 * side + 2
        for a, b, c in ((corner, corner + 2, across), (corner, across, across - 2)):
            middles = f"{(a + b) // 2} {(b + c) // 2} {(c + a) // 2}"
            cells.append(f"{len(cells) + 1} 9 2 1 1 {a} {b} {c} {middles}")
    sections = {"Nodes": nodes, "Elements": cells}
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "square.msh"
        path.write_text("\n".join(lines) + "\n")
        return ocp.geometry.read_mesh(path).mesh
