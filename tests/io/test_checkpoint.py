import json
import os
import stat
import sys
import zipfile
from pathlib import Path

import made_up
import numpy as np
import pytest
from mpi4py import MPI

from ocp_saddle import InputError, geometry
from ocp_saddle._discrete.compat.fem import is_continuous
from ocp_saddle._discrete.compat.mesh import cell_dofs
from ocp_saddle._discrete.spaces.stored import Stored
from ocp_saddle._discrete.spaces.values import owned
from ocp_saddle._io import checkpoint as _checkpoint
from ocp_saddle._io.checkpoint import archive

DATA = Path(__file__).parents[1] / "data"
ELEMENTS = ("P1", "P2", "DG0", "DG1")
SCALARS = {"lambda": 0.1, "level": 2, "bound": float("inf")}
FINGERPRINT = {"objective": 1 / 3, "upper": float("inf")}


def fields_on(mesh, *, filled, elements=ELEMENTS):
    fields = {name: made_up.field(made_up.space(mesh, name)) for name in elements}
    for field in fields.values():
        field.x.array[:] = expected(field) if filled else np.nan
    return fields


def expected(field):
    """Discontinuous fields jump, so that unknowns at one point cannot be swapped unnoticed."""
    space = field.function_space
    values = made_up.quadratic(space.tabulate_dof_coordinates().T)
    if not is_continuous(space):
        dofs = cell_dofs(space)
        values[dofs] += values[dofs].mean(axis=1, keepdims=True)
    return values


def assert_filled(fields):
    for field in fields.values():
        np.testing.assert_allclose(field.x.array, expected(field), rtol=0, atol=1e-13)


def stored(fields):
    return {name: Stored(f.function_space, owned(f)[None]) for name, f in fields.items()}


def mesh_of(fields):
    return next(iter(fields.values())).function_space.mesh


def save(path, fields, scalars, fingerprint):
    _checkpoint.save(path, stored(fields), scalars, fingerprint, mesh_of(fields))


def load(path, fields, fingerprint):
    scalars = _checkpoint.load(path, stored(fields), fingerprint, mesh_of(fields))
    for field in fields.values():
        field.x.scatter_forward()
    return scalars


def meshes():
    yield from ((shape, made_up.box(shape)) for shape in made_up.SHAPES)
    yield "refined", geometry.unit_disc(0.5).refine().refine().mesh
    yield "two-cells", made_up.box("triangle", 1)


def save_all(folder):
    for name, mesh in meshes():
        save(folder / name, fields_on(mesh, filled=True), SCALARS, FINGERPRINT)


def load_all(folder):
    for name, mesh in meshes():
        fields = fields_on(mesh, filled=False)
        assert load(folder / name, fields, FINGERPRINT) == SCALARS
        assert_filled(fields)


def on_several_ranks(folder):
    load_all(folder / "serial")
    fields = fields_on(made_up.box("triangle"), filled=False, elements=("P1", "DG0"))
    load(DATA / "checkpoint-format-1.npz", fields, FINGERPRINT)
    assert_filled(fields)
    save_all(folder / "parallel")
    fields = fields_on(made_up.box("triangle"), filled=True)
    with pytest.raises(InputError, match="no such checkpoint"):
        load(folder / "missing", fields, FINGERPRINT)
    archive.write = fail_midway
    with pytest.raises(InputError, match="disk full"):
        save(folder / "parallel" / "triangle", fields, SCALARS, FINGERPRINT)


def fail_midway(path, manifest, blocks, write=archive.write):
    def some_blocks():
        yield next(blocks)
        raise OSError("disk full")

    write(path, manifest, some_blocks())


@pytest.fixture(scope="module")
def mesh():
    return made_up.box("triangle")


@pytest.fixture
def path(tmp_path, mesh):
    save(tmp_path / "run.npz", fields_on(mesh, filled=True), SCALARS, FINGERPRINT)
    return tmp_path / "run.npz"


def assert_refused(path, fields, cause, fingerprint=FINGERPRINT):
    before = path.read_bytes()
    with pytest.raises(InputError, match=cause) as refusal:
        load(path, fields, fingerprint)
    assert str(path) in str(refusal.value)
    assert path.read_bytes() == before
    assert all(np.isnan(field.x.array).all() for field in fields.values())


def test_moves_between_one_rank_and_three(tmp_path, mpirun):
    save_all(tmp_path / "serial")
    run = mpirun(3, __file__, tmp_path)
    assert run.returncode == 0, run.stderr
    load_all(tmp_path / "parallel")
    assert not list(tmp_path.rglob("*partial"))


