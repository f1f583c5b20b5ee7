"""The coarsest rows of each published table, and the command that prints them."""

import json

import pytest
from matplotlib.image import imread

from benchmarks import paper
from benchmarks.reproduction import double, quadruple, random_systems, tables


def assert_as_published(rows, count):
    """Fewer iterations than published are fine, and P_k wins wherever it does in the paper."""
    assert len(rows) == count
    assert [row for row in rows if row["iterations"] > 1.15 * row["published"] + 3] == []
    for diagonal, pk in zip(rows[::2], rows[1::2], strict=True):
        assert (diagonal["preconditioner"], pk["preconditioner"]) == ("diagonal", "pk")
        if pk["published"] < diagonal["published"]:
            assert pk["iterations"] < diagonal["iterations"], pk


def test_double_from_another_directory_as_json(mpirun, tmp_path):
    done = mpirun(1, paper.__file__, "double", "--max-level", 4, "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    rows = json.loads(done.stdout)
    assert_as_published(rows, 10)
    assert {(row["level"], row["k"], row["unknowns"]) for row in rows} == {(4, 2, 867)}
    assert all(row["seconds"] > 0 for row in rows)
    assert all(row["control_error"] < 1e-6 for row in rows if row["alpha"] == 1)
    assert all(1e-3 < row["control_error"] < 0.1 for row in rows if row["alpha"] == 1e-4)
    assert "[10/10]" in done.stderr


def test_chebyshev():
    rows = list(double.chebyshev_sweep([4]))
    assert_as_published(rows, 16)
    pk = {row["chebyshev_steps"]: row["iterations"] for row in rows[1::2]}
    assert pk[1] > pk[2] > pk[5] >= pk[20]


def test_one_cycle_takes_more_iterations_than_two_or_a_factorisation(capsys):
    def total(*options):
        paper.main(["double", "--max-level", "4", "--json", *options])
        return sum(row["iterations"] for row in json.loads(capsys.readouterr().out))

    assert total("--cycles", "1") > max(total(), total("--exact"))


def test_quadruple():
    rows = list(quadruple.parameter_sweep([5]))
    assert_as_published(rows, 12)
    assert [row["unknowns"] for row in rows] == pytest.approx([9852] * 12, rel=0.01)


def test_outer():
    for row in quadruple.outer_steps([4, 5]):
        assert row["lambda"] == 1e-10
        assert abs(row["iterations"] - row["published"]) <= tables.margin(row)
        assert row["objective"] == pytest.approx(0.0657776, rel=1e-3)


def test_random():
    rows = list(random_systems.mean_iterations([1, 2, 5], samples=1))
    assert_as_published(rows, 6)
    for row in rows:
        assert row["iterations"] == pytest.approx(row["published"], rel=0.1)


@pytest.mark.parametrize(("name", "count"), [("bounds", 3), ("spectra", 8)])
def test_figures(tmp_path, capsys, name, count):
    paper.main([name, "--samples", "1", "--figures", str(tmp_path / "new"), "--json"])
    assert len(json.loads(capsys.readouterr().out)) == count
    picture = imread(tmp_path / "new" / f"{name}.png")
    assert (picture[..., 2] - picture[..., 0] > 0.3).sum() > 100  # the blue dots of P_D


def test_a_table_sets_published_counts_beside_measured_ones_and_marks_outliers():
    case = {"level": 4, "unknowns": 1867, "published": 20}
    rows = [
        case | {"preconditioner": name, "alpha": alpha, "iterations": iterations}
        for name in ("diagonal", "pk")
        for alpha, iterations in ((1.0, 26), (0.1, 27), (0.01, 13))
    ]
    lines = [" ".join(line.split()) for line in tables.sweep_tables(rows).splitlines()]
    assert lines.count("| h (unknowns) | alpha 1 | alpha 0.1 | alpha 0.01 |") == 2
    assert lines.count("| 2^-4 (1,867) | 26 (20) | 27 (20) ! | 13 (20) ! |") == 2
    assert "15% + 3" in tables.legend(rows)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["triple"], "invalid choice"),
        (["quadruple", "--max-level", "4"], "at least 5"),
        (["random", "--samples", "0"], "at least 1"),
        (["outer", "--exact"], "no multigrid"),
        (["bounds", "--figures", __file__], "cannot make the folder"),
    ],
)
def test_bad_arguments_are_refused(capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        paper.main(arguments)
    assert message in capsys.readouterr().err
