"""The program that calls gmsh, in a process of its own: PROGRAM OUTPUT JOB ARGUMENT.

It imports nothing from the package, which would start MPI.
"""

import pickle
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import gmsh


def square(divisions: str) -> None:
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    _mesh_as_grid(int(divisions), ["left", "right", "bottom", "top"])


def cube(divisions: str) -> None:
    """In hexahedra: the tetrahedra that gmsh would cut them into have obtuse angles."""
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
            model.mesh.setRecombine(2, surface)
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


def script(file: str) -> None:
    """Run a .geo file, and keep the cells that gmsh would save."""
    model = gmsh.model
    _run_script(file)
    dim = model.getDimension()
    if dim > 0 and not len(model.mesh.getElementTypes(dim)):
        model.mesh.generate(dim)
    if model.getPhysicalGroups(dim) and not gmsh.option.getNumber("Mesh.SaveAll"):
        cells = model.getEntities(dim)
        model.removeEntities([e for e in cells if not len(model.getPhysicalGroupsForEntity(*e))])


def _run_script(file: str) -> None:
    """gmsh stops early in a last line without a newline, unless the file is included."""
    if Path(file).read_bytes().endswith(b"\n"):
        gmsh.open(file)
        return
    gmsh.parser.setString("ocp_saddle_script", [str(Path(file).absolute())])
    with tempfile.TemporaryDirectory() as folder:
        including = Path(folder, "including.geo")
        including.write_text("Include Str(ocp_saddle_script);\n")
        gmsh.merge(str(including))
    if Path(options := f"{file}.opt").exists():  # as gmsh.open does
        gmsh.merge(options)


def msh2(file: str) -> None:
    """Version 2 gives each element its own group, but gmsh keeps groups by entity.

    Other programs put all elements in one entity, so read the groups as the entities.
    """
    gmsh.option.setNumber("Mesh.SwitchElementTags", 1)
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)  # it would make new entities
    gmsh.merge(file)


def _before_partitioning(dim: int, group: int) -> int:
    """Without Mesh.PartitionOldStyleMsh2, gmsh saves a group for each partition of each group.

    A cut between partitions was in no group, though it is named after that of its cells.
    """
    name = gmsh.model.getPhysicalName(dim, group)
    if piece := re.fullmatch(r"_part\{([\d,]+)\}_physical\{(\d+)\}_dim\{\d\}", name):
        return 0 if "," in piece[1] else int(piece[2])
    return group


def _blocks(entities_are_groups: bool) -> list[tuple[str, Any, int, list[int]]]:
    """The type's name, the nodes, the dimension and the groups of each run of like elements."""
    model, blocks = gmsh.model, []
    for dim, entity in model.getEntities():
        tags = [entity] if entities_are_groups else model.getPhysicalGroupsForEntity(dim, entity)
        numbers = (_before_partitioning(dim, abs(int(tag))) for tag in tags)
        groups = [number for number in numbers if number]
        for kind, _, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            name, _, _, width, *_ = model.mesh.getElementProperties(kind)
            blocks.append((name, nodes.reshape(-1, width), dim, groups))
    return blocks


def _contents(entities_are_groups: bool) -> dict[str, Any]:
    numbers, points, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    blocks = _blocks(entities_are_groups)
    groups = {(dim, tag) for *_, dim, tags in blocks for tag in tags}
    return {
        "numbers": numbers,
        "points": points.reshape(-1, 3),
        "blocks": blocks,
        "dimension": gmsh.model.getDimension(),
        "names": {group: gmsh.model.getPhysicalName(*group) for group in groups},
    }


_JOBS = {
    "square": square,
    "cube": cube,
    "disc": disc,
    "script": script,
    "msh2": msh2,
    "msh": gmsh.merge,
}


def main(output: str, job: str, argument: str) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        _JOBS[job](argument)
        answer = _contents(entities_are_groups=job == "msh2")
    except UnicodeDecodeError as error:  # in a group's name, or in a message that quotes the file
        answer = {"error": f"{error.object.decode(errors='replace')} (is the file in UTF-8?)"}
    except Exception as error:
        answer = {"error": str(error)}
    with Path(output).open("wb") as file:
        pickle.dump(answer, file, protocol=pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    main(*sys.argv[1:])
