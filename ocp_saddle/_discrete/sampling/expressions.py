"""Evaluates a UFL expression on arrays, one component at a time.

DOLFINx's Expression would be compiled anew for each set of points, and evaluate all of them in
every cell.
"""

from collections.abc import Callable
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import ufl
from scipy import special
from ufl import classes

from ..._base.algebra import Array
from ..._base.errors import InputError

Component: TypeAlias = tuple[int, ...]
# Of a Function, a Constant or the coordinate; one of its components; and the axes of a derivative.
Terminals: TypeAlias = Callable[[Any, Component, Component], Any]
_Indices: TypeAlias = dict[int, int]  # the value of each free index, by its number

# By the name of UFL's class. Each applies to equal components of its operands.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "Sum": np.add,
    "Abs": np.abs,
    "Conj": np.conj,
    "Real": np.real,
    "PositiveRestricted": np.asarray,
    "NegativeRestricted": np.asarray,
    "Product": np.multiply,
    "Division": np.divide,
    "Power": np.power,
    "MinValue": np.minimum,
    "MaxValue": np.maximum,
    "Sqrt": np.sqrt,
    "Exp": np.exp,
    "Ln": np.log,
    "Cos": np.cos,
    "Sin": np.sin,
    "Tan": np.tan,
    "Cosh": np.cosh,
    "Sinh": np.sinh,
    "Tanh": np.tanh,
    "Acos": np.arccos,
    "Asin": np.arcsin,
    "Atan": np.arctan,
    "Atan2": np.arctan2,
    "Erf": special.erf,
    "BesselJ": special.jv,
    "BesselY": special.yv,
    "BesselI": special.iv,
    "BesselK": special.kv,
    "EQ": np.equal,
    "NE": np.not_equal,
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
    "AndCondition": np.logical_and,
    "OrCondition": np.logical_or,
    "NotCondition": np.logical_not,
    "Conditional": np.where,
}


def lowered(expression: Any) -> Any:
    """With index notation for tensor algebra, and derivatives of terminals alone."""
    return ufl.algorithms.expand_derivatives(expression)


def evaluate(expression: Any, terminals: Terminals, count: int) -> Array:
    """A `lowered` expression, with a row for each of `count` points."""
    values, evaluator = np.empty((count, *expression.ufl_shape)), _Evaluator(terminals)
    with np.errstate(all="ignore"):  # a conditional evaluates the branch that it drops too
        for component in product(*map(range, expression.ufl_shape)):
            values[(slice(None), *component)] = evaluator.value(expression, component, {})
    return values


class _Evaluator:
    def __init__(self, terminals: Terminals) -> None:
        self._terminals = terminals
        self._known: dict[Any, Any] = {}

    def value(self, node: Any, component: Component, indices: _Indices) -> Any:
        key = (id(node), component, *(indices[i] for i in node.ufl_free_indices))
        if key not in self._known:
            self._known[key] = self._compute(node, component, indices)
        return self._known[key]

    def _compute(self, node: Any, component: Component, indices: _Indices) -> Any:
        operands = node.ufl_operands
        if operation := _OPERATIONS.get(type(node).__name__):
            values = [self.value(x, component[: len(x.ufl_shape)], indices) for x in operands]
            return operation(*values)
        if isinstance(node, classes.Indexed):
            chosen = tuple(
                int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                for i in operands[1]
            )
            return self.value(operands[0], chosen, indices)
        if isinstance(node, classes.ComponentTensor):
            bound = {i.count(): c for i, c in zip(operands[1], component, strict=True)}
            return self.value(operands[0], (), indices | bound)
        if isinstance(node, classes.IndexSum):
            bindings = ({operands[1][0].count(): k} for k in range(node.dimension()))
            return sum(self.value(operands[0], component, indices | bound) for bound in bindings)
        if isinstance(node, classes.ListTensor):
            return self.value(operands[component[0]], component[1:], indices)
        if isinstance(node, classes.Variable):
            return self.value(operands[0], component, indices)
        return self._leaf(node, component)

    def _leaf(self, node: Any, component: Component) -> Any:
        if isinstance(node, classes.Zero):
            return 0.0
        if isinstance(node, classes.RealValue):
            return float(node)
        if isinstance(node, classes.Identity):
            return float(component[0] == component[1])
        while isinstance(node, classes.Grad):
            node = node.ufl_operands[0]
        if not isinstance(node, classes.Coefficient | classes.Constant | classes.SpatialCoordinate):
            raise InputError(f"a {type(node).__name__} cannot be evaluated at a point")
        rank = len(node.ufl_shape)
        return self._terminals(node, component[:rank], component[rank:])
