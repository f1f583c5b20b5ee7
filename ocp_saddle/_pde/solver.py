"""Solves with the linearised PDE alone, K x = b: by multigrid, and where that fails by factors."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import (
    EPSILON,
    NOISE,
    Array,
    Scope,
    WorkVector,
    add_diagonal,
    diagonal_of,
    dot,
    is_symmetric,
    largest,
    log_stage,
    magnitudes,
    root_mean_square,
    row_sums,
    structure_of,
    times,
    total,
)
from .._base.fields import Nodes
from .._plan.limits import factorises_system, is_factorisable
from .factors import Factors
from .failures import InnerFailure, numerical_failures
from .krylov import Krylov
from .on_arrays import applied
from .polynomial import Polynomial
from .spatial import Quality
from .sweeps import Sweep, pde_inverse

# The share of the load that rounding may leave as a residual. More accepts a singular K's answers,
# and less refuses those of high contrasts.
_MOST_ROUNDING = 1e-4
# Added to the diagonal, as a share of each row's size, where K is or may be singular. It hides
# eigenvalues that are smaller still.
_SHIFT = 1e-13
# Krylov iterations for an estimate, and for a solution. More are spent on a multigrid that fails;
# fewer factorise where multigrid is just slow.
_PATIENCE, _FULL_PATIENCE = 40, 400
# An earlier K's multigrid is kept while it needs at most this many times its first iterations.
# Set-up costs about as much as one solve.
_SLOWDOWN = 1.3


class LinearSolver(Scope, ABC):
    """For a matrix whose rows and columns are zero where `free` is false. All is collective."""

    _krylov_prefix: str

    def __init__(self, K: PETSc.Mat, free: Array, factorise: bool, factorisable: bool) -> None:
        """K is copied."""
        super().__init__()
        self._free, self._factorisable = free, factorisable
        self._comm, self._sizes = K.comm.tompi4py(), K.getSizes()[0]
        self.factorised = factorise and factorisable
        self.iterations = 0  # of the last Krylov solve
        self._matrix = self.own(K.copy())
        self._built = self.own(Scope())  # holds the inverse, and the matrix that it inverts
        self._inverse: linalg.Inverse | None = None
        self._krylovs: dict[tuple[str, bool, bool], Krylov] = {}
        self._is_stale = False  # the inverse is that of an earlier K
        self._is_shifted = False  # the inverse is that of K plus _SHIFT
        self._is_exact = False  # one application of the inverse solves
        self._is_singular = False  # as factors of K have shown
        self._is_definite = False  # K and the inverse may suit conjugate gradients
        self._pace = 0.0  # the iterations for each digit, while the inverse was new
        self._take_values()

    @abstractmethod
    def _make_inverse(self, matrix: PETSc.Mat, symmetric: bool) -> linalg.Inverse:
        """Set up, and owned by `_built`."""

    @property
    @abstractmethod
    def _has_factors(self) -> bool:
        """Whether `_make_inverse` returns Factors."""

    def refresh(self, K: PETSc.Mat) -> None:
        """Take the values of a sparse K that has the first one's pattern. The next solve reuses
        the factors' ordering, or the whole multigrid for as long as that stays quick."""
        K.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.__dict__.pop("_magnitudes", None)
        self._take_values()
        self._is_stale, self._is_exact = True, False

    def _take_values(self) -> None:
        """Multigrid wants a positive diagonal, and has absolute thresholds."""
        diagonal = diagonal_of(self._matrix)
        peak = largest(self._comm, np.abs(diagonal))
        unit = 2.0 ** -round(np.log2(peak)) if 0 < peak < np.inf else 1.0
        self._factor = -unit if total(self._comm, np.sign(diagonal)) < 0 else unit
        self._matrix.scale(self._factor)
        add_diagonal(self._matrix, 1.0 * ~self._free)
        self._load_factors = self._factor * self._free

    @cached_property
    def _magnitudes(self) -> Array:
        """The row sums of |matrix|, and a typical one for an empty row."""
        with Scope() as scope:
            sums = row_sums(scope.own(magnitudes(self._matrix))) * self._free
        return np.where(sums > 0, sums, root_mean_square(self._comm, sums, self._free) or 1.0)

    @property
    def row_sizes(self) -> Array:
        """The row sums of |K|."""
        return self._magnitudes / abs(self._factor)

    def solve(self, load: Array, rtol: float, *, transpose: bool = False) -> Array:
        """An estimate of K^-1 load, or K^-T load, that never fails: to `rtol`, or else as well as
        can be had. A singular K is shifted, and so gives a large answer."""
        given, load = load, load * self._load_factors
        size = root_mean_square(self._comm, load / self._magnitudes, self._free)
        if not 0 < size < np.inf:
            return np.zeros_like(load)
        while True:
            solution, converged = np.zeros_like(load), False
            if self._prepare():
                if self._is_exact:
                    x = self._substituted(given, transpose)
                    return solution if total(self._comm, ~np.isfinite(x)) else x
                solution, converged = self._iterate(load / size, rtol, _PATIENCE, transpose, False)
            if converged or not self._improve():
                return size * solution

    def solve_directly(self, load: Array, rtol: float, *, transpose: bool = False) -> Array:
        """K^-1 load, or K^-T load: by one substitution, or to a residual of `rtol` with all rows
        brought to one size. Raises InnerFailure if K is singular, or if no method converges.

        A substitution is not checked, so a load that is not finite gives such a solution.
        """
        given, load = load, load if self._is_exact else load * self._load_factors
        while not self._is_exact:
            if self._prepare() and not self._is_singular:
                if self._is_exact:
                    break
                if (solution := self._converged(load, rtol, transpose)) is not None:
                    return solution
            if self._is_definite and not self._is_stale:
                self._is_definite = False
            elif not self._improve():
                singular = "the PDE's operator is singular"
                raise InnerFailure(singular if self._is_singular else self._failure)
        return self._substituted(given, transpose)

    def _substituted(self, load: Array, transpose: bool) -> Array:
        assert self._inverse is not None
        (scaled, b), (solution, x) = self._work
        np.multiply(load, self._load_factors, out=scaled)
        (self._inverse.apply_transpose if transpose else self._inverse.apply)(b, x)
        return solution.copy()

    @cached_property
    def _work(self) -> list[WorkVector]:
        return [self.own(WorkVector.of(self._sizes, self._comm)) for _ in range(2)]

    def _improve(self) -> bool:
        """Ask for a better inverse: one of the present K, or else factors. False if neither."""
        if not self._is_stale:
            if self.factorised or not self._factorisable:
                return False
            self.factorised = True
        self._inverse = None
        return True

    def _prepare(self) -> bool:
        """Whether there is an inverse, after making one if need be."""
        if self._is_stale and isinstance(self._inverse, Factors):
            factors, self._is_stale = self._inverse, False
            self._is_exact = not self._is_shifted and factors.refresh() and factors.is_exact
            self._inverse = factors if self._is_exact else None
        if self._inverse is None:
            self._is_stale = self._is_singular = False
            self._build(shifted=not self._has_factors)
            if isinstance(self._inverse, Factors) and self._inverse.is_singular:
                self._is_singular = True
                self._build(shifted=True)
        return self._inverse is not None

    def _build(self, shifted: bool) -> None:
        self._built.close()
        self._inverse, self._is_shifted, self._pace = None, shifted, 0.0
        self._is_exact = self._is_definite = False
        self._failure = "no linear solver converges for the PDE's operator"
        if not largest(self._comm, self._magnitudes) < np.inf:
            return
        matrix, symmetric = self._matrix, is_symmetric(self._matrix)
        if shifted:
            matrix = add_diagonal(self._built.own(matrix.copy()), _SHIFT * self._magnitudes)
        try:
            with numerical_failures(), log_stage("preconditioner"):
                self._inverse = inverse = self._make_inverse(matrix, symmetric)
                if isinstance(inverse, Factors):
                    self._is_exact = inverse.is_exact and not shifted
                elif isinstance(inverse, Sweep):
                    self._is_exact = inverse.is_exact
                elif symmetric and not self._has_several_fields:
                    self._is_definite = total(self._comm, diagonal_of(matrix) <= 0) == 0
        except InnerFailure as failure:
            self._inverse, self._failure = None, str(failure)

    @property
    def _has_several_fields(self) -> bool:
        """A sweep over several fields is not symmetric."""
        return False

    def _converged(self, load: Array, rtol: float, transpose: bool) -> Array | None:
        """The solution, if its true residual bears the Krylov method out."""
        weights = self._weights(self._is_definite)
        if (size := largest(self._comm, np.abs(load * weights))) == 0:
            return load
        if not size < np.inf:
            raise InnerFailure("the PDE's load is not finite")
        load, digits, most = load / size, max(-np.log10(max(rtol, EPSILON)), 1.0), _FULL_PATIENCE
        if self._is_stale and self._pace:  # by then, a new set-up and solve would have been quicker
            most = int(2 * _SLOWDOWN * self._pace * digits)
        x, converged = self._iterate(load, rtol, most, transpose, True)
        pace = (self.iterations + 1) / digits
        vectors = (times(self._matrix, x, transpose=transpose) - load, load, self._magnitudes * x)
        defect, given, terms = (np.sqrt(dot(self._comm, v * weights, v * weights)) for v in vectors)
        if not (converged and defect <= 2 * rtol * given + NOISE * terms):
            return None
        if defect > max(2 * rtol, _MOST_ROUNDING) * given:
            return None
        if not self._is_stale:
            self._pace = max(self._pace, pace)
        elif pace > _SLOWDOWN * self._pace:
            self._inverse = None
        return size * x

    def _weights(self, on_both_sides: bool) -> Array:
        """They bring all rows to one size. Conjugate gradients need half of them on each side."""
        return self._magnitudes ** (-0.5 if on_both_sides else -1.0)

    def _iterate(
        self, load: Array, rtol: float, most: int, transpose: bool, unshifted: bool
    ) -> tuple[Array, bool]:
        """The last iterate, or zero if that is not finite; and whether it has converged."""
        by_cg = unshifted and self._is_definite
        self._left = self._weights(by_cg)
        self._right = self._left if by_cg else 1.0
        krylov = self._krylov("cg" if by_cg else "gmres", transpose and not by_cg, unshifted)
        try:
            with numerical_failures(), log_stage("linear solve"):
                solution = self._right * self._free * krylov.solve(self._left * load, rtol, most)
        except InnerFailure:
            return np.zeros_like(load), False
        self.iterations = krylov.iterations
        if total(self._comm, ~np.isfinite(solution)):
            return np.zeros_like(load), False
        return solution, krylov.converged

    def _krylov(self, method: str, transpose: bool, unshifted: bool) -> Krylov:
        """For diag(left) K diag(right)."""

        def product(x: Array) -> Array:
            x = self._right * x
            image = times(self._matrix, x, transpose=transpose)
            if self._is_shifted and not unshifted:
                image += _SHIFT * self._magnitudes * x
            return self._left * image

        def precondition(load: Array) -> Array:
            inverse = self._inverse
            if unshifted and isinstance(inverse, Polynomial):
                inverse = inverse.sweep  # a long Krylov solve finds a better polynomial itself
            assert inverse is not None
            return applied(inverse, load / self._left, self._matrix, transpose) / self._right

        if (key := (method, transpose, unshifted)) not in self._krylovs:
            place = (self._sizes, self._comm, self._krylov_prefix)
            krylov = Krylov(product, *place, precondition=precondition, method=method)
            self._krylovs[key] = self.own(krylov)
        return self._krylovs[key]


