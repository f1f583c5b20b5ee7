"""The labelled cells and facets of a distributed mesh, looked up by group."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from ocp_saddle._base.errors import InputError

from ._groups import Group, Groups

Subdomain = tuple[tuple[int, ...], Any]  # the ids and the data of a UFL measure
Snap = Callable[[np.ndarray], np.ndarray]  # moves points onto the true boundary


class _Parts:
    kind: str
    whole: str  # the group that every mesh has, unless its file uses the name for another

    def __init__(self, mesh: Mesh, labels: np.ndarray, groups: Groups) -> None:
        self.mesh = mesh
        self.labels = labels
        self.groups = groups

    def _select(self, groups: Sequence[Group]) -> tuple[list[int], bool]:
        """The labels in the groups, and whether the whole is among them."""
        labels: set[int] = set()
        has_whole = not groups
        for group in groups:
            if found := self.groups.find(group):
                labels |= found
            elif isinstance(group, str) and group == self.whole:
                has_whole = True
            else:
                raise InputError(f"unknown {self.kind} group {group!r}; the mesh has {self}")
        return sorted(labels), has_whole

    def __str__(self) -> str:
        whole = [] if self.groups.find(self.whole) else [repr(self.whole)]
        return ", ".join(self.groups.descriptions() + whole)


class Cells(_Parts):
    """Has a label for each local cell."""

    kind, whole = "cell", "domain"

    def indices(self, groups: Sequence[Group]) -> np.ndarray:
        labels, has_whole = self._select(groups)
        return np.flatnonzero(np.isin(self.labels, labels) | has_whole).astype(np.int32)

    def subdomain(self, groups: Sequence[Group]) -> Subdomain | None:
        labels, has_whole = self._select(groups)
        return None if has_whole else (tuple(labels), self._tags)

    @cached_property
    def _tags(self) -> Any:
        return _mesh_tags(self.mesh, self.mesh.topology.dim, self.labels)


class Facets(_Parts):
    """Has a label for each side of each local cell.

    DOLFINx is asked to number the facets only when a group is used: in 3D that is costly.
    """

    kind, whole = "facet", "boundary"

    def __init__(
        self, mesh: Mesh, labels: np.ndarray, groups: Groups, snap: Snap | None = None
    ) -> None:
        super().__init__(mesh, labels, groups)
        self.snap = snap

    def indices(self, groups: Sequence[Group]) -> np.ndarray:
        labels, has_whole = self._select(groups)
        chosen = np.isin(self._facet_labels, labels) | (self._is_exterior & has_whole)
        return np.flatnonzero(chosen).astype(np.int32)

    def exterior_subdomain(self, groups: Sequence[Group]) -> Subdomain | None:
        labels, has_whole = self._select(groups)
        if has_whole:
            return None
        return self._subdomain(groups, labels, self._exterior_tags, "on the boundary; use dS")

    def interior_subdomain(self, groups: Sequence[Group]) -> Subdomain | None:
        labels, _ = self._select(groups)
        return self._subdomain(groups, labels, self._interior_tags, "in the interior; use ds")

    def _subdomain(
        self, groups: Sequence[Group], labels: list[int], tagged: tuple[Any, set[int]], hint: str
    ) -> Subdomain:
        tags, present = tagged
        for group in groups:
            if present.isdisjoint(self.groups.find(group)):  # the integral would silently be 0
                raise InputError(f"the group {group!r} has no facet {hint}")
        return tuple(label for label in labels if label in present), tags

    @cached_property
    def _facet_labels(self) -> np.ndarray:
        labels = np.zeros(local_count(self.mesh, self.mesh.topology.dim - 1), dtype=np.int32)
        cell, side = np.nonzero(self.labels)
        labels[cell_facets(self.mesh, self.labels.shape[1])[cell, side]] = self.labels[cell, side]
        return labels

    @cached_property
    def _is_exterior(self) -> np.ndarray:
        topology = self.mesh.topology
        is_exterior = np.zeros(len(self._facet_labels), dtype=bool)
        topology.create_connectivity(topology.dim - 1, topology.dim)
        is_exterior[dolfinx.mesh.exterior_facet_indices(topology)] = True
        return is_exterior

    @cached_property
    def _exterior_tags(self) -> tuple[Any, set[int]]:
        return self._owned_tags(self._is_exterior)

    @cached_property
    def _interior_tags(self) -> tuple[Any, set[int]]:
        return self._owned_tags(~self._is_exterior)

    def _owned_tags(self, chosen: np.ndarray) -> tuple[Any, set[int]]:
        """Tags on the chosen facets, and the labels that they have on any rank."""
        dim = self.mesh.topology.dim - 1
        labels = (self._facet_labels * chosen)[: self.mesh.topology.index_map(dim).size_local]
        tags = _mesh_tags(self.mesh, dim, labels)
        return tags, set().union(*self.mesh.comm.allgather(np.unique(tags.values).tolist()))


def local_count(mesh: Mesh, dim: int) -> int:
    """The number of owned and ghost entities."""
    mesh.topology.create_entities(dim)
    index_map = mesh.topology.index_map(dim)
    return int(index_map.size_local + index_map.num_ghosts)


def cell_facets(mesh: Mesh, sides: int) -> np.ndarray:
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    return np.asarray(mesh.topology.connectivity(dim, dim - 1).array).reshape(-1, sides)


def _mesh_tags(mesh: Mesh, dim: int, labels: np.ndarray) -> Any:
    entities = np.flatnonzero(labels).astype(np.int32)
    return dolfinx.mesh.meshtags(mesh, dim, entities, labels[entities].astype(np.int32))
