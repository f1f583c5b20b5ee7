"""Differences between DOLFINx releases, detected by feature where they show as one.

Importing this package refuses the releases that it does not cover.
"""

from .measures import let_bare_measures_mix
from .release import RELEASE, refuse_unsupported_dolfinx

refuse_unsupported_dolfinx()
if (0, 9) <= RELEASE < (0, 11):
    let_bare_measures_mix()
