"""What a solve returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

from .._base.algebra import Array
from .._base.errors import InputError
from .._io.brief import for_notebook
from .._io.output import save
from .._io.plot import animate, plot
from .._io.solution import Solution
from .sampling import sample


@dataclass(frozen=True)
class Result(Solution):
    """The last iterate and how it was reached. Its Functions are copies, safe from later solves.

    The Lagrangian is J + F(adjoint). Multipliers are nodal densities, positive at an upper bound
    and negative at a lower one. Active sets hold +1, -1 or 0 in the same way.
    """

    # No part of the public API.
    statement: Any = field(default=None, repr=False, kw_only=True)
    make_posterior: Callable[..., Any] | None = field(default=None, repr=False, kw_only=True)

    def sample(self, expression: Any, points: Any) -> Array:
        """The values of a UFL expression in the state, the controls and data, at `points`.

        The array is the same on all ranks, and has a row for each point. Under `time`, a first
        axis follows `times`. Before that comes one for the experiments, if there are any and `of`
        has not chosen one. Collective.
        """
        return sample(self, self.statement, expression, points)

    def posterior(self, rank: int | None = None) -> Any:
        """Laplace's approximation at this optimum, reading the objective as a negative log-density.

        It has `variance`, `covariance`, `eigenvalues` and `sample(rng)`. `rank` limits the number
        of eigenvalues; without it, they go on until they are negligible. Collective.
        """
        if self.make_posterior is None:
            raise InputError("only the result of a solve has a posterior")
        return self.make_posterior(self, rank)

    def save(
        self,
        directory: str | PathLike[str],
        *,
        parameters: Mapping[str, Any] | None = None,
        posterior: Any = None,
    ) -> None:
        """Write the fields for ParaView and a JSON summary into `directory`. Collective.

        With this result's `posterior`, they include the controls' standard deviations.
        """
        save(self._with(posterior), directory, parameters=parameters)

    def plot(
        self,
        path: str | PathLike[str] | None = None,
        *,
        parameters: Mapping[str, Any] | None = None,
        posterior: Any = None,
    ) -> Any:
        """Draw state, control, active sets, fit and convergence into an image file. Collective.

        With this result's `posterior`, each control's standard deviation is drawn too. Without a
        path, it returns the Matplotlib Figure, or None on all ranks but the first.
        """
        return plot(self._with(posterior), path, parameters=parameters)

    def _with(self, posterior: Any) -> Solution:
        if posterior is None:
            return self
        if not hasattr(posterior, "added_to"):
            kind = type(posterior).__name__
            raise InputError(f"posterior must be what result.posterior() returns, not a {kind}")
        return posterior.added_to(self)

    def animate(self, path: str | PathLike[str]) -> None:
        """Write a GIF of the state and the controls of a problem with `time=`. Collective."""
        animate(self, path)

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> dict[str, Any]:
        """What a notebook shows."""
        return for_notebook(self)
