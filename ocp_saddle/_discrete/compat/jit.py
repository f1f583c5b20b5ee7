"""Form compilation that is quiet and survives being killed.

FFCx takes the generated C file as its lock, so a killed run makes every later one time out. Here
nothing is locked: a module is built in a folder of its own, which is then renamed into the cache.
"""

from __future__ import annotations

import inspect
import logging
import shutil
import sysconfig
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import ffcx.codegeneration.jit as ffcx_jit
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from .ffcx_faults import mend_ffcx, mesh_kept, replace_for_now

_ABANDONED_AFTER_SECONDS = 24 * 3600  # an older build folder is taken for that of a killed run
_ffcx_lookup = ffcx_jit.get_cached_module


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile a form, or load it from the cache. Collective."""
    with safe_compilation(), mesh_kept(form):
        return fem.form(form)


def compile_expression(expression: Any, points: np.ndarray, comm: MPI.Comm) -> fem.Expression:
    """Compile an expression at points of the reference cell, or load it. Collective."""
    takes_comm = "comm" in inspect.signature(fem.Expression.__init__).parameters
    with safe_compilation():
        return fem.Expression(expression, points, **({"comm": comm} if takes_comm else {}))


@contextmanager
def safe_compilation() -> Iterator[None]:
    """Cover all that DOLFINx compiles in the body: before 0.9 that includes function spaces."""
    with ExitStack() as stack:
        if ffcx_jit.get_cached_module is not _lookup:
            replace_for_now(stack, ffcx_jit, "get_cached_module", _lookup)
            for name in ("compile_forms", "compile_expressions", "compile_elements"):
                if hasattr(ffcx_jit, name):
                    replace_for_now(stack, ffcx_jit, name, _in_own_folder(getattr(ffcx_jit, name)))
            mend_ffcx(stack)
        yield


def _lookup(module: str, names: list[str], scratch: Path, timeout: int) -> Any:
    """Load a finished module. Otherwise FFCx finds `scratch` empty, and compiles there."""
    finished = Path(scratch).parent / module
    if (finished / f"{module}.c.cached").exists():
        return _ffcx_lookup(module, names, finished, timeout)
    _remove_abandoned(finished.parent)
    return _ffcx_lookup(module, names, scratch, timeout)


def _in_own_folder(compile_objects: Callable[..., Any]) -> Callable[..., Any]:
    def compile_and_publish(*args: Any, cache_dir: Path | None = None, **options: Any) -> Any:
        if cache_dir is None:
            cache_dir = Path.home() / ".cache" / "fenics"
        cache = Path(cache_dir).absolute() / f"ocp-saddle-{sysconfig.get_config_var('SOABI')}"
        scratch = cache / f"building-{uuid.uuid4().hex}"
        try:
            with _quiet_compiler():
                compiled = compile_objects(*args, cache_dir=scratch, **options)
            _publish(scratch)
            return compiled
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    return compile_and_publish


def _publish(scratch: Path) -> None:
    for marker in list(scratch.glob("*.c.cached")):
        finished = scratch.with_name(marker.name.removesuffix(".c.cached"))
        if finished.exists() and not (finished / marker.name).exists():
            shutil.rmtree(finished, ignore_errors=True)  # emptied by a cache cleaner
        with suppress(OSError):  # another run was first
            scratch.rename(finished)


def _remove_abandoned(cache: Path) -> None:
    for folder in cache.glob("building-*"):
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                shutil.rmtree(folder)


@contextmanager
def _quiet_compiler() -> Iterator[None]:
    """setuptools logs each compiler call, and reconfigures the root logger to show it."""
    root = logging.getLogger()
    level, handlers, disabled = root.level, root.handlers[:], root.manager.disable
    logging.disable(max(disabled, logging.INFO))
    try:
        yield
    finally:
        logging.disable(disabled)
        root.setLevel(level)
        root.handlers = handlers
