"""The program that calls gmsh, in a process of its own: PROGRAM OUTPUT JOB ARGUMENT.

It imports nothing from the package, which would start MPI.
"""

import pickle
import sys
from pathlib import Path
from typing import Any

import gmsh


def square(divisions: str) -> None:
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    _mesh_as_grid(int(divisions), ["left", "right", "bottom", "top"])


def cube(divisions: str) -> None:
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    _mesh_as_grid(int(divisions), ["left", "right", "front", "back", "bottom", "top"])


def _mesh_as_grid(divisions: int, side_names: list[str]) -> None:
    """Mesh the unit box. Its sides are named in the order x = 0, x = 1, y = 0, and so on."""
    model, dim = gmsh.model, len(side_names) // 2
    model.occ.synchronize()
    for _, side in model.getEntities(dim - 1):
        centre = model.occ.getCenterOfMass(dim - 1, side)
        axis = max(range(dim), key=lambda i: abs(centre[i] - 0.5))
        index = 2 * axis + round(centre[axis])
        model.addPhysicalGroup(dim - 1, [side], index + 1, side_names[index])
    for _, curve in model.getEntities(1):
        model.mesh.setTransfiniteCurve(curve, divisions + 1)
    if dim == 2:
        model.mesh.setTransfiniteSurface(1, "Right")
    else:
        for _, surface in model.getEntities(2):
            model.mesh.setTransfiniteSurface(surface)
        model.mesh.setTransfiniteVolume(1)
    gmsh.option.setNumber("Mesh.Smoothing", 0)
    model.mesh.generate(dim)


def disc(size: str) -> None:
    geo, h = gmsh.model.geo, float(size)
    centre = geo.addPoint(0, 0, 0, h)
    rim = [geo.addPoint(x, y, 0, h) for x, y in [(1, 0), (0, 1), (-1, 0), (0, -1)]]
    arcs = [geo.addCircleArc(rim[i - 1], centre, rim[i]) for i in range(4)]
    surface = geo.addPlaneSurface([geo.addCurveLoop(arcs)])
    geo.synchronize()
    gmsh.model.mesh.embed(0, [centre], 2, surface)
    gmsh.model.addPhysicalGroup(1, arcs, 1, "boundary")
    gmsh.model.mesh.generate(2)


def _blocks() -> list[tuple[str, Any, list[int]]]:
    """The name of the element type, the nodes and the groups of each run of like elements."""
    blocks = []
    for dim, entity in gmsh.model.getEntities():
        groups = [int(tag) for tag in gmsh.model.getPhysicalGroupsForEntity(dim, entity)]
        for kind in gmsh.model.mesh.getElementTypes(dim, entity):
            name, _, _, width, *_ = gmsh.model.mesh.getElementProperties(kind)
            nodes = gmsh.model.mesh.getElementsByType(kind, entity)[1]
            blocks.append((name, nodes.view("int64").reshape(-1, width), groups))
    return blocks


def _contents() -> dict[str, Any]:
    numbers, points, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    groups = gmsh.model.getPhysicalGroups()
    return {
        "numbers": numbers.view("int64"),
        "points": points.reshape(-1, 3),
        "blocks": _blocks(),
        "names": {group: gmsh.model.getPhysicalName(*group) for group in groups},
    }


def main(output: str, job: str, argument: str) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        {"square": square, "cube": cube, "disc": disc}[job](argument)
        answer = _contents()
    except Exception as error:
        answer = {"error": str(error)}
    with Path(output).open("wb") as file:
        pickle.dump(answer, file, protocol=pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    main(*sys.argv[1:])
