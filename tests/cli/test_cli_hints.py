"""A command that is nearly right is told what would be."""

import pytest
from test_cli import assert_one_line, here, in_empty_folder  # noqa: F401


@pytest.mark.parametrize(
    ("command", "hint"),
    [
        ("poisson --alpha 1e-4", "--set alpha=1e-4)"),
        ("--alpha 1e-4 poisson", "--set alpha=1e-4)"),
        ("poisson --alpha=1e-4", "--set alpha=1e-4)"),
        ("poisson alpha=1e-4", "--set alpha=1e-4)"),
        ("poisson -alpha 1e-4", "--set alpha=1e-4)"),
        ("poisson --lower-bound -1e-3", "--set lower_bound=-1e-3)"),
        ("poisson --alpha --quiet", "--set alpha=VALUE)"),
        ("poisson --max_outer 3", "did you mean --max-outer?"),
        ("poisson extra", "see ocp-saddle solve --help"),
        ("mine", "did you mean mine.py?"),
        ("yours", "as in yours.py"),
        ("poisson.py", "did you mean the built-in poisson?"),
        ("poisson --mesh plate", "did you mean plate.msh?"),
        ("poisson --facets mf.xdmf", "mf.xdmf needs its mesh: add --mesh FILE"),
    ],
)
def test_hint(here, tmp_path, command, hint):  # noqa: F811
    for name in ("mine.py", "plate.msh"):
        (tmp_path / name).touch()
    assert_one_line(here(*command.split()), hint)
