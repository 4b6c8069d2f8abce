"""Draw core-field.png, the README's picture, from the results of `jsdssim demo swarm`.

Usage: python docs/images/core_field.py FOLDER_OF_THE_DEMO
"""

import io
import sys
from pathlib import Path

import jax
from matplotlib.figure import Figure
from PIL import Image

import jsdssim as js

jax.config.update("jax_enable_x64", True)


def draw(folder):
    with js.io.open_ensemble(folder) as ensemble:
        grid, count = js.io.ensemble_grid(ensemble), ensemble.sizes["realization"]
        mean, deviation = ensemble["mean"].values, ensemble["deviation"].values
        first, last = ensemble["realizations"][[0, -1]].values

    figure = Figure((10, 5.9), dpi=140, layout="compressed")
    axes = figure.subplots(2, 2)
    signed = {"limits": (-1.2, 1.2)}
    maps = {
        "One realization": (first, signed),
        "Another, which fits the data as well": (last, signed),
        f"Mean of {count:,} realizations": (mean, signed),
        "Their standard deviation": (deviation, {"limits": (0, 0.5), "cmap": "Purples"}),
    }
    for (title, (nanotesla, scale)), ax in zip(maps.items(), axes.flat, strict=True):
        js.plot.field_map(grid, nanotesla / 1e6, title=title, colorbar=False, ax=ax, **scale)
    bar = {"orientation": "horizontal", "shrink": 0.6, "aspect": 28}
    field, spread = (ax.images[0] for ax in axes[1])
    figure.colorbar(field, label="Radial field on the Earth's core (mT)", extend="both", **bar)
    figure.colorbar(spread, label="Standard deviation (mT)", **bar)
    return figure


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    png = io.BytesIO()
    draw(sys.argv[1]).savefig(png, bbox_inches="tight")
    # A palette makes the file a third of the size.
    picture = Image.open(png).convert("RGB").quantize(128, dither=Image.Dither.NONE)
    picture.save(Path(__file__).with_name("core-field.png"), optimize=True)
