"""The panel that shows the outer steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ...._base.records import Step
from .style import legend, runs

_BARRIER = "#e08a00"
_FEWEST_STEPS = 4  # that the axis has room for: a single bar would fill the panel


def draw_convergence(axes: Any, history: Sequence[Step]) -> None:
    steps = np.arange(1, len(history) + 1)
    residuals = np.array([step.residual for step in history], dtype=float)
    residuals[~(np.isfinite(residuals) & (residuals > 0))] = np.nan
    rejected = np.array([not step.accepted for step in history], dtype=bool)
    axes.set(title="convergence", xlabel="outer step", ylabel="optimality residual")
    axes.set_xlim(0.4, max(len(history), _FEWEST_STEPS) + 0.6)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if np.isfinite(residuals).any():
        axes.semilogy(steps, residuals, "o-", markersize=4)
        low, high = axes.get_ylim()
        axes.set_ylim(low / 2, max(high, 100 * low))  # so that two powers of ten are labelled
        if rejected.any():
            axes.semilogy(steps[rejected], residuals[rejected], "rx", label="rejected step")
    _mark_barrier(axes, np.array([step.barrier for step in history], dtype=bool))
    if any(iterations := [sum(step.inner_iterations) for step in history]):
        bars = axes.twinx()
        bars.bar(steps, iterations, color="0.87")
        bars.set_ylabel("inner iterations (bars)")
        bars.yaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_zorder(bars.get_zorder() + 1)
        axes.patch.set_visible(False)
    legend(axes, axes.get_legend_handles_labels()[0])


def _mark_barrier(axes: Any, in_barrier: np.ndarray) -> None:
    if not in_barrier.any():
        return
    label = "switch to the barrier"
    for first, last in zip(*runs(in_barrier), strict=True):
        if in_barrier[first]:
            axes.axvline(first + 0.5, color=_BARRIER, linestyle="--", label=label)
            axes.axvspan(first + 0.5, last + 1.5, facecolor=_BARRIER, alpha=0.1)
            label = ""  # once in the legend
