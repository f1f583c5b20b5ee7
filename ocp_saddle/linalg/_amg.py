"""A fixed number of algebraic multigrid cycles."""

from collections.abc import Callable

from petsc4py import PETSc

from ._errors import LIBRARY_FAULTS, NOT_CONVERGED
from ._options import options
from ._solvers import KspInverse, fixed_iterations, has_package


def amg_backend() -> str:
    """Which multigrid `AMG` uses: "hypre" (BoomerAMG) where PETSc has it, else "gamg"."""
    return "hypre" if has_package("hypre") else "gamg"


def _hmg_is_sound(comm: PETSc.Comm) -> bool:
    """Whether PCHMG can take over any hierarchy from BoomerAMG.

    PETSc 3.22's MatCreateFromParCSR gives one row to a rank that has none, which corrupts memory.
    Any coarse level may leave a rank without rows. 3.18 copes, and 3.23.4 mends the fault.
    """
    return bool(comm.size == 1 or not (3, 19) <= PETSc.Sys.getVersion() < (3, 23, 4))


def as_divergence(call: Callable[..., None], *arguments: object) -> None:
    """hypre and GAMG's eigenvalue estimates report a matrix that does not suit them by the codes
    of a faulty library. Outside multigrid, those codes mean a fault indeed."""
    try:
        call(*arguments)
    except PETSc.Error as error:
        if error.ierr not in LIBRARY_FAULTS:
            raise
        raise PETSc.Error(NOT_CONVERGED) from error


def _boomeramg(dimension: int) -> dict[str, object]:
    settings: dict[str, object] = {}
    if dimension == 3:
        # Classical coarsening fills the coarse operators in 3D. With fewer than six
        # points to interpolate from, a cycle loses accuracy with every level.
        settings = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 6}
    return {"pc_type": "hypre", "pc_hypre_type": "boomeramg"} | {
        f"pc_hypre_boomeramg_{key}": value for key, value in settings.items()
    }


def _hmg(dimension: int) -> dict[str, object]:
    """PETSc's cycle on BoomerAMG's hierarchy."""
    coarsening = {f"hmg_inner_{key}": value for key, value in _boomeramg(dimension).items()}
    return {"pc_type": "hmg", **coarsening}


def _gamg() -> dict[str, object]:
    # GAMG's default, aggressive coarsening is too inexact to be applied twice in a row.
    return {"pc_type": "gamg", "pc_gamg_aggressive_coarsening": 0, "pc_gamg_threshold": 0.02}


def gives_levels(comm: PETSc.Comm) -> bool:
    """Whether `coarsened` can use the multigrid that `amg_backend` names."""
    return amg_backend() == "gamg" or _hmg_is_sound(comm)


def coarsened(
    matrix: PETSc.Mat, dimension: int, coarsest: int
) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
    """Each interpolation P of the matrix's multigrid with the Galerkin product that P gives, finest
    first, down to a level of at most `coarsest` rows. The caller destroys them."""
    if matrix.getSize()[0] <= coarsest:
        return []
    has_hmg = amg_backend() == "hypre" and _hmg_is_sound(matrix.comm)
    unused = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "none"}
    unused |= {"mg_coarse_pc_type": "none"}
    pc, prefix, found = PETSc.PC().create(matrix.comm), "interpolation_", []
    try:
        pc.setOptionsPrefix(prefix)
        pc.setOperators(matrix)
        with options((_hmg(dimension) if has_hmg else _gamg()) | unused, prefix):
            pc.setFromOptions()
            as_divergence(pc.setUp)
        for level in range(pc.getMGLevels() - 1, 0, -1):
            P = pc.getMGInterpolation(level)
            rows, columns = P.getSize()
            if rows <= coarsest or columns == 0:
                P.destroy()
                break
            smoother = pc.getMGSmoother(level - 1)
            K, again = smoother.getOperators()
            again.destroy()
            smoother.destroy()
            found.append((P, K))
    finally:
        pc.destroy()
    return found


class AMG(KspInverse):
    """`cycles` V-cycles, each with `sweeps` smoothing steps before and after.

    `dimension` is that of the mesh, and selects the coarsening. With `symmetric=False` the
    smoother is ILU, and `apply_transpose` is the exact transpose of `apply`.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        cycles: int = 2,
        sweeps: int = 2,
        *,
        dimension: int = 2,
        symmetric: bool = True,
    ) -> None:
        super().__init__(matrix, symmetric=symmetric)
        self._cycles, self._sweeps, self._dimension = cycles, sweeps, dimension
        self._iteration = fixed_iterations("richardson", cycles)

    def set_up(self, prefix: str) -> None:
        as_divergence(super().set_up, prefix)

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        as_divergence(super().apply, b, x)

    def apply_transpose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        as_divergence(super().apply_transpose, b, x)

    def _defaults(self) -> dict[str, object]:
        if amg_backend() == "gamg" or not (self._symmetric or _hmg_is_sound(self._matrix.comm)):
            return self._iteration | _gamg() | self._petsc_smoother()
        if self._symmetric:
            return {"ksp_type": "preonly"} | _boomeramg(self._dimension) | self._hypre_cycle()
        # BoomerAMG cannot transpose its cycle, so PETSc cycles on its hierarchy.
        return self._iteration | _hmg(self._dimension) | self._petsc_smoother()

    def _hypre_cycle(self) -> dict[str, object]:
        return {
            "pc_hypre_boomeramg_max_iter": self._cycles,
            "pc_hypre_boomeramg_tol": 0.0,
            "pc_hypre_boomeramg_no_CF": True,  # one pass over the rows in place of two
            "pc_hypre_boomeramg_grid_sweeps_all": self._sweeps,
        }

    def _petsc_smoother(self) -> dict[str, object]:
        factors = ("mg_levels_sub_", "mg_coarse_", "mg_coarse_sub_", "mg_coarse_redundant_")
        # PETSc's parallel SOR would allocate a vector for each sweep.
        serial_sor = self._symmetric and self._matrix.comm.size == 1
        return self._zero_pivot(*factors) | {
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": self._sweeps,
            "mg_levels_pc_type": "sor" if serial_sor else "bjacobi",
            "mg_levels_sub_pc_type": "sor" if self._symmetric else "ilu",
        }
