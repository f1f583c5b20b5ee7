"""Checkpoints and transfers of vector and mixed fields, of many steps and of plain numbers."""

import sys
import tracemalloc
from pathlib import Path

import made_up
import numpy as np
import pytest
from dolfinx.fem import Function

from ocp_saddle import InputError, geometry
from ocp_saddle._discrete.compat.fem import system_space
from ocp_saddle._discrete.spaces import pieces as spaces
from ocp_saddle._discrete.spaces.stored import Stored
from ocp_saddle._io import checkpoint
from ocp_saddle._io.checkpoint import layout
from ocp_saddle.geometry._domain import prolong

FORMAT_2 = Path(__file__).parents[1] / "data" / "checkpoint-format-2.npz"
SCALARS, FINGERPRINT = {"lambda": 0.1, "level": 2}, {"objective": 1 / 3}


def series(space, steps, factor=1.0):
    row = made_up.system_field(space, made_up.quadratic, factor).x.array[: spaces.owned_size(space)]
    return Stored(space, np.outer(1.0 + np.arange(steps), row))


def unknowns(mesh, steps=3):
    flow = made_up.nested_space(mesh)
    return {
        "state": series(flow, steps),
        "adjoint": series(flow, steps, -1.0),
        "force": series(system_space(mesh, [(0, 2)]), 1),
        "powers": Stored(None, np.arange(2.0 * steps).reshape(steps, 2)),
    }


def blank(fields):
    return {name: Stored(f.space, np.full(f.values.shape, np.nan)) for name, f in fields.items()}


def check_load(path, mesh):
    expected = unknowns(mesh)
    fields = blank(expected)
    assert checkpoint.load(path, fields, FINGERPRINT, mesh) == SCALARS
    for name, field in fields.items():
        np.testing.assert_allclose(field.values, expected[name].values, rtol=1e-13)


def check_transfer(mesh):
    coarse = geometry.Domain(mesh)
    fine = coarse.refine()
    for make, formula in [
        (made_up.nested_space, made_up.linear),
        (lambda mesh: system_space(mesh, [(2, 2)]), made_up.quadratic),
        (lambda mesh: system_space(mesh, [(3, 2), (2, 1)]), made_up.quadratic),
        (lambda mesh: system_space(mesh, [(0, 2)]), lambda x: 1.0 + (x[0] < 0.5)),
    ]:
        source, exact = (made_up.system_field(make(d.mesh), formula) for d in (coarse, fine))
        target = Function(exact.function_space)
        prolong(fine, source, target)
        np.testing.assert_allclose(target.x.array, exact.x.array, rtol=1e-12)
    with pytest.raises(InputError, match="differ in fields or components"):
        prolong(fine, source, Function(made_up.space(fine.mesh, "DG0")))


def check_pieces(mesh):
    space = made_up.nested_space(mesh)
    assert [part.path for part in spaces.fields(space)] == [(0, 0), (0, 1), (1,)]
    for parts in (spaces.fields(space), spaces.components(space)):
        own = np.sort(np.concatenate([part.own for part in parts]))
        np.testing.assert_array_equal(own, np.arange(spaces.owned_size(space)))


def on_several_ranks(folder):
    layout._BLOCK_SIZE = 20
    check_load(FORMAT_2, made_up.box("triangle", 2))
    for cells in (1, 4):  # the first leaves a rank without cells
        mesh = made_up.box("triangle", cells)
        checkpoint.save(folder / f"{cells}.npz", unknowns(mesh), SCALARS, FINGERPRINT, mesh)
        check_load(folder / f"{cells}.npz", mesh)
        check_pieces(mesh)
    check_transfer(mesh)


@pytest.fixture(scope="module")
def mesh():
    return made_up.box("triangle", 2)


def test_systems_are_transferred_exactly(mesh):
    check_pieces(mesh)
    check_transfer(mesh)


def test_format_2_still_opens(mesh):
    check_load(FORMAT_2, mesh)


def test_systems_move_between_one_rank_and_three(tmp_path, mpirun):
    run = mpirun(3, __file__, tmp_path)
    assert run.returncode == 0, run.stderr
    for cells in (1, 4):
        check_load(tmp_path / f"{cells}.npz", made_up.box("triangle", cells))


def test_other_unknowns_are_refused_by_name(mesh):
    ours = unknowns(mesh)
    scalar, numbers = series(made_up.space(mesh, "DG0"), 1), Stored(None, np.ones((3, 1)))
    for fields, fingerprint, cause in [
        (unknowns(mesh, 4), FINGERPRINT, r"number of steps \(its state has 3, not 4"),
        (ours | {"force": scalar}, FINGERPRINT, r"force is DG 0 \(2 components\) .* not DG 0 with"),
        (ours | {"powers": numbers}, FINGERPRINT, "powers is 2 numbers, not 1 number"),
        (ours | {"prices": numbers}, FINGERPRINT, "it has no prices"),
        ({"state": ours["state"]}, FINGERPRINT, "it also has adjoint, force, powers"),
        (ours, {"objective": 0.5}, "in objective"),
    ]:
        untouched = blank(fields)
        with pytest.raises(InputError, match=cause):
            checkpoint.load(FORMAT_2, untouched, fingerprint, mesh)
        assert all(np.isnan(field.values).all() for field in untouched.values())


def test_many_steps_are_not_copied(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "_BLOCK_SIZE", 1 << 14)
    mesh = made_up.box("triangle", 40)
    saved = {"state": series(made_up.space(mesh, "P1"), 1000)}
    loaded = blank(saved)
    tracemalloc.start()
    checkpoint.save(tmp_path / "c", saved, {}, {}, mesh)
    checkpoint.load(tmp_path / "c", loaded, {}, mesh)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < saved["state"].values.nbytes / 4
    np.testing.assert_array_equal(loaded["state"].values, saved["state"].values)


if __name__ == "__main__":
    made_up.run_or_abort(on_several_ranks, Path(sys.argv[1]))
