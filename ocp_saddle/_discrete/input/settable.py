"""Terms and constraints whose numbers may change between solves, while the rest is compiled."""

from typing import Any, ClassVar

from dolfinx import fem

from ..._base.errors import InputError


class Settable:
    """An assignment either reaches the next solve or raises.

    The constructor of a subclass writes to `vars(self)`.
    """

    _settable: ClassVar[tuple[str, ...]] = ()  # the attributes that each solve reads anew

    def __setattr__(self, name: str, value: Any) -> None:
        kind = type(self).__name__
        if name not in self._settable:
            raise InputError(
                f"{name!r} of this {kind} cannot be set, only {' and '.join(self._settable)}: "
                f"make a new {kind} and state the problem again"
            )
        # A problem checks its Constants once, for instance that none of these is a control.
        if isinstance(value, fem.Constant) and value is not getattr(self, name):
            raise InputError(
                f"{name!r} of this {kind} can be set to numbers only: "
                f"give a Constant when you make the {kind}, and then change its .value"
            )
        vars(self)[name] = self._checked(name, value)

    def _checked(self, name: str, value: Any) -> Any:
        """What to store for a settable attribute."""
        raise NotImplementedError
