"""The two eigenvalue figures: a panel for each k, and in it a column of dots for each system."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from .rows import Row

_STYLES = {"diagonal": ("$P_D$", "#2166ac"), "pk": ("$P_k$", "#d6402b")}


def draw_spectra(rows: Sequence[Row], path: Path) -> None:
    ks = list(dict.fromkeys(row["k"] for row in rows))
    figure = Figure(figsize=(9, 3.4), dpi=100, layout="constrained")
    panels = figure.subplots(1, len(ks), sharey=True, squeeze=False)[0]
    for k, panel in zip(ks, panels, strict=True):
        panel.set(title=f"k = {k}", xlabel="random system")
        for row in rows:
            if row["k"] == k:
                _draw_row(panel, row)
    panels[0].set_ylabel("eigenvalues of $P^{-1} A$")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", markerscale=6)
    figure.savefig(path)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(32, Image.Quantize.FASTOCTREE)
    small.save(path, optimize=True)


def _draw_row(panel: Axes, row: Row) -> None:
    label, colour = _STYLES[row["preconditioner"]]
    systems = np.repeat(np.arange(len(row["spectra"])) + 1, list(map(len, row["spectra"])))
    panel.plot(systems, np.concatenate(row["spectra"]), ".", ms=1.5, mew=0, c=colour, label=label)
    if "published" in row:
        panel.hlines(row["published"], 0, systems[-1] + 1, "black", lw=0.7, label="bounds")
