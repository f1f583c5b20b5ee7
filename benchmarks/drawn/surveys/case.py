"""A survey, as trust.py takes it."""

from typing import Any

from ..fits.case import FitCase
from .kinds import choose
from .problems import Survey
from .stated import Stated, worth


class SurveyCase(FitCase):
    def __init__(self, seed: int) -> None:
        survey = Survey(seed)
        self._adopt(survey, worth(survey))
        # A weak prior leaves the values less certain than the objective.
        self.has_unique_values = not survey.structure.has_prior

    @staticmethod
    def words(seed: int) -> list[str]:
        return choose(seed).words()

    def problem(self) -> Any:
        self._stated = Stated(self.fit)
        return self._stated.problem()
