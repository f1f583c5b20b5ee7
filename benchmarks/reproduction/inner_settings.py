"""The paper's inner solvers as PETSc options, so that the solver's defaults do not move a count."""

from collections.abc import Mapping
from dataclasses import dataclass

from ocp_saddle import linalg

SWEEPS = 2  # of symmetric Gauss-Seidel, before and after the coarse correction

_MASS_PREFIXES = (
    "control_",
    "adjoint_",
    "lifted_adjoint_",
    "lifted_adjoint_middle_factor1_middle_",
)
_MULTIGRID_PREFIXES = ("state_", "lifted_state_")

_CLASSICAL = {
    "cycle_type": "V",
    "coarsen_type": "Falgout",  # Ruge-Stueben on one rank
    "interp_type": "classical",
    "strong_threshold": 0.25,
    "agg_nl": 0,
    "P_max": 0,
    "truncfactor": 0.0,
    "no_CF": False,
    "grid_sweeps_down": SWEEPS,
    "grid_sweeps_up": SWEEPS,
    "relax_type_down": "symmetric-SOR/Jacobi",
    "relax_type_up": "symmetric-SOR/Jacobi",
}
_BOOMERAMG = {f"pc_hypre_boomeramg_{name}": value for name, value in _CLASSICAL.items()}
_GAMG = {
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_threshold": 0.02,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": SWEEPS,
    "mg_levels_pc_type": "sor",
}
_CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky"}


@dataclass(frozen=True)
class InnerSettings:
    chebyshev_steps: int = 5
    cycles: int = 2
    exact: bool = False  # factorise in place of multigrid

    def petsc_options(self) -> dict[str, object]:
        chebyshev = {"ksp_max_it": self.chebyshev_steps, "ksp_chebyshev_eigenvalues": "0.5,2.0"}
        return _under(_MASS_PREFIXES, chebyshev) | _under(_MULTIGRID_PREFIXES, self._multigrid())

    def _multigrid(self) -> Mapping[str, object]:
        if self.exact:
            return _CHOLESKY
        if linalg.amg_backend() == "hypre":
            return _BOOMERAMG | {"pc_hypre_boomeramg_max_iter": self.cycles}
        return _GAMG | {"ksp_max_it": self.cycles}


AS_PUBLISHED = InnerSettings()


def _under(prefixes: tuple[str, ...], options: Mapping[str, object]) -> dict[str, object]:
    return {prefix + name: value for prefix in prefixes for name, value in options.items()}