def test_scalars_need_no_mesh(path):
    assert _checkpoint.read_scalars(path, MPI.COMM_WORLD) == SCALARS


def test_format_1_still_opens(mesh):
    fields = fields_on(mesh, filled=False, elements=("P1", "DG0"))
    assert load(DATA / "checkpoint-format-1.npz", fields, FINGERPRINT) == SCALARS
    assert_filled(fields)


def test_a_changed_byte_is_noticed_anywhere(tmp_path):
    sound = (DATA / "checkpoint-format-1.npz").read_bytes()
    for position in range(0, len(sound), 5):
        damaged = bytearray(sound)
        damaged[position] ^= 0x10
        (tmp_path / "c").write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            _checkpoint.read_scalars(tmp_path / "c", MPI.COMM_WORLD)


@pytest.mark.parametrize("kept", [0, 0.5, 0.999])
def test_cut_off_file_is_refused(path, mesh, kept):
    os.truncate(path, int(kept * path.stat().st_size))
    assert_refused(path, fields_on(mesh, filled=False), "damaged")


def test_newer_format_is_refused(path, mesh):
    with zipfile.ZipFile(path, "w") as newer:
        newer.writestr("ocp-saddle-checkpoint.json", json.dumps({"format_version": 3}))
    assert_refused(path, fields_on(mesh, filled=False), "format 3 is newer")


def test_other_mesh_is_refused(path):
    assert_refused(path, fields_on(made_up.box("triangle", 4), filled=False), "another mesh")
    moved = made_up.box("triangle")
    moved.geometry.x[5, 0] += 1e-6
    assert_refused(path, fields_on(moved, filled=False), "another mesh", {"objective": 0.4})


def test_other_space_is_refused(path, mesh):
    fields = fields_on(mesh, filled=False)
    assert_refused(path, {"P1": fields["P2"]}, "P1 is Lagrange 1 .* not Lagrange 2")
    assert_refused(path, {"slack": fields["P1"]}, "has no slack")


def test_fingerprint_may_differ_by_rounding_only(path, mesh):
    fields = fields_on(mesh, filled=False)
    other = FINGERPRINT | {"objective": (1 + 1e-8) / 3}
    assert_refused(path, fields, r"another problem \(in objective\)", other)
    assert_refused(path, fields, "another problem", FINGERPRINT | {"lower": 0.0})
    load(path, fields, FINGERPRINT | {"objective": (1 + 1e-10) / 3})
    assert_filled(fields)


def test_users_archive_is_not_overwritten(tmp_path, mesh):
    np.savez(tmp_path / "mine.npz", x=np.arange(3))
    before = (tmp_path / "mine.npz").read_bytes()
    with pytest.raises(InputError, match="not written by ocp-saddle"):
        save(tmp_path / "mine.npz", fields_on(mesh, filled=True), {}, {})
    assert (tmp_path / "mine.npz").read_bytes() == before


if __name__ == "__main__":
    made_up.run_or_abort(on_several_ranks, Path(sys.argv[1]))


def test_symbolic_link_is_followed(tmp_path, mesh):
    link, target = tmp_path / "link.npz", tmp_path / "scratch" / "real.npz"
    link.symlink_to(Path("scratch", "real.npz"))
    for level in (1, 2):  # the link dangles at first
        save(link, fields_on(mesh, filled=True), {"level": level}, FINGERPRINT)
        assert link.is_symlink()
        assert _checkpoint.read_scalars(target, mesh.comm) == {"level": level}
    assert os.listdir(target.parent) == ["real.npz"]


@pytest.mark.parametrize("target", ["mine.txt", "link.npz"])
def test_link_to_a_users_file_or_to_itself_is_refused(tmp_path, mesh, target):
    (tmp_path / "mine.txt").write_text("mine")
    (tmp_path / "link.npz").symlink_to(target)
    with pytest.raises(InputError, match="not written by ocp-saddle"):
        save(tmp_path / "link.npz", fields_on(mesh, filled=True), {}, FINGERPRINT)
    assert (tmp_path / "mine.txt").read_text() == "mine"


def test_folders_are_synced_after_the_rename(tmp_path, mesh, monkeypatch):
    path, synced = tmp_path / "new" / "saved.npz", []

    def record(descriptor):
        status = os.fstat(descriptor)
        synced.append((status.st_ino if stat.S_ISDIR(status.st_mode) else "file", path.exists()))

    monkeypatch.setattr(os, "fsync", record)
    save(path, fields_on(mesh, filled=True), SCALARS, FINGERPRINT)
    folders = [(folder.stat().st_ino, True) for folder in (path.parent, tmp_path)]
    assert synced == [("file", False), *folders]
