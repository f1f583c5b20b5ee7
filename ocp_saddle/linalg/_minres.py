"""PETSc's MINRES with a block preconditioner."""

from collections.abc import Sequence

from petsc4py import PETSc

from .._base.errors import InputError
from ._checked import CheckedMinres
from ._compose import Inverse
from ._errors import python_errors_unwrapped
from ._options import options
from ._preconditioners import DiagonalPreconditioner, PkPreconditioner

_PRECONDITIONERS = {"pk": PkPreconditioner, "diagonal": DiagonalPreconditioner}


def minres(
    matrix: PETSc.Mat,
    inverses: Sequence[Inverse],
    *,
    preconditioner: str = "pk",
    rtol: float = 1e-8,
    max_it: int = 1000,
    prefix: str = "",
) -> PETSc.KSP:
    """A KSP, ready to solve, for the block tridiagonal MatNest `matrix`.

    `inverses[j]` approximates the inverse of the j-th Schur complement and reads its options under
    `prefix` + "blockj_". The caller destroys the KSP and the inverses. After a solve, the reason
    is positive only if the true residual bears it out.
    """
    if preconditioner not in _PRECONDITIONERS:
        raise InputError(f"unknown preconditioner {preconditioner!r}: use 'pk' or 'diagonal'")
    context = _PRECONDITIONERS[preconditioner](inverses)
    context.check(matrix)
    ksp = CheckedMinres().create(matrix.comm)
    ksp.setOptionsPrefix(prefix or None)
    ksp.setOperators(matrix)
    ksp.setType(PETSc.KSP.Type.MINRES)
    ksp.setTolerances(rtol=rtol, max_it=max_it)
    ksp.getPC().setType(PETSc.PC.Type.PYTHON)
    ksp.getPC().setPythonContext(context)
    # From PETSc 3.19, MINRES stops once the solution's norm reaches this radius, by default 7e7.
    with options({"ksp_minres_radius": 1e300}, prefix):
        ksp.setFromOptions()
    ksp.watch(context)
    # The KSP is not set up yet: its work vectors must be nested or plain, as its first solve's are.
    try:
        with python_errors_unwrapped():
            ksp.getPC().setUp()
    except BaseException:
        ksp.destroy()
        raise
    return ksp
