"""Small meshes of an interval, a square or a cube of any length, with named places."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

import ocp_saddle as ocp

# isort: split
from dolfinx import fem, mesh

FACES = ("left", "right", "bottom", "top", "front", "back")  # by axis; numbered from 1
HALVES = {"near": 1, "far": 2}  # cell groups, on either side of x = 1/2
VOLUMES = ("domain", *HALVES)


class Grid:
    """Values at nodes are always in the numbering of the scalar space of their degree.

    Inner nodes move by up to `bulge`, y becomes y^`grading`, and the height is `aspect` times the
    length. All faces from `last_group` on share that group.
    """

    def __init__(
        self,
        cells: str,
        counts: tuple[int, ...],
        length: float,
        *,
        bulge: float = 0.0,
        grading: float = 1.0,
        aspect: float = 1.0,
        last_group: int = len(FACES),
    ) -> None:
        self.mesh = unit_mesh(cells, counts)
        self.dim, self.length = len(counts), length
        self.extent = length * np.array([1.0, aspect, 1.0])
        self.domain = ocp.geometry.Domain(self.mesh, *self._tags(last_group))
        self.cells = range(self.mesh.topology.index_map(self.dim).size_local)
        x = self.mesh.geometry.x
        x[:, :2] += (bulge * np.sin(2 * np.pi * x[:, 0]) * np.sin(2 * np.pi * x[:, 1]))[:, None]
        x[:, 1] **= grading
        x *= self.extent
        self._spaces: dict[int, Any] = {}

    @classmethod
    def shaped(cls, cells: str, counts: tuple[int, ...], shape: str, length: float) -> "Grid":
        """`shape` is uniform, warped or graded."""
        bulge, grading = 0.05 * (shape == "warped"), 2 if shape == "graded" else 1
        return cls(cells, counts, length, bulge=bulge, grading=grading)

    def field(self, degree: int, values: Callable[[np.ndarray], Any]) -> fem.Function:
        """Interpolate a function that is given on the unit square or cube."""
        function = ocp.function(self.domain, "data", degree)
        function.interpolate(lambda x: values(x / self.extent[:, None]) + 0 * x[0])
        return function

    def space(self, degree: int) -> Any:
        if degree not in self._spaces:
            self._spaces[degree] = ocp.function(self.domain, "data", degree).function_space
        return self._spaces[degree]

    def nodes(self, degree: int) -> np.ndarray:
        """Their coordinates in the unit square or cube, in three rows."""
        return self.space(degree).tabulate_dof_coordinates().T / self.extent[:, None]

    def entries(self, scalar_space: Any, degree: int) -> np.ndarray:
        """Where each node lies in a Function of which `scalar_space` is one component."""
        found = np.empty(self.nodes(degree).shape[1], dtype=int)
        for cell in self.cells:
            found[self.space(degree).dofmap.cell_dofs(cell)] = scalar_space.dofmap.cell_dofs(cell)
        return found

    def groups(self, place: str) -> list[int]:
        faces = list(range(1, 2 * self.dim + 1))
        unions = {"boundary": faces, "sides": faces[2:], "ends": faces[:2]}
        return unions.get(place) or [FACES.index(place) + 1]

    def lies_in(self, place: str, degree: int) -> np.ndarray:
        x = self.nodes(degree)
        if place in VOLUMES:
            return {"near": x[0] < 0.5 + 1e-9, "far": x[0] > 0.5 - 1e-9}.get(place, x[0] > -1)
        if place == "origin":
            return np.abs(x).max(axis=0) < 1e-9
        return np.any([on_face(x, group) for group in self.groups(place)], axis=0)

    def measure(self, place: str, degree: int) -> ufl.Measure:
        if place in VOLUMES:
            return self.domain.dx(*[HALVES[place]] if place in HALVES else [], degree=degree)
        return self.domain.ds(*self.groups(place), degree=degree)

    def size(self, place: str) -> float:
        """The unit of an integral over the place."""
        return self.length ** (self.dim - (place not in VOLUMES))

    def _tags(self, last_group: int) -> tuple[Any, Any]:
        grid, dim = self.mesh, self.dim
        cells = np.sort(mesh.locate_entities(grid, dim, lambda x: x[0] > -1))
        facets = np.sort(mesh.locate_entities_boundary(grid, dim - 1, lambda x: x[0] > -1))
        halves = 1 + (mesh.compute_midpoints(grid, dim, cells)[:, 0] > 0.5)
        x, groups = mesh.compute_midpoints(grid, dim - 1, facets).T, self.groups("boundary")
        faces = np.select([on_face(x, group) for group in groups], groups).clip(max=last_group)
        return (
            mesh.meshtags(grid, dim, cells, halves.astype(np.int32)),
            mesh.meshtags(grid, dim - 1, facets, faces.astype(np.int32)),
        )


def on_face(x: np.ndarray, group: int) -> np.ndarray:
    axis, side = divmod(group - 1, 2)
    return np.abs(x[axis] - side) < 1e-9


def unit_mesh(cells: str, counts: tuple[int, ...]) -> Any:
    if cells == "curved":
        return second_order_square(counts[0])
    if cells == "interval":
        return mesh.create_unit_interval(MPI.COMM_WORLD, *counts)
    create = mesh.create_unit_square if len(counts) == 2 else mesh.create_unit_cube
    return create(MPI.COMM_WORLD, *counts, getattr(mesh.CellType, cells))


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
