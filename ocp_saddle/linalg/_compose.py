"""Approximate inverses, and ways to build one from others.

Each is one fixed linear operator. A composite owns the inverses in it, but never a matrix.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from petsc4py import PETSc

from ._blocks import BlockVector


class Inverse(ABC):
    """An approximate inverse. To write your own, implement `apply`, or use `Shell`."""

    @abstractmethod
    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Overwrite x with the operator applied to b, and leave b unchanged."""

    def apply_transpose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The same for the transpose. Override it if the operator is not symmetric."""
        self.apply(b, x)

    def set_up(self, prefix: str) -> None:
        """Build the inner solvers, under this options prefix. Only the first call counts."""
        for name, child in self._children().items():
            child.set_up(f"{prefix}{name}_" if name else prefix)

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{type(self).__name__}\n")
        view_children(viewer, self._children())

    def destroy(self) -> None:
        """Free the PETSc objects inside. Collective, and safe to repeat."""
        for child in self._children().values():
            child.destroy()

    def _children(self) -> Mapping[str, "Inverse"]:
        return {}


Factor: TypeAlias = Inverse | PETSc.Mat


def view_children(viewer: PETSc.Viewer, children: Mapping[str, Inverse]) -> None:
    for name, child in children.items():
        if name:
            viewer.printfASCII(f"{name}:\n")
        viewer.pushASCIITab()
        child.view(viewer)
        viewer.popASCIITab()


class Shell(Inverse):
    """A symmetric operator given by a function `apply(b, x)` that overwrites x."""

    def __init__(self, apply: Callable[[PETSc.Vec, PETSc.Vec], object]) -> None:
        self._apply = apply

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._apply(b, x)


class Scaled(Inverse):
    """`factor` times `inverse`."""

    def __init__(self, factor: float, inverse: Inverse) -> None:
        self._factor, self._inverse = factor, inverse

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._inverse.apply(b, x)
        x.scale(self._factor)

    def apply_transpose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._inverse.apply_transpose(b, x)
        x.scale(self._factor)

    def _children(self) -> Mapping[str, Inverse]:
        return {"": self._inverse}


class _Composite(Inverse):
    """Factors, with work vectors that are made on first use and then kept."""

    def __init__(self, *factors: Factor) -> None:
        self._factors = factors
        self._work: dict[object, PETSc.Vec] = {}

    def _vector(self, key: object, make: Callable[[], PETSc.Vec]) -> PETSc.Vec:
        if key not in self._work:
            self._work[key] = make()
        return self._work[key]

    def _chain(self, chain: Sequence[tuple[Factor, bool]], b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply (factor, transposed) pairs in turn."""
        for position, (factor, transposed) in enumerate(chain[:-1]):
            make = b.duplicate
            if isinstance(factor, PETSc.Mat):
                make = factor.createVecRight if transposed else factor.createVecLeft
            image = self._vector((position, transposed), make)
            _apply(factor, transposed, b, image)
            b = image
        _apply(*chain[-1], b, x)

    def _children(self) -> Mapping[str, Inverse]:
        return {f"factor{j}": F for j, F in enumerate(self._factors) if isinstance(F, Inverse)}

    def destroy(self) -> None:
        super().destroy()
        for vector in self._work.values():
            vector.destroy()
        self._work = {}


def _apply(factor: Factor, transposed: bool, b: PETSc.Vec, x: PETSc.Vec) -> None:
    if isinstance(factor, Inverse):
        (factor.apply_transpose if transposed else factor.apply)(b, x)
    else:
        (factor.multTranspose if transposed else factor.mult)(b, x)


class Product(_Composite):
    """F_0 F_1 ... F_m. Each factor is an Inverse or a matrix."""

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._chain([(F, False) for F in reversed(self._factors)], b, x)

    def apply_transpose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._chain([(F, True) for F in self._factors], b, x)


class Sandwich(_Composite):
    """outer^T middle outer, which is symmetric positive definite if `middle` is.

    So the inverse of L W^-1 L^T is `Sandwich(AMG(L), W)`.
    """

    def __init__(self, outer: Factor, middle: Factor) -> None:
        super().__init__(outer, middle)

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        outer, middle = self._factors
        self._chain([(outer, False), (middle, False), (outer, True)], b, x)

    def apply_transpose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        outer, middle = self._factors
        self._chain([(outer, False), (middle, True), (outer, True)], b, x)

    def _children(self) -> Mapping[str, Inverse]:
        named = zip(("", "middle"), self._factors, strict=True)
        return {name: F for name, F in named if isinstance(F, Inverse)}


class Sum(_Composite):
    """F_0 + F_1 + ... + F_m. Each term is an Inverse or a square matrix."""

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._add_up(False, b, x)

    def apply_transpose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._add_up(True, b, x)

    def _add_up(self, transposed: bool, b: PETSc.Vec, x: PETSc.Vec) -> None:
        term = self._vector("term", x.duplicate)
        _apply(self._factors[0], transposed, b, x)
        for factor in self._factors[1:]:
            _apply(factor, transposed, b, term)
            x.axpy(1.0, term)


class BlockDiagonal(Inverse):
    """diag(F_0, ..., F_m), for a diagonal block that is itself the MatNest `nest`."""

    def __init__(self, nest: PETSc.Mat, inverses: Sequence[Inverse]) -> None:
        self._inverses = list(inverses)
        self._b, self._x = BlockVector.for_nest(nest), BlockVector.for_nest(nest)

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._by_block(False, b, x)

    def apply_transpose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._by_block(True, b, x)

    def _by_block(self, transposed: bool, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._b.read(b)
        for j, inverse in enumerate(self._inverses):
            _apply(inverse, transposed, self._b[j], self._x[j])
        self._x.write(x)

    def _children(self) -> Mapping[str, Inverse]:
        return {f"part{j}": inverse for j, inverse in enumerate(self._inverses)}

    def destroy(self) -> None:
        super().destroy()
        self._b.destroy()
        self._x.destroy()
