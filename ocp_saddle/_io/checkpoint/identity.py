"""Tells whether a checkpoint belongs to a mesh and a problem.

Checkpoints hold the descriptions, so their wording is part of the format.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._discrete.compat.fem import is_continuous
from ..._discrete.compat.io import degree
from ..._discrete.compat.mesh import cell_shape
from ..._discrete.spaces import pieces as spaces
from ..._discrete.spaces.stored import Stored
from .archive import refusal

# Above the rounding of sums over other ranks. Smaller changes to a problem go unnoticed.
_FINGERPRINT_RTOL = 1e-9


def describe_mesh(mesh: Any) -> str:
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    return f"{cells} {cell_shape(mesh)} cells in {mesh.geometry.dim}D"


def describe_field(field: Stored) -> dict[str, Any]:
    """Collective."""
    steps, size = field.values.shape
    if field.space is None:
        return {"space": f"{size} number{'s' * (size != 1)}", "steps": steps}
    elements = " + ".join(_describe_element(part.space) for part in spaces.fields(field.space))
    return {"space": f"{elements} with {spaces.global_size(field.space)} unknowns", "steps": steps}


def _describe_element(space: Any) -> str:
    family, width = "Lagrange" if is_continuous(space) else "DG", space.dofmap.index_map_bs
    return f"{family} {degree(space)}" + (f" ({width} components)" if width > 1 else "")


def check_fields(
    path: Path, manifest: Mapping[str, Any], fields: Mapping[str, Stored], mesh: Any
) -> None:
    """Collective."""
    if manifest["mesh"] != describe_mesh(mesh):
        cause = f"{manifest['mesh']}, not {describe_mesh(mesh)}"
        raise refusal(path, f"it is from another mesh ({cause})")
    for name, field in fields.items():
        saved, ours = manifest["fields"].get(name), describe_field(field)
        if saved is None:
            raise refusal(path, f"it is from another problem (it has no {name})")
        if saved["space"] != ours["space"]:
            cause = f"its {name} is {saved['space']}, not {ours['space']}"
            raise refusal(path, f"it is from another problem or mesh ({cause})")
        if saved["steps"] != ours["steps"]:
            cause = f"its {name} has {saved['steps']}, not {ours['steps']}"
            raise refusal(path, f"it is from a problem with another number of steps ({cause})")
    if further := [name for name in manifest["fields"] if name not in fields]:
        raise refusal(path, f"it is from another problem (it also has {', '.join(further)})")


def differences(saved: Mapping[str, float], ours: Mapping[str, float]) -> list[str]:
    def agrees(name: str) -> bool:
        if name not in saved or name not in ours:
            return False
        both_nan = math.isnan(saved[name]) and math.isnan(ours[name])
        return both_nan or math.isclose(saved[name], ours[name], rel_tol=_FINGERPRINT_RTOL)

    return [name for name in {**saved, **ours} if not agrees(name)]


def check_fingerprint(path: Path, saved: Mapping[str, float], ours: Mapping[str, float]) -> None:
    if different := differences(saved, ours):
        raise refusal(path, f"it is from another problem (in {', '.join(different)})")
