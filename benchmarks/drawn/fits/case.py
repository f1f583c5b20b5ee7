"""A fit, as trust.py takes it. The reference's unknowns are the parameters alone."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from ..assembly import NoStateError
from ..case import TOLERANCE, Case, Pattern, Scaled, sums
from .kinds import choose
from .problems import Evaluation, Fit
from .stated import Stated, worth

VALUE_TOLERANCE = 1e-5  # of a Constant: readings to 1e-7, through a condition number of up to 100


class FitCase(Case):
    has_unique_values = True
    _stated: Any

    def __init__(self, seed: int) -> None:
        fit = Fit(seed)
        self._adopt(fit, worth(fit))

    def _adopt(self, fit: Any, worth: float) -> None:
        """`fit` is a Fit, or has the same arrays and `evaluate`."""
        self.fit, self.feasible, self.worth = fit, fit.feasible, worth
        self._evaluate = lru_cache(maxsize=4)(self._try)

    @staticmethod
    def words(seed: int) -> list[str]:
        return choose(seed).words()

    def at(self, x: np.ndarray) -> Evaluation:
        """All is NaN where the PDE has no solution, which makes Ipopt shorten its step."""
        return self._evaluate(tuple(x))

    def fingerprint(self) -> list[float]:
        fit = self.fit
        parts = sums(fit.guess, fit.feasible, fit.bounds, fit.limits, fit.data, fit.prior)
        return [*parts, self.objective(self.feasible)]

    def first_point(self) -> np.ndarray:
        return np.clip(self.fit.guess, *self.fit.bounds)

    def objective(self, x: np.ndarray) -> float:
        return float(self.at(x).misfits @ self.at(x).misfits) / 2

    def size(self, objective: float) -> float:
        """An error e = 1e-7 in the readings changes J by about e sqrt(J), and a zero J by e^2."""
        return objective + 0.1 * np.sqrt(objective) + 1e-8

    def with_solved_state(self, x: np.ndarray) -> np.ndarray:
        return x

    def scaled(self, start: np.ndarray, size: float) -> Scaled:
        return ScaledFit(self, start)

    def problem(self) -> Any:
        self._stated = Stated(self.fit)
        return self._stated.problem()

    def point(self, result: Any) -> np.ndarray:
        return self._stated.point(result)

    def infeasibility(self, x: np.ndarray) -> str:
        fit, values = self.fit, self.at(x).constraints
        if not np.isfinite(self.objective(x)):
            return f"the PDE has no solution for {dict(zip(fit.names, x.tolist(), strict=True))}"
        for name, excess in zip(
            fit.names, np.maximum(*(fit.bounds - x) * [[1], [-1]]), strict=True
        ):
            if not excess <= TOLERANCE:
                return f"a bound on {name} is broken by {excess:.1e}"
        excesses = np.maximum(fit.limits[0] - values, values - fit.limits[1]) / fit.limit_sizes
        for k, excess in enumerate(excesses):
            if not excess <= TOLERANCE:
                return f"constraint {k} is broken by {excess:.1e}"
        return ""

    def misreport(self, x: np.ndarray, result: Any) -> str:
        fit, at = self.fit, self.at(x)
        swing = max(fit.material.swing, np.abs(at.states).max())
        error = np.abs(self._stated.states(result) - at.states).max() / swing
        if not error <= TOLERANCE:
            return f"the state is {error:.1e} from solving the PDE"
        for k, reported in enumerate(result.constraint_values):
            if not abs(reported - at.constraints[k]) <= TOLERANCE * fit.limit_sizes[k]:
                return f"reports {reported:.9e} for constraint {k}, not {at.constraints[k]:.9e}"
        return super().misreport(x, result)

    def difference(self, x: np.ndarray, minimum: np.ndarray) -> str:
        """A parameter that moves no reading, and is in no equation, may have any feasible value."""
        fit, at = self.fit, self.at(minimum)
        equations = (at.constraint_jacobian / fit.limit_sizes[:, None])[np.equal(*fit.limits)]
        effects = np.abs(np.vstack([at.misfit_jacobian, equations])).max(axis=0)
        errors = np.abs(x - minimum) / np.maximum(np.abs(minimum), fit.truth) * (effects > 1e-12)
        if errors.max() <= VALUE_TOLERANCE:
            return ""
        i = errors.argmax()
        ours, theirs = ((fit.origin + fit.unit * point)[i] for point in (x, minimum))
        return f"{fit.names[i]} = {ours:.9e}, Ipopt's {theirs:.9e} ({errors[i]:.1e})"

    def _try(self, x: tuple[float, ...]) -> Evaluation:
        try:
            with np.errstate(all="ignore"):
                return self.fit.evaluate(np.array(x))
        except (NoStateError, np.linalg.LinAlgError):
            shapes = vars(self.fit.evaluate(self.feasible)).values()
            return Evaluation(*(np.nan * array for array in shapes))


class ScaledFit:
    """y is x. The Hessian is a difference of exact gradients, which does not move the optimum."""

    weight = 1e4  # so that Ipopt's tolerance leaves about 1e-9 in a parameter with a weak effect

    def __init__(self, case: FitCase, start: np.ndarray) -> None:
        self._case, self.start, self.bounds = case, start, list(case.fit.bounds)
        self._scales = 100 / case.fit.limit_sizes
        self.row_bounds = list(self._scales * case.fit.limits)

    def point(self, y: np.ndarray) -> np.ndarray:
        return y

    def objective(self, y: np.ndarray) -> float:
        return self.weight * self._case.objective(y)

    def gradient(self, y: np.ndarray) -> np.ndarray:
        return self.weight * self._case.at(y).misfits @ self._case.at(y).misfit_jacobian

    def rows(self, y: np.ndarray) -> np.ndarray:
        return self._scales * self._case.at(y).constraints

    def jacobian(self, y: np.ndarray) -> sparse.csr_matrix:
        return sparse.csr_matrix(self._scales[:, None] * self._case.at(y).constraint_jacobian)

    def hessian(self, y: np.ndarray, multipliers: np.ndarray, factor: float) -> sparse.csr_matrix:
        def slope(y: np.ndarray) -> np.ndarray:
            return factor * self.gradient(y) + multipliers @ self.jacobian(y)

        here, step = slope(y), 1e-7
        H = np.array([slope(y + change) - here for change in step * np.eye(len(y))]) / step
        return sparse.csr_matrix((H + H.T) / 2)

    def patterns(self) -> tuple[Pattern, Pattern]:
        n = len(self.start)
        return np.ones((len(self._scales), n)).nonzero(), np.tril_indices(n)
