"""Samples a result on all ranks, into the views that rank 0 draws."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ...solution import Snapshot, Solution
from .bounds import extremes
from .pieces import boundary_sampler, interval_sampler, skin_sampler
from .pixels import PIXELS, Raster
from .subjects import ACTIVE, DEVIATION, LOWER, VALUE, Subject, subjects
from .view import View


def views(result: Solution, steps: Sequence[int] = (), pixels: int = PIXELS) -> list[View]:
    """The state's fields, then the controls. What varies has a frame for each of `steps`."""
    found = subjects(result)
    plain = _is_plain(result)
    surveys = [_Survey(result, subject) for subject in found]
    varying = [survey for survey in surveys if survey.varies]
    for n, snapshot in _snapshots(result):
        for survey in varying:
            if n >= survey.subject.first_step:
                survey.widen(survey.subject.read(snapshot))
    for survey in surveys:
        survey.locate(pixels if survey.varies else PIXELS, square=not plain)
        if not survey.varies:
            survey.record(survey.envelope, 1)
    for n, snapshot in _snapshots(result):
        for survey in varying:
            if n < (first := survey.subject.first_step):
                survey.skip()
            else:
                count = sum(max(step, first) == n for step in steps)
                survey.record(survey.subject.read(snapshot), count, bounded=n > 0)
    names = [subject.name for subject in found]
    if plain and names[0] == names[1]:  # DOLFINx gives all Functions the same name by default
        names = ["state", "control", "control" + DEVIATION][: len(names)]
    sensors = result.description.sensors
    return [survey.view(name, plain, sensors) for survey, name in zip(surveys, names, strict=True)]


def _is_plain(result: Solution) -> bool:
    spaces = [getattr(f, "function_space", None) for f in (result.state, result.control)]
    is_solved = result.times is None and not result.is_simulation
    return is_solved and all(s is not None and not s.num_sub_spaces for s in spaces)


def _snapshots(result: Solution) -> Iterator[tuple[int, Snapshot]]:
    """One at a time: all together would take as much memory as the solve."""
    return ((n, result.at(n)) for n in range(0 if result.times is None else len(result.times)))


class _Survey:
    """One subject, seen at all steps: first to choose where to sample it, then to sample it."""

    def __init__(self, result: Solution, subject: Subject) -> None:
        self.subject, self._comm = subject, result.state.function_space.mesh.comm
        self.varies = result.times is not None and not subject.steady
        self.envelope = subject.read(result)  # not zero, or finite, where that holds at any step
        self._sample: Callable[[np.ndarray], Any] = np.copy
        self._on_boundary = False
        self._frames: list[Any] = []
        self._extremes: list[np.ndarray] = []
        self._errors = None
        if result.deviations is not None and subject.control is not None and not subject.field:
            self._errors = np.ravel(result.deviations[subject.control].value)

    def widen(self, nodal: np.ndarray) -> None:
        nodal[..., LOWER:][np.isinf(nodal[..., LOWER:])] = np.nan
        self.envelope[..., LOWER:][np.isinf(self.envelope[..., LOWER:])] = np.nan
        self.envelope = np.fmax(np.abs(self.envelope), np.abs(nodal))

    def locate(self, pixels: int, square: bool) -> None:
        subject, field = self.subject, self.subject.field
        if field is None:
            return
        dimension = field.mesh.topology.dim
        if subject.control is not None and (
            sampler := boundary_sampler(field, self.envelope, whole_groups=subject.sparse)
        ):
            self._sample, self._on_boundary = sampler, True
        elif dimension == 1:
            self._sample = interval_sampler(field)
        elif dimension == 3 and subject.kind == "displacement":
            self._sample = skin_sampler(field)
        else:
            self._sample = Raster(field, self.envelope, pixels, square=square)

    def skip(self) -> None:
        self._extremes.append(np.full((*self.envelope.shape[1:], 2), np.nan))

    def record(self, nodal: np.ndarray, frames: int, bounded: bool = True) -> None:
        if frames:
            self._frames += [self._sample(nodal)] * frames
        subject = self.subject
        own = nodal[: subject.field.owned if subject.field else 1].copy()
        if subject.field and subject.control is not None and not subject.sparse:
            # The zeros where a control does not act are none of its values.
            own[~self.envelope[: len(own), :, :LOWER].any(axis=(1, 2)), :, VALUE] = np.nan
        if not bounded:
            own[..., ACTIVE:] = np.nan
        self._extremes.append(extremes(self._comm, own))

    def view(self, name: str, plain: bool, sensors: np.ndarray | None) -> View:
        subject = self.subject
        return View(
            name=name,
            kind=subject.kind,
            frames=self._frames,
            extremes=np.array(self._extremes),
            plain=plain,
            is_state=subject.control is None,
            on_boundary=self._on_boundary,
            sparse=subject.sparse,
            errors=self._errors,
            sensors=sensors
            if subject.control is None and sensors is not None and len(sensors)
            else None,
        )
