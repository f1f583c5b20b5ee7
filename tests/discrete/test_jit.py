import signal

import pytest

INTEGRATE = """
import os, sys, ocp_saddle, cffi, dolfinx, ufl
from mpi4py import MPI
from ocp_saddle._discrete.compat.jit import compile_form

if sys.argv[1] == "die":
    cffi.FFI.compile = lambda *args, **options: os.kill(os.getpid(), 9)
if sys.argv[1] == "cached":
    cffi.FFI.compile = None
mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 2)
print(dolfinx.fem.assemble_scalar(compile_form(ufl.SpatialCoordinate(mesh)[0] * ufl.dx)))
"""


def test_killed_and_concurrent_compilations_do_no_harm(tmp_path, monkeypatch, mpirun, mpistart):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert mpirun(1, "-c", INTEGRATE, "die").returncode == -signal.SIGKILL
    assert list(tmp_path.rglob("*.c"))  # FFCx's lock is left behind
    for process in [mpistart(1, "-c", INTEGRATE, "compile") for _ in range(2)]:
        stdout, stderr = process.communicate(timeout=120)
        assert (float(stdout), stderr) == (pytest.approx(0.5), "")
    assert float(mpirun(1, "-c", INTEGRATE, "cached").stdout) == pytest.approx(0.5)


REFINE = """
import cffi, ocp_saddle as ocp
from ocp_saddle.forms import state_constraints

def build(domain):
    problem = state_constraints.build(domain)
    domain.refine()
    cffi.FFI.compile = None  # the next mesh needs no compiler
    return problem

ocp.solve_refined(build, ocp.geometry.unit_disc(0.5), 1).save("out")
"""


def test_a_first_run_is_quiet_takes_no_lock_and_compiles_once(tmp_path, monkeypatch, mpirun):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    done = mpirun(1, "-c", REFINE, cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert not list((tmp_path / "fenics").glob("*.c"))
