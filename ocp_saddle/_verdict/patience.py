"""Ends a run whose steps no longer improve on a measured point."""

from typing import Generic

import numpy as np

from .certificate import C, Certificate, Finding

_IDLE_STEPS = 2  # that fail to halve a measured error, before it is taken as final


class Patience(Generic[C]):
    def __init__(self, certificate: Certificate) -> None:
        self._certificate = certificate
        self._best: Finding[C] | None = None
        self._idle_steps = 0

    def after(self, finding: Finding[C] | None) -> Finding[C] | None:
        """This step's finding, or the best earlier one once steps have stopped gaining."""
        if finding is not None and finding.converged:
            self._best = None
            return finding
        last_word = finding and self._certificate.as_last_word(finding)
        if last_word is not None:
            gain = self._best.accuracy.worst / last_word.accuracy.worst if self._best else np.inf
            if gain > 1:
                self._best = last_word
            if gain > 2:
                self._idle_steps = 0
                return finding
        self._idle_steps += 1
        if self._best is None or self._idle_steps < _IDLE_STEPS:
            return finding
        best, self._best = self._best, None
        return best
