"""The values of one unknown at all of its steps, for checkpoints and for the next finer mesh."""

from typing import Any, NamedTuple

from ..._base.algebra import Array


class Stored(NamedTuple):
    """`values` has a row for each step, or just one if the unknown is steady.

    A row holds this rank's own entries of a Function in `space`. Without a space it holds plain
    numbers, such as a Constant's, which are the same on every rank.
    """

    space: Any | None
    values: Array
