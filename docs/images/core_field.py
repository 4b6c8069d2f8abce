"""Draw core-field.png, the README's picture, from the results of `jsdssim demo swarm`.

Usage: python docs/images/core_field.py FOLDER_OF_THE_DEMO
"""

import sys
from pathlib import Path

import jax
from matplotlib.figure import Figure

import jsdssim as js

jax.config.update("jax_enable_x64", True)


def draw(folder):
    with js.io.open_ensemble(folder) as ensemble:
        grid, count = js.io.ensemble_grid(ensemble), ensemble.sizes["realization"]
        maps = {
            f"Mean of {count:,} realizations": ensemble["mean"].values,
            "One of them": ensemble["realizations"][0].values,
        }
    figure = Figure((10, 3.4), dpi=130, layout="compressed")
    axes = figure.subplots(1, 2)
    for (title, nanotesla), ax in zip(maps.items(), axes, strict=True):
        js.plot.field_map(
            grid, nanotesla / 1e6, title=title, colorbar=False, ax=ax, limits=(-1.2, 1.2)
        )
    bar = {"orientation": "horizontal", "shrink": 0.4, "aspect": 28, "extend": "both"}
    figure.colorbar(ax.images[0], ax=axes, label="Radial field on the Earth's core (mT)", **bar)
    return figure


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    draw(sys.argv[1]).savefig(Path(__file__).with_name("core-field.png"), bbox_inches="tight")
