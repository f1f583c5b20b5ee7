"""All limits on size: what is factorised, by which package, and how many vectors are kept."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._base.fields import Nodes
from .._base.memory import available_memory
from ..linalg._solvers import pivoting_package

# The tables count the unknowns of one time step, by dimension.
# What one rank factorises within _BYTES_FOR_FACTORS, once multigrid has failed.
_FACTORISABLE = {1: 10**8, 2: 2 * 10**6, 3: 150_000}
_BYTES_FOR_FACTORS = 6e9
# What is factorised only to save time. Beyond, the factors take more memory than all the rest.
_CHEAP = {1: 10**8, 2: 400_000, 3: 20_000}
# A system needs several multigrid cycles in place of one, so its multigrid pays only beyond these.
_FACTORISED_SYSTEM = {1: 10**8, 2: 600_000, 3: 15_000}
# In 2D. PETSc's factors have no dense kernels, and beyond this lose more than their solves gain.
_MOST_WITHOUT_KERNELS = 150_000
# Up to these the coupled cycle saves no time: factors are cheap, and lumping errs on coarse meshes.
_TOO_FEW_FOR_CYCLE = {1: 10**8, 2: 2500, 3: 1000}
# Up to these, one rank's substitutions are quicker than MUMPS's, or multigrid's cycles, on all.
FEW_RANKS = 4
_BASIS_ENTRIES = 1e8  # of all vectors of a Krylov basis. More saves restarts, which can stall
# Entries of all time steps' blocks that get an inverse of their own. More follow a changing
# operator better, in more memory.
_SHARED_ENTRIES = 3e6
_MORE_IF_EXACT = 4  # times as many entries are allowed if every step then has its exact inverse
_LEAST_INVERSES = 4  # this many are allowed, however large the blocks are


@dataclass(frozen=True, kw_only=True)
class Size:
    """The PDE operator of one time step, and the machine that is to hold its factors."""

    dimension: int
    unknowns: int
    free: float  # the unknowns without a Dirichlet condition
    widest: int = 1  # the most components of one field
    is_system: bool = False
    ranks: int = 1
    memory: float = _BYTES_FOR_FACTORS  # in bytes, of all hosts together
    shares_factors: bool = True  # MUMPS spreads them over the ranks; else each rank has a copy

    @classmethod
    def of(cls, state: Nodes) -> "Size":
        """Collective."""
        anatomy = state.anatomy
        return cls(
            dimension=state.dimension,
            unknowns=state.layout.parts[0].sizes[1],
            free=state.count / state.steps,
            widest=1 if anatomy is None else max(anatomy.widths),
            is_system=anatomy is not None and not anatomy.is_scalar,
            ranks=state.comm.size,
            memory=state.memory,
            shares_factors=pivoting_package() == "mumps",
        )

    @classmethod
    def of_scalar(cls, dimension: int, unknowns: int, comm: MPI.Comm) -> "Size":
        """For one scalar field outside a run. Collective."""
        return cls(
            dimension=dimension,
            unknowns=unknowns,
            free=unknowns,
            ranks=comm.size,
            memory=available_memory(comm),
            shares_factors=pivoting_package() == "mumps",
        )

    @property
    def is_factorisable(self) -> bool:
        """As a remedy. More memory raises the limit only as far as more ranks share the work."""
        copies = 1 if self.shares_factors else self.ranks
        room = min(self.memory / _BYTES_FOR_FACTORS, self.ranks) / copies
        growth = room ** (3 / 4 if self.dimension == 3 else 1)  # 3D factors have n^(4/3) entries
        return bool(self.free * self.widest <= _FACTORISABLE[self.dimension] * growth)

    @property
    def has_cheap_factors(self) -> bool:
        return self.free <= _CHEAP[self.dimension] and self.is_factorisable

    @property
    def factorises_simulation(self) -> bool:
        """In 3D, factors cost more than the few solves that one Newton step makes with them."""
        return self.dimension < 3 and self.has_cheap_factors

    @property
    def repays_coupled_cycle(self) -> bool:
        return self.free > _TOO_FEW_FOR_CYCLE[self.dimension]

    @property
    def factorisation_cost(self) -> float:
        """In MINRES iterations. One takes n operations, and the factors n^(3/2) or, in 3D, n^2."""
        return {1: 0.0, 2: float(np.sqrt(self.free)) / 10, 3: self.free / 40}[self.dimension]

    def factorises_system(self, options: Mapping[str, str | None]) -> bool:
        """Whether the operator is a system that is factorised from the start.

        A PETSc option that chooses the preconditioner of the block `adjoint` overrules the size.
        """
        if not self.is_system:
            return False
        if options.get("adjoint_pc_type") in ("lu", "cholesky"):
            return True
        if any("adjoint_" in name and "_pc_" in name.replace("_pc_factor", "") for name in options):
            return False
        return self.unknowns <= _FACTORISED_SYSTEM[self.dimension] and self.is_factorisable


def is_factorisable(state: Nodes) -> bool:
    return Size.of(state).is_factorisable


def factorises_system(state: Nodes) -> bool:
    return Size.of(state).factorises_system(PETSc.Options().getAll())


def needs_dense_kernels(dimension: int, unknowns: int) -> bool:
    """Whether a scalar operator is too large for PETSc's own factorisation."""
    return dimension == 3 or unknowns > _MOST_WITHOUT_KERNELS


def factorises_mass(dimension: int, unknowns: int, ranks: int) -> bool:
    """Whether a mass matrix's factors are quicker than the 30 products that reach rounding."""
    return ranks == 1 and not needs_dense_kernels(dimension, unknowns)


def most_inverses(entries: float, exact: bool) -> float:
    """That the time steps may keep between them, if each step's block has this many entries."""
    return max(_SHARED_ENTRIES / entries, _LEAST_INVERSES) * (_MORE_IF_EXACT if exact else 1)


def most_vectors(length: int) -> int:
    """That a Krylov method may keep, if each has this many entries on all ranks together."""
    return int(_BASIS_ENTRIES / length)
