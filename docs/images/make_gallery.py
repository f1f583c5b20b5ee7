"""Draws the gallery's pictures, or the named ones, and gallery.png if its six are among them.

./run python docs/images/make_gallery.py [NAME ...]
"""

import io
import sys
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import ocp_saddle as ocp
from ocp_saddle._cli.application import Application, load
from ocp_saddle._io.plot import snapshot_steps, views
from ocp_saddle._io.plot.blocks import panel_for

HERE = Path(__file__).parent

# Those of the montage, with the index of the field that it shows and a caption.
TILES = {
    "wells": (1, "clay, found from wells"),
    "heat_sink": (1, "a heat sink"),
    "channel": (0, "a channel"),
    "actuators": (1, "sparse actuators"),
    "stokes": (0, "a calmed vortex"),
    "initial_state": (0, "a spill, traced back"),
}
OTHERS = [
    "pumping_test",
    "tomography",
    "heaters",
    "cylinder",
    "bent_plate",
    "dirichlet_control",
    "fast_heating",
    "state_constraints",
]


def domain_of(application: Application) -> ocp.geometry.Domain:
    mesh = application.mesh
    if mesh.endswith(".geo"):
        return ocp.geometry.read_mesh(application.file.with_name(mesh))
    return getattr(ocp.geometry, f"unit_{mesh}")(application.h)


def save_small(source: Path | io.BytesIO, target: Path) -> None:
    with Image.open(source) as image:
        colours = image.convert("RGB")
    # Median cut would spend the palette on large areas, and lose the colours of thin lines.
    colours.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(target, optimize=True)


def main(names: list[str]) -> None:
    (HERE / "gallery").mkdir(exist_ok=True)
    montage = Figure(figsize=(13.2, 2.5), dpi=110, layout="constrained")
    tiles = dict(zip(TILES, montage.subplots(1, len(TILES)), strict=True))
    for name in names:
        application, path = load(name), HERE / "gallery" / f"{name}.png"
        result = application.build(domain_of(application)).solve()
        result.plot(path, parameters=application.parameters({}))
        save_small(path, path)
        print(f"{name}: {result.outer_iterations} steps, {result.seconds:.1f} s", flush=True)
        if name in TILES:
            (index, caption), axes = TILES[name], tiles[name]
            view = views(result, snapshot_steps(result)[:1])[index]
            axes.set(aspect="equal", title=caption)
            panel_for(view).paint(axes, view.samples)
            axes.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
    if set(TILES) <= set(names):
        montage.savefig(drawn := io.BytesIO(), format="png")
        save_small(drawn, HERE / "gallery.png")


if __name__ == "__main__":
    main(sys.argv[1:] or [*TILES, *OTHERS])
