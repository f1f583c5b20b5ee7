"""What one panel shows."""

from dataclasses import dataclass

from .bounds import Range
from .pieces import Pieces
from .sampling import Image


@dataclass(frozen=True)
class View:
    title: str
    samples: Image | Pieces
    bounds: dict[int, Range]  # by the sign that the active set has there
