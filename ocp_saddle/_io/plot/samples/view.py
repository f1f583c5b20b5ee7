"""All that is drawn of one field or control."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .bounds import Range, bound_ranges


@dataclass(frozen=True)
class View:
    name: str
    kind: str  # as in Subject
    frames: list[Any]  # an Image, Pieces or a Constant's nodal values for each step that is shown
    extremes: np.ndarray  # [step, component, column, (least, most)], at all steps if it varies
    plain: bool  # of a steady result with one scalar field as the state and one as the control
    is_state: bool
    on_boundary: bool
    sparse: bool
    sensors: np.ndarray | None
    errors: np.ndarray | None = None  # the standard errors of a Constant's entries

    @property
    def samples(self) -> Any:
        """The last frame, which has the same geometry as all others."""
        return self.frames[-1]

    @property
    def varies(self) -> bool:
        return len(self.extremes) > 1

    @property
    def components(self) -> int:
        return int(self.extremes.shape[1])

    @property
    def bounds(self) -> dict[int, Range]:
        """By the sign that the active set has there."""
        return bound_ranges(self.extremes)

    @property
    def component_names(self) -> list[str]:
        if self.kind != "constant" and self.components == self.samples.dimension:
            return list("xyz"[: self.components])
        return [f"[{i}]" for i in range(self.components)]

    def component_bounds(self, component: int) -> dict[int, Range]:
        return bound_ranges(self.extremes[:, component])
