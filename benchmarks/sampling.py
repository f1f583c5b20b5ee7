"""Says in which library the processor's time goes, by sampling the program counter (glibc only).

Python's profilers cannot: MINRES calls back into Python, and that calls PETSc again.
"""

import ctypes
import os
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

_PAGE = 4096
_GROUPS = {
    "Python and NumPy": ("numpy/", "numpy.libs", "scipy", "libpython", "lib-dynload"),
    "hypre": ("hypre",),
    "DOLFINx": ("libdolfinx", "dolfinx/cpp", "basix", "ffcx"),
    "PETSc": ("petsc", "mumps", "blas", "lapack", "scotch", "metis", "pord"),
    "C library": ("libc.so", "libm.so"),
}


def _code_pages() -> list[tuple[int, int, str]]:
    pages = []
    for line in Path("/proc/self/maps").read_text().splitlines():
        span, rights, *rest = line.split()
        if "x" in rights and ".so" in rest[-1]:
            start, end = (int(address, 16) // _PAGE for address in span.split("-"))
            pages.append((start, end, rest[-1].lower()))
    return pages


@contextmanager
def shares_by_library() -> Iterator[Counter[str]]:
    """On leaving, the counter holds each group's share of the body's processor time."""
    pages, shares = _code_pages(), Counter[str]()
    first = min(start for start, _, _ in pages)
    hits = np.zeros(max(end for _, end, _ in pages) - first, dtype=np.uint16)
    profil = ctypes.CDLL(None).profil
    profil.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_size_t, ctypes.c_uint]
    began = time.process_time()
    profil(hits.ctypes.data, hits.nbytes, first * _PAGE, 2 * 65536 // _PAGE)
    try:
        yield shares
    finally:
        profil(None, 0, 0, 0)
    samples = (time.process_time() - began) * os.sysconf("SC_CLK_TCK")
    for start, end, path in pages:
        group = next((g for g, names in _GROUPS.items() if any(n in path for n in names)), "other")
        shares[group] += int(hits[start - first : end - first].sum()) / samples
    shares["Python and NumPy"] += max(1 - shares.total(), 0.0)  # the executable itself
