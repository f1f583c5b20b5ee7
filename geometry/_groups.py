"""Groups of cells or facets.

DOLFINx gives an entity one tag, but it may lie in several groups. So each entity has a label that
stands for the set of groups that it is in, 0 for none, and a group is a set of labels.
"""

from dataclasses import dataclass, field
from numbers import Integral

import numpy as np

Group = str | int


@dataclass(frozen=True)
class Groups:
    """The labels and the name of each group, by its number."""

    labels: dict[int, frozenset[int]] = field(default_factory=dict)
    names: dict[int, str] = field(default_factory=dict)

    def find(self, group: Group) -> frozenset[int]:
        """The labels of a group, or none if there is no such group."""
        if isinstance(group, Integral):
            return self.labels.get(int(group), frozenset())
        numbers = [n for n, name in self.names.items() if isinstance(group, str) and name == group]
        return frozenset().union(*(self.labels[number] for number in numbers))

    def descriptions(self) -> list[str]:
        return [f"{self.names[n]!r} ({n})" if n in self.names else str(n) for n in self.labels]


def label_by_membership(
    count: int, members: list[tuple[frozenset[int], np.ndarray]], names: dict[int, str]
) -> tuple[np.ndarray, Groups]:
    """Label `count` entities, from pairs of some groups and entities that are in all of them."""
    labels = np.zeros(count, dtype=np.int32)
    memberships: list[frozenset[int]] = [frozenset()]
    label_of = {memberships[0]: 0}
    for groups, entities in members:
        if not groups:
            continue
        before = labels[entities]
        for old in np.unique(before):
            joined = memberships[old] | groups
            if joined not in label_of:
                label_of[joined] = len(memberships)
                memberships.append(joined)
            labels[entities[before == old]] = label_of[joined]
    in_use = {int(label): memberships[label] for label in np.flatnonzero(np.bincount(labels))}
    return labels.astype(np.min_scalar_type(len(memberships))), _groups(in_use, names)


def _groups(memberships: dict[int, frozenset[int]], names: dict[int, str]) -> Groups:
    labels: dict[int, set[int]] = {}
    for label, numbers in memberships.items():
        for number in numbers:
            labels.setdefault(number, set()).add(label)
    return Groups(
        {number: frozenset(labels[number]) for number in sorted(labels)},
        {number: name for number, name in names.items() if number in labels},
    )
