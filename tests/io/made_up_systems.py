"""Results with systems, lists of controls and time, for testing pictures without a solve."""

from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401  (first, for the DOLFINx wheel)

# isort: split
import numpy as np
from dolfinx import fem

from ocp_saddle._api.result import Result
from ocp_saddle._base.records import Step
from ocp_saddle._discrete.compat.fem import system_space
from ocp_saddle._discrete.spaces.pieces import components
from ocp_saddle._io.solution import Description, Snapshot


@dataclass
class Part:
    """A field, or with `degree=None` a Constant. `formula(x, t)` gives a list of components.

    It is cut off at its bounds, which are active there.
    """

    name: str
    formula: object
    degree: int | None = 1
    kind: str = "scalar"
    bounds: tuple = (-np.inf, np.inf)
    steady: bool = False
    sparse: bool = False

    def columns(self, x, t):
        """[value, active set, lower bound, upper bound][component]"""
        wanted = np.array(np.broadcast_arrays(*self.formula(x, t), x[0])[:-1], dtype=float)
        value = wanted.clip(*self.bounds)
        return value, np.sign(wanted - value), *(np.full_like(value, b) for b in self.bounds)

    @property
    def count(self):
        return len(self.formula(np.zeros((3, 1)), 0.0))


def maker(mesh, parts):
    """For a time, gives the value, the active set and the bounds of the parts together."""
    if parts[0].degree is None:
        shape = (-1,) if parts[0].count > 1 else ()
        origin = np.zeros((3, 1))
        return lambda t: [fem.Constant(mesh, c.reshape(shape)) for c in parts[0].columns(origin, t)]
    space = system_space(mesh, [(part.degree, part.count * (part.count > 1)) for part in parts])
    owners = [(part, i) for part in parts for i in range(part.count)]
    pieces = [(p.entries, p.space.tabulate_dof_coordinates().T) for p in components(space)]

    def make(t):
        functions = [fem.Function(space) for _ in range(4)]
        for (part, i), (entries, x) in zip(owners, pieces, strict=True):
            for function, column in zip(functions, part.columns(x, t), strict=True):
                function.x.array[entries] = column[i]
        return functions

    return make


def result(mesh, fields, controls, times=None, sensors=None, **changes):
    """`controls` is a Part or a list of them."""
    listed = controls if isinstance(controls, list) else [controls]
    make_state, make_controls = maker(mesh, fields), [maker(mesh, [part]) for part in listed]

    def unknowns(t):
        state, active, *bounds = make_state(t)
        made = [(f, held, tuple(pair)) for f, held, *pair in (make(t) for make in make_controls)]
        mirrored = map(list, zip(*made, strict=True)) if controls is listed else made[0]
        control, control_active, control_bounds = mirrored
        return {
            "state": state,
            "adjoint": state,
            "state_multiplier": active,
            "state_active": active,
            "state_bounds": tuple(bounds),
            "control": control,
            "control_multiplier": control_active,
            "control_active": control_active,
            "control_bounds": control_bounds,
        }

    description = Description(
        tuple(part.name for part in fields),
        tuple(part.kind for part in fields),
        tuple(part.name for part in listed),
        tuple(part.steady or times is None for part in listed),
        tuple(part.sparse for part in listed),
        None if sensors is None else np.array(sensors, dtype=float),
    )
    values = {
        "converged": True,
        "objective": 0.25,
        "residual": 1e-9,
        "message": "converged",
        "preconditioner": "pk",
        "amg": "gamg",
        "seconds": 1.0,
        "history": [Step(0.1**i, 1e-3**i, 0.25, 1, 2, (9 + i,), 0.1, True) for i in (1, 2, 3)],
        "description": description,
        "times": times,
        "snapshots": None if times is None else lambda n: Snapshot(**unknowns(times[n])),
    }
    return Result(**values | unknowns(0.0 if times is None else times[-1]) | changes)
