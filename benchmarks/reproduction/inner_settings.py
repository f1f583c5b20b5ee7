"""The paper's inner solvers as PETSc options, so that the solver's defaults do not move a count."""

from ocp_saddle import linalg

CHEBYSHEV_STEPS = 5
CYCLES = 2
SWEEPS = 2  # of symmetric Gauss-Seidel, before and after the coarse correction

_MASS_PREFIXES = (
    "control_",
    "adjoint_",
    "lifted_adjoint_",
    "lifted_adjoint_middle_factor1_middle_",
)
_MULTIGRID_PREFIXES = ("state_", "lifted_state_")

_CLASSICAL = {
    "max_iter": CYCLES,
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
    "ksp_max_it": CYCLES,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_threshold": 0.02,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": SWEEPS,
    "mg_levels_pc_type": "sor",
}
_CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky"}


def petsc_options(chebyshev_steps: int, exact: bool) -> dict[str, object]:
    """The options of every block. With `exact`, factorisations take the place of multigrid."""
    chebyshev = {"ksp_max_it": chebyshev_steps, "ksp_chebyshev_eigenvalues": "0.5,2.0"}
    multigrid = _BOOMERAMG if linalg.amg_backend() == "hypre" else _GAMG
    operator = _CHOLESKY if exact else multigrid
    return _under(_MASS_PREFIXES, chebyshev) | _under(_MULTIGRID_PREFIXES, operator)


def _under(prefixes: tuple[str, ...], options: dict) -> dict[str, object]:
    return {prefix + name: value for prefix in prefixes for name, value in options.items()}
