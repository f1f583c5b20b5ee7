"""What the plan is made from: plain data, the same on all ranks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .limits import Size


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The keywords of a solve that bear on the plan."""

    method: str = "auto"
    preconditioner: str = "pk"
    names_preconditioner: bool = False  # the keyword was given, if only with its default
    lifted: bool = False
    schur: Mapping[str, Callable[..., Any]] | None = None

    @property
    def is_for_homotopy(self) -> bool:
        return self.preconditioner != "pk" or self.lifted or bool(self.schur)


@dataclass(frozen=True, kw_only=True)
class Linearised:
    """What only the matrices at the first point tell."""

    admits_state_last: bool = False  # B A_f^-1 B^T is a definite weighted mass matrix
    same_element: bool = False  # state and control have the same nodes
    regular: bool = True  # K is far from singular
    curved: bool = False  # the PDE adds to H_uu, or there is an H_fu
    stiff_control: bool = False  # H_ff holds derivatives, as of an H1 cost
    stiff_state: bool = False  # H_uu does


@dataclass(frozen=True, kw_only=True)
class FormFacts:
    """The kinds of term in the objective and the PDE."""

    coefficient_field: bool = False  # K depends on a control that is a field
    curved_cost: bool = True  # the objective is not linear in the controls
    constrained_control: bool = False  # a constraint holds a control
    squared_cost: bool = False  # a control has a SquaredNorm
    smoothing_cost: bool = False  # the objective holds a derivative in space of a control
    stiff_observation: bool = False  # or of the state
    linear_in_state: bool = False  # the objective is, as a compliance or a mean temperature
    final_observation: bool = False  # there are several steps, and the objective sees the last
    steady_controls: bool = False  # each control is shared by several steps or experiments
    readings: int = 0  # of the state at points, over all steps


@dataclass(frozen=True, kw_only=True)
class Facts:
    """All but `linearised` is known from the forms, before any calibration or solve."""

    size: Size  # with ranks and memory
    steps: int = 1
    operators: int = 1  # the different ones among those of the steps
    controls: int = 0  # free unknowns, at all steps
    linear_pde: bool = True
    linear_quadratic: bool = True
    plain_state: bool = True  # one steady scalar field, with no constraint or controlled boundary
    plain_control: bool = True  # one steady field, whose cost is an integral
    thin_control: bool = False  # every control has fewer dimensions or steps than the state
    bounded_control: bool = False
    boxed_control: bool = False  # every entry has both bounds
    constant_controls: bool = False  # every control is a Constant
    bounded_state: bool = False  # a field of the state has bounds
    constraints: int = 0
    sensors: bool = False  # the objective reads the state at points
    left_to_homotopy: bool = False  # it ended the coarser mesh's run, or the one that is resumed
    forms: FormFacts = FormFacts()
    multigrid: str = "BoomerAMG"
    options: Mapping[str, str | None] = field(default_factory=dict)  # the user's, for PETSc
    linearised: Linearised | None = None

    def has_option(self, *beginnings: str) -> bool:
        """Whether the name of one of the user's options begins so. `ksp_view` chooses nothing."""
        names = (name for name in self.options if not name.startswith("ksp_view"))
        return any(name.startswith(beginnings) for name in names)