class PdeSolver(LinearSolver):
    """With the inverse that suits the state's fields and time steps."""

    _krylov_prefix = "krylov_pde_"

    def __init__(
        self, K: PETSc.Mat, state: Nodes, factorise: bool = False, swept: bool = False
    ) -> None:
        self._state, self._swept = state, swept
        super().__init__(K, state.free, factorise, is_factorisable(state))

    def solve(self, load: Array, rtol: float, *, transpose: bool = False) -> Array:
        """Where fields float under balanced loads, it is the answer without their modes."""
        floating, steps = self._state.floating, self._state.steps
        if floating is None:
            return super().solve(load, rtol, transpose=transpose)
        ends = (floating.balanced, floating.still)[:: -1 if transpose else 1]
        solution = super().solve(ends[0].from_loads(load, steps), rtol, transpose=transpose)
        return ends[1].from_values(solution, steps)

    @property
    def _has_several_fields(self) -> bool:
        anatomy = self._state.anatomy
        return anatomy is not None and (len(anatomy.kinds) > 1 or anatomy.any_tied)

    @property
    def _has_factors(self) -> bool:
        anatomy = self._state.anatomy
        is_plain = structure_of(self._matrix) is None and not (anatomy and anatomy.any_tied)
        return is_plain and (self.factorised or factorises_system(self._state))

    def _make_inverse(self, matrix: PETSc.Mat, symmetric: bool) -> linalg.Inverse:
        quality = Quality(self.factorised, squared=False, symmetric=symmetric)
        quality = quality._replace(unit=abs(self._factor), swept=self._swept)
        inverse = self._built.own(pde_inverse(matrix, self._state, quality))
        inverse.set_up("pde_")
        return inverse
