"""The names of a mesh's facet groups, for a picture that has the mesh but not its Domain."""

from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh

from ._groups import Groups
from ._parts import Facets

# Not the Facets themselves: they hold the mesh, which would then never be freed.
_KNOWN: "WeakKeyDictionary[Mesh, tuple[np.ndarray, Groups]]" = WeakKeyDictionary()


def remember(facets: Facets) -> None:
    if facets.groups.labels:
        _KNOWN[facets.mesh] = facets.labels, facets.groups


def side_labels(mesh: Mesh, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
    labels = _KNOWN[mesh][0][cells, sides] if mesh in _KNOWN else np.zeros(len(cells))
    return labels.astype(np.int64)


def label_names(mesh: Mesh) -> dict[int, str]:
    """For each label, the names, or else the numbers, of its groups."""
    groups = _KNOWN[mesh][1] if mesh in _KNOWN else Groups()
    names: dict[int, list[str]] = {}
    for number, labels in groups.labels.items():
        for label in labels:
            names.setdefault(label, []).append(groups.names.get(number, str(number)))
    return {label: ", ".join(several) for label, several in names.items()}
