"""Which family each seed belongs to, and the named sets of seeds."""

from .case import Case
from .composed.case import ComposedCase
from .fits.case import FitCase
from .scalar.case import ScalarCase
from .surveys.case import SurveyCase

FAMILIES: list[tuple[str, type[Case]]] = [  # each has a thousand seeds
    ("scalar", ScalarCase),
    ("systems", ComposedCase),
    ("time", ComposedCase),
    ("terms", ComposedCase),
    ("fits", FitCase),
    ("surveys", SurveyCase),
]
SETS = {
    "development": ["0-299", "1000-1039", "2000-2079", "3000-3039", "4000-4039", "5000-5059"],
    # Kept for a release's figures. A seed that has served to mend the solver is no longer unseen.
    "unseen": ["300-419", "1040-1079", "2080-2119", "3040-3079", "4040-4099", "5060-5099"],
}


def family(seed: int) -> tuple[str, type[Case]]:
    return FAMILIES[seed // 1000]


def seeds(text: str) -> list[int]:
    """From one seed, a range such as 0-29, or the name of a set."""
    if text in SETS:
        return [seed for span in SETS[text] for seed in seeds(span)]
    first, _, last = text.partition("-")
    found = list(range(int(first), int(last or first) + 1))
    if not found or found[-1] >= 1000 * len(FAMILIES):
        raise ValueError(text)
    return found
