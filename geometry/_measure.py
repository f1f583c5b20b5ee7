"""UFL measures that know the groups of their mesh."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import ufl

from ._groups import Group
from ._parts import Subdomain


class GroupMeasure(ufl.Measure):
    """A measure that is restricted by calling it with group names or numbers."""

    def __init__(
        self,
        integral_type: str,
        domain: ufl.Mesh,
        find: Callable[[Sequence[Group]], Subdomain | None],
        subdomain: Subdomain | None = None,
        metadata: dict[str, Any] | None = None,
    ) -> None:
        # Without a group it carries no tags, so it mixes with ufl.dx and the user's own measures.
        ids, tags = subdomain or (("everywhere",), None)
        super().__init__(
            integral_type,
            domain=domain,
            subdomain_id=ids[0] if len(ids) == 1 else ids,
            subdomain_data=tags,
            metadata=metadata,
        )
        self._find = find
        self._subdomain = subdomain

    def __call__(
        self,
        *groups: Group | Iterable[Group],
        degree: int | None = None,
        scheme: str | None = None,
        metadata: dict[str, Any] | None = None,
    ) -> "GroupMeasure":
        """The measure on the union of the groups, with the given quadrature."""
        given = {"quadrature_degree": degree, "quadrature_rule": scheme}
        metadata = {**self.metadata(), **(metadata or {})}
        metadata.update({key: value for key, value in given.items() if value is not None})
        subdomain = self._find(flattened(groups)) if groups else self._subdomain
        return GroupMeasure(
            self.integral_type(), self.ufl_domain(), self._find, subdomain, metadata
        )


def flattened(groups: Iterable[Any]) -> list[Group]:
    """Accept `ds((1, 2))`, as UFL does, beside `ds(1, 2)`."""
    nested = (group if isinstance(group, tuple | list) and group else [group] for group in groups)
    return [group for several in nested for group in several]
