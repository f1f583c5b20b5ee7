"""Run one of this folder's programs in a process of its own, and take its answer."""

import importlib.util
import os
import pickle
import site
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from ocp_saddle._base.errors import InputError

# A library that was built with MPI must not take the child for a rank of this job.
_LAUNCHER_VARIABLES = ("OMPI_", "PMI_", "PMIX_")


def ask(library: str, *arguments: str) -> Any:
    """What `LIBRARY_program.py OUTPUT ARGUMENT...` pickles into OUTPUT."""
    program = Path(__file__).with_name(f"{library}_program.py")
    with tempfile.TemporaryDirectory(prefix="ocp-saddle-") as folder:
        output = Path(folder, "answer")
        child = subprocess.run(
            [sys.executable, program, output, *arguments],
            env=_environment(library),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            check=False,
        )
        if child.returncode or not output.exists():
            raise InputError(f"{library} {_cause_of_death(child)}")
        with output.open("rb") as file:
            return pickle.load(file)


def _environment(library: str) -> dict[str, str]:
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
    module = importlib.util.find_spec(library)
    if module and module.origin:
        folder = str(Path(module.origin).parents[1 if module.submodule_search_locations else 0])
        if folder not in site.getsitepackages():  # put on sys.path by hand, as gmsh's own kit is
            folders = filter(None, [environment.get("PYTHONPATH"), folder])
            environment["PYTHONPATH"] = os.pathsep.join(folders)
    return environment


def _cause_of_death(child: "subprocess.CompletedProcess[bytes]") -> str:
    if child.returncode < 0:
        return f"crashed or ran out of memory (signal {-child.returncode})"
    lines = child.stderr.decode(errors="replace").strip().splitlines()
    return f"does not run: {lines[-1]}" if lines else "exited before it gave a mesh"
