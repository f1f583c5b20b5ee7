"""The estimate of the memory, and the limits that it is held against."""

import resource
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

import ocp_saddle as ocp
from ocp_saddle._api import memory
from ocp_saddle._base import memory as _memory
from ocp_saddle.geometry import unit_cube, unit_square


def statement(monkeypatch, state, unknowns, steps=1):
    """As if the mesh of `state` were so fine that state and control had these many unknowns."""
    monkeypatch.setattr(memory, "global_size", lambda space: unknowns)
    control = SimpleNamespace(is_constant=False, space=None)
    return SimpleNamespace(
        state=state,
        unknowns=SimpleNamespace(mesh=state.function_space.mesh, controls=[control]),
        control_steps=lambda index: steps,
        describe_steps=lambda: f"{steps} steps",
        steps=steps,
        pde_alone=False,
        time=steps,
        forms=SimpleNamespace(linear_pde=True),
    )


TAYLOR_HOOD = {"name": ["v", "p"], "degree": [2, 1], "vector": [True, False]}


@pytest.mark.parametrize(
    ("shape", "fields", "unknowns", "steps", "measured_gb"),
    [
        (unit_square, {}, 1_107_649, 1, 3.7),
        (unit_cube, {}, 1_030_301, 1, 5.9),
        (unit_cube, {"vector": True}, 526_848, 1, 3.7),
        (unit_square, TAYLOR_HOOD, 306_547, 1, 1.745),
        (unit_cube, TAYLOR_HOOD, 521_077, 1, 4.1),
        (unit_square, {}, 16_641, 200, 5.12),
    ],
)
def test_the_estimate_is_near_measured_peaks(
    monkeypatch, shape, fields, unknowns, steps, measured_gb
):
    stated = statement(monkeypatch, ocp.function(shape(1.0), **fields), unknowns, steps)
    assert memory.estimate_bytes(stated) / 1e9 == pytest.approx(measured_gb, rel=0.2)


def test_unknowns_beyond_the_index_range_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda comm: np.inf)
    state, steps = ocp.function(unit_square(1.0)), np.iinfo(PETSc.IntType).max // 3000
    memory.refuse_too_many_steps(statement(monkeypatch, state, 1000, steps))
    with pytest.raises(ocp.InputError, match="bit indices"):
        memory.refuse_too_many_steps(statement(monkeypatch, state, 1000, steps + 1))


@pytest.mark.parametrize(
    "job", [{"MEM_PER_NODE": "600"}, {"MEM_PER_CPU": "200", "CPUS_ON_NODE": "3"}]
)
def test_slurms_limit_counts(monkeypatch, job):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")  # all of the node
    assert _memory.available_memory(MPI.COMM_SELF) > 600 * 2**20
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert _memory.available_memory(MPI.COMM_SELF) == 600 * 2**20


def test_a_limit_on_the_address_space_counts():
    before = resource.getrlimit(resource.RLIMIT_AS)
    with open("/proc/self/status") as status:
        kb = {line.split(":")[0]: int(line.split()[1]) for line in status if line.startswith("Vm")}
    resource.setrlimit(resource.RLIMIT_AS, (1024 * kb["VmSize"] + 10**9, before[1]))
    try:
        available = _memory.available_memory(MPI.COMM_SELF)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    assert available == pytest.approx(1024 * kb["VmRSS"] + 10**9, rel=0.05)
