"""The entries that share a physical unit. The verdict never compares one group with another."""

import numpy as np

from .._base.algebra import Array, ratio, summed
from .._base.fields import Nodes


class Groups:
    """A field is one group, over all steps. So is each entry of a Constant, and each constraint.

    Methods that take an array of entries return one of groups. Only free entries count.
    """

    def __init__(self, nodes: Nodes) -> None:
        self.nodes, layout = nodes, nodes.layout
        self._labels, is_number = np.zeros(len(nodes.free), dtype=np.int32), list[bool]()
        for index, part in enumerate(layout.parts):
            labels = layout.by_step(self._labels, index)
            if part.twin_of is not None:
                labels[:] = layout.by_step(self._labels, part.twin_of)
            elif part.numbers:
                labels[:] = len(is_number) + np.arange(part.sizes[0])
                is_number += [True] * part.sizes[1]
            elif nodes.anatomy is not None:
                labels[:] = nodes.anatomy.field
                is_number += [False] * len(nodes.anatomy.kinds)
            else:
                labels[:] = len(is_number)
                is_number.append(False)
        self.is_number, self.count = np.array(is_number), len(is_number)
        self.entries, self._volumes = self.sums(nodes.free), self.sums(nodes.lumped)

    def sums(self, values: Array) -> Array:
        values = np.where(self.nodes.free, values, 0.0)
        own = np.bincount(self._labels, values, self.count) if self.count > 1 else [values.sum()]
        return summed(self.nodes.comm, own)

    def spread(self, of_groups: Array) -> Array:
        """For each entry the value of its group, and zero where the entry is not free."""
        return np.where(self.nodes.free, of_groups[self._labels], 0.0)

    def mean(self, values: Array) -> Array:
        return ratio(self.sums(values), self.entries)

    def typical(self, values: Array) -> Array:
        """The root mean square over the entries."""
        return np.sqrt(self.mean(values**2))

    def size(self, values: Array) -> Array:
        """The root mean square over the domain."""
        return np.sqrt(ratio(self.sums(self.nodes.lumped * values**2), self._volumes))

    def centred(self, values: Array) -> Array:
        """Without the mean of each field over the domain. Numbers stay as they are."""
        means = ratio(self.sums(self.nodes.lumped * values), self._volumes)
        return np.where(self.nodes.free, values - self.spread(means * ~self.is_number), 0.0)
