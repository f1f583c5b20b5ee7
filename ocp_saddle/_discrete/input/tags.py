"""Refuses integrals over tags that mark nothing, which DOLFINx would take for zero."""

from typing import Any

import dolfinx.mesh
import numpy as np
import ufl

from ..._base.errors import InputError
from ..._base.parallel import on_any_rank

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
_ENTITIES = {"cell": "cell", "exterior_facet": "boundary facet", "interior_facet": "interior facet"}


def check_tags(form: ufl.Form, name: str, mesh: Any) -> None:
    """Collective. A tag may be absent from some ranks."""
    for kind, measure in _MEASURES.items():
        integrals = form.integrals_by_type(kind)
        wanted = sorted({tag for integral in integrals for tag in _tags_of(integral)})
        given = [term.subdomain_data() for term in integrals if term.subdomain_data() is not None]
        if not (wanted and given):
            continue
        data, dimension = given[0], mesh.topology.dim - (kind != "cell")
        if getattr(data, "dim", dimension) != dimension:
            raise InputError(
                f"the {name} is integrated over {measure}({wanted[0]}), whose subdomain_data mark "
                f"entities of dimension {data.dim}, not {dimension}"
            )
        present = set().union(*mesh.comm.allgather(_tags_in_use(data, kind, mesh)))
        for tag in wanted:
            if tag not in present:
                raise InputError(
                    f"the {name} is integrated over {measure}({tag}), but the tag {tag} marks no "
                    f"{_ENTITIES[kind]} (those that do: {_listed(present)})"
                )


def check_not_empty(condition: Any, position: int, mesh: Any) -> None:
    if not on_any_rank(mesh.comm, len(condition.dof_indices()[0])):
        raise InputError(
            f"the Dirichlet condition bcs[{position}] holds at no node: check its tag or marker"
        )


def _tags_of(integral: ufl.Integral) -> list[int]:
    subdomain = integral.subdomain_id()
    tags = subdomain if isinstance(subdomain, tuple) else (subdomain,)
    return [int(tag) for tag in tags if not isinstance(tag, str)]


def _tags_in_use(data: Any, kind: str, mesh: Any) -> set[int]:
    """The tags of this rank's own entities of that kind."""
    if isinstance(data, list | tuple):  # pairs of a tag and its integration entities
        return {int(tag) for tag, entities in data if len(entities)}
    topology, entities = mesh.topology, np.asarray(data.indices)
    if kind != "cell":
        topology.create_connectivity(data.dim, topology.dim)
    counted = entities < topology.index_map(data.dim).size_local
    if kind != "cell":
        exterior = np.isin(entities, dolfinx.mesh.exterior_facet_indices(topology))
        counted &= exterior == (kind == "exterior_facet")
    return set(np.unique(np.asarray(data.values)[counted]).tolist())


def _listed(tags: set[int], most: int = 10) -> str:
    return ", ".join(map(str, sorted(tags)[:most])) + ", ..." * (len(tags) > most) or "none"
