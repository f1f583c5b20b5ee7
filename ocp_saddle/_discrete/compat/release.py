"""Which release of DOLFINx this is, and which releases work."""

import re

import dolfinx

from ..._base.errors import InputError

RELEASE = tuple(int(number) for number in re.findall(r"\d+", dolfinx.__version__)[:2])


def refuse_unsupported_dolfinx() -> None:
    if not (RELEASE == (0, 5) or RELEASE >= (0, 9)):
        raise InputError(
            f"DOLFINx {dolfinx.__version__} is not supported: "
            "ocp-saddle works with 0.5, and with 0.9 or later"
        )
