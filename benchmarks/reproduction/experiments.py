"""The experiments by name."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from . import double, eigenvalues, published, quadruple, random_systems, tables
from .rows import Row


@dataclass(frozen=True)
class Experiment:
    summary: str
    run: Callable[..., Iterator[Row]]  # takes some of the `cases`
    cases: Sequence[int]  # levels of the mesh, or values of k
    rows_per_case: int
    tabulate: Callable[[Sequence[Row]], str]
    options: tuple[str, ...]  # of the command line, that apply to it


EXPERIMENTS = {
    "bounds": Experiment(
        "eigenvalues of P_D with exact blocks, and their bounds",
        eigenvalues.exact_spectra,
        tuple(eigenvalues.BOUNDS),
        1,
        tables.bounds_table,
        ("samples", "figures"),
    ),
    "spectra": Experiment(
        "eigenvalues of P_D and P_k with inexact blocks",
        eigenvalues.inexact_spectra,
        eigenvalues.SPECTRA_KS,
        2,
        tables.spectra_table,
        ("samples", "figures"),
    ),
    "random": Experiment(
        "mean iterations on random systems, k = 1 to 20",
        random_systems.mean_iterations,
        published.RANDOM_KS,
        2,
        tables.random_table,
        ("samples",),
    ),
    "double": Experiment(
        "boundary observation: iterations over h and alpha",
        double.alpha_sweep,
        tuple(published.DOUBLE["pk"]),
        2 * len(published.DOUBLE_ALPHAS),
        tables.double_tables,
        ("max_level", "inner"),
    ),
    "chebyshev": Experiment(
        "boundary observation: iterations over the number of Chebyshev steps",
        double.chebyshev_sweep,
        tuple(published.CHEBYSHEV["pk"]),
        2 * len(published.CHEBYSHEV_STEPS),
        tables.sweep_tables,
        ("max_level", "inner"),
    ),
    "quadruple": Experiment(
        "state constraints: iterations over h, alpha and lambda",
        quadruple.parameter_sweep,
        tuple(published.QUADRUPLE["pk"]),
        2 * len(published.QUADRUPLE_CASES),
        tables.sweep_tables,
        ("max_level", "inner"),
    ),
    "outer": Experiment(
        "state constraints: homotopy steps over h",
        quadruple.outer_steps,
        tuple(published.OUTER),
        1,
        tables.outer_table,
        ("max_level",),
    ),
}
