"""Spectra of the preconditioned random systems."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import cholesky, eigvalsh

from .random_systems import SAMPLES, SMALL, samples_of
from .rows import Row
from .system import PRECONDITIONERS, System, as_dense

SPECTRA_KS = (2, 3, 5, 10)
NEAR = 0.1  # the distance from +1 or -1 within which an eigenvalue counts as clustered

# The ends of the negative and the positive interval of P_D^-1 A are 2 cos(pi t) for these t.
_ANGLES = {
    1: (2 / 3, 3 / 5, 1 / 3, 1 / 5),
    2: (4 / 5, 3 / 5, 3 / 7, 1 / 7),
    3: (6 / 7, 5 / 9, 3 / 7, 1 / 9),
}
BOUNDS = {k: 2 * np.cos(np.pi * np.array(angles)) for k, angles in _ANGLES.items()}


def spectrum(system: System, preconditioner: str) -> np.ndarray:
    """The eigenvalues of P^-1 A, ascending: those of C^T A C, where P^-1 = C C^T."""
    size = len(system.rhs)
    with system.inverse_of(preconditioner) as inverse:
        C = cholesky(as_dense(inverse, size), lower=True)
    return eigvalsh(C.T @ as_dense(system.times, size) @ C)


def interval_ends(eigenvalues: np.ndarray) -> list[float]:
    negative, positive = eigenvalues[eigenvalues < 0], eigenvalues[eigenvalues > 0]
    return [float(end) for part in (negative, positive) for end in (part.min(), part.max())]


def exact_spectra(ks: Sequence[int], samples: int = SAMPLES) -> Iterator[Row]:
    """Of P_D with exact Schur complements, beside the proven bounds."""
    for k in ks:
        spectra = []
        for blocks in samples_of(k, SMALL, samples):
            with blocks.system(blocks.schur_complements()) as system:
                spectra.append(spectrum(system, "diagonal"))
        yield _row(k, "diagonal", spectra) | {"published": BOUNDS[k].tolist()}


def inexact_spectra(ks: Sequence[int], samples: int = SAMPLES) -> Iterator[Row]:
    """Of both preconditioners, when an error in S_0 runs through all Schur complements."""
    for k in ks:
        spectra: dict[str, list[np.ndarray]] = {name: [] for name in PRECONDITIONERS}
        for blocks in samples_of(k, SMALL, samples):
            with blocks.system(blocks.inexact_schur_complements()) as system:
                for name, found in spectra.items():
                    found.append(spectrum(system, name))
        yield from (_row(k, name, found) for name, found in spectra.items())


def _row(k: int, preconditioner: str, spectra: list[np.ndarray]) -> Row:
    eigenvalues = np.concatenate(spectra)
    return {
        "k": k,
        "preconditioner": preconditioner,
        "intervals": interval_ends(eigenvalues),
        "clustered": float(np.mean(np.abs(np.abs(eigenvalues) - 1) <= NEAR)),
        "spectra": spectra,
    }
