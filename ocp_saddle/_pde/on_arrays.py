"""Inverses that are written on NumPy arrays, and own the matrices and inverses that they make."""

from abc import abstractmethod
from collections.abc import Mapping

from petsc4py import PETSc

from .. import linalg
from .._base.algebra import Array, Scope, image_of


def applied_to(
    inverse: linalg.Inverse, load: Array, sizes: tuple[int, int], comm: object, transpose: bool
) -> Array:
    operation = inverse.apply_transpose if transpose else inverse.apply
    return image_of(operation, load, (sizes, sizes), comm)


def applied(
    inverse: linalg.Inverse, load: Array, like: PETSc.Mat, transpose: bool = False
) -> Array:
    """The inverse, or its transpose, times an array with the row layout of `like`."""
    return applied_to(inverse, load, like.getSizes()[0], like.comm, transpose)


class OnArrays(linalg.Inverse):
    def __init__(self) -> None:
        self.scope = Scope()
        self.children: dict[str, linalg.Inverse] = {}

    @abstractmethod
    def solve(self, load: Array, transpose: bool) -> Array:
        """A new array. `load` stays unchanged."""

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array_w[:] = self.solve(b.array_r, False)

    def apply_transpose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array_w[:] = self.solve(b.array_r, True)

    def _children(self) -> Mapping[str, linalg.Inverse]:
        return self.children

    def destroy(self) -> None:
        super().destroy()
        self.scope.close()


class Owning(linalg.Inverse):
    """An inverse, or its transpose, together with the scope of its matrices."""

    def __init__(self, inverse: linalg.Inverse, scope: Scope, transpose: bool = False) -> None:
        self._inverse, self._scope, self._transpose = inverse, scope, transpose

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        (self._inverse.apply_transpose if self._transpose else self._inverse.apply)(b, x)

    def apply_transpose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        (self._inverse.apply if self._transpose else self._inverse.apply_transpose)(b, x)

    def _children(self) -> Mapping[str, linalg.Inverse]:
        return {"": self._inverse}

    def destroy(self) -> None:
        super().destroy()
        self._scope.close()
