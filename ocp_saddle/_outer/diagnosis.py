from typing import NamedTuple
from .._errors import ConvergenceError
class Verdict(NamedTuple):
    error: type[ConvergenceError]
    reason: str
