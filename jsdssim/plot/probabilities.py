"""The reliability diagram."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jsdssim.plot import _style
from jsdssim.plot._chart_parts import finish
from jsdssim.plot._style import BLUE, INK
from jsdssim.plot.fitting import _require


def reliability(scores: xr.Dataset, *, title: str = "", ax: Axes | None = None) -> Axes:
    """How often what was given each probability came true, from `validation.score_probabilities`.

    `cross_validate` gives the same for yes-or-no data and classes. A curve flatter than the line
    means too much confidence. Bars are two standard errors of independent trials.
    """
    _require(scores, "score_probabilities or cross_validate", "stated", "frequency", "count")
    ax = _style.chart_axes(ax)
    stated, found, count = (scores[name].values for name in ("stated", "frequency", "count"))
    bars = 2 * np.sqrt(stated * (1 - stated) / count)
    ax.plot([0, 1], [0, 1], "--", c=INK, lw=1.2, label="As stated")
    ax.errorbar(stated, found, bars, fmt="o-", c=BLUE, ms=4.5, lw=1.2, label="Found")
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    _style.label_axis(ax.xaxis, "Predicted probability", "")
    _style.label_axis(ax.yaxis, "Observed frequency", "")
    return finish(ax, title, "upper left")
