"""This folder's tests on two ranks, in one launch. The homotopy is slow there, so few use it."""

from pathlib import Path

from dense_reference import rerun_on_two_ranks

AGREE = "test_both_methods.py::test_both_methods_find_the_same_point_and_multipliers"
TESTS = [
    "test_reduced_problem.py",
    f"{AGREE}[a prior and sensors]",
    f"{AGREE}[constraints]",
    f"{AGREE}[a constant on its bound]",
    "test_runs.py::test_a_resumed_layout_remembers_its_fall",
    "test_runs.py::test_a_signal_within_a_step_leaves_a_checkpoint",
]


def test_rerun_on_two_ranks(mpirun):
    rerun_on_two_ranks(mpirun, *(f"{Path(__file__).parent}/{name}" for name in TESTS))
