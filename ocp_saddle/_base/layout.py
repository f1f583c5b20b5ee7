"""How several unknowns, each at its steps, lie one after another in a rank's array."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

from .algebra import Array


class Part(NamedTuple):
    """One unknown. Each of its steps is a segment, which is spread over the ranks as a field is."""

    sizes: tuple[int, int]  # of a segment: on this rank, and on all
    steps: int = 1
    dimension: int = 0  # of the cells or facets on which it lives
    jacobi_interval: tuple[float, float] = (1.0, 1.0)  # of diag(mass)^-1 mass
    numbers: bool = False  # no field, but a few numbers that lie on rank 0
    twin_of: int | None = None  # the part from which it is subtracted, for an L1 term


@dataclass(frozen=True)
class Layout:
    parts: tuple[Part, ...]
    implicit: bool = False  # some of its matrices are known only by their action

    @cached_property
    def segment_sizes(self) -> list[tuple[int, int]]:
        return [part.sizes for part in self.parts for _ in range(part.steps)]

    @cached_property
    def part_of(self) -> list[int]:
        """For each segment."""
        return [index for index, part in enumerate(self.parts) for _ in range(part.steps)]

    @cached_property
    def offsets(self) -> list[int]:
        return list(accumulate((sizes[0] for sizes in self.segment_sizes), initial=0))

    @cached_property
    def sizes(self) -> tuple[int, int]:
        return self.offsets[-1], sum(sizes[1] for sizes in self.segment_sizes)

    @property
    def plain(self) -> bool:
        """Whether its matrices are ordinary sparse ones."""
        return len(self.segment_sizes) == 1 and not self.implicit

    def segments(self, part: int) -> range:
        first = sum(earlier.steps for earlier in self.parts[:part])
        return range(first, first + self.parts[part].steps)

    def entries(self, segments: int | range) -> slice:
        if isinstance(segments, range):
            return slice(self.offsets[segments.start], self.offsets[segments.stop])
        return slice(self.offsets[segments], self.offsets[segments + 1])

    def by_step(self, values: Array, part: int) -> Array:
        """A view of that part, with a row for each step."""
        shape = (self.parts[part].steps, self.parts[part].sizes[0])
        return values[self.entries(self.segments(part))].reshape(shape)

    def only(self, part: int) -> "Layout":
        return Layout((self.parts[part]._replace(twin_of=None),), self.implicit)

    @property
    def twins(self) -> list[tuple[slice, slice]]:
        """The entries of each positive part, and of its negative twin."""
        return [
            (self.entries(self.segments(part.twin_of)), self.entries(self.segments(index)))
            for index, part in enumerate(self.parts)
            if part.twin_of is not None
        ]
