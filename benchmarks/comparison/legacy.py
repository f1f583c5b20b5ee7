"""What the peers on the legacy FEniCS share. They run in an environment of their own:

    micromamba create -p DIR -c conda-forge python=3.11 "numpy<2" fenics dolfin-adjoint cyipopt \
        matplotlib-base pip
    DIR/bin/pip install --no-deps hippylib

inversions.py and layouts.py run them when given `--peer-python DIR/bin/python`, and pass the mesh
and the readings in a file, so that both sides solve the same discrete problem.
"""

import json
import logging
import sys
from collections.abc import Callable, Mapping
from typing import Any

import dolfin
import numpy as np

Given = Mapping[str, np.ndarray]


def mesh_of(given: Given, kind: type = dolfin.Mesh) -> Any:
    mesh, editor = kind(), dolfin.MeshEditor()
    editor.open(mesh, "triangle", 2, 2)
    editor.init_vertices(len(given["nodes"]))
    editor.init_cells(len(given["cells"]))
    for number, node in enumerate(given["nodes"]):
        editor.add_vertex(number, node)
    for number, cell in enumerate(given["cells"].astype(np.uintp)):
        editor.add_cell(number, cell)
    editor.close()
    return mesh


def serve(cases: Mapping[str, Callable[[Given, bool], dict[str, Any]]]) -> None:
    """Each case is called twice. The first call, with `True`, takes few steps and compiles."""
    name, path = sys.argv[1:]
    logging.disable(logging.WARNING)
    dolfin.set_log_active(False)
    dolfin.parameters["form_compiler"]["cpp_optimize_flags"] = "-O3"
    given = dict(np.load(path))
    cases[name](given, True)
    print(json.dumps(cases[name](given, False)))
