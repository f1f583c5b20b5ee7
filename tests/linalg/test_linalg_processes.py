"""The linear algebra in other processes: on two ranks, and without DOLFINx."""

import re
from pathlib import Path

from dense_reference import rerun_on_two_ranks

TESTS = Path(__file__).parent


def test_rerun_on_two_ranks(mpirun):
    names = ("inverses", "levels", "preconditioners", "options", "failures")
    rerun_on_two_ranks(mpirun, *(TESTS / f"test_linalg_{name}.py" for name in names))


def test_the_manuals_example_runs_without_dolfinx(mpirun):
    manual = (TESTS.parents[1] / "docs" / "linalg.md").read_text()
    example, printed = re.search(r"```python\n(.*?)```.*?```text\n(.*?)```", manual, re.S).groups()
    absent = "import sys; sys.modules.update(dolfinx=None, ufl=None, basix=None, gmsh=None)\n"
    done = mpirun(1, "-c", absent + example)
    assert done.returncode == 0, done.stderr
    assert done.stdout == printed
