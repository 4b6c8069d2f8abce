"""The layouts of a report's figures. Pyplot keeps none of them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jsdssim.plot._colours import add_colorbar

DPI = 120


def blank_figure(wide: bool = False) -> Figure:
    return Figure((12.3 if wide else 6.0, 3.9), DPI)


def new_figure() -> tuple[Figure, Axes]:
    """A figure for one chart, in the report's size, which pyplot does not keep."""
    figure = blank_figure()
    return figure, figure.add_axes((0.14, 0.135, 0.83, 0.785))


def map_figure(is_global: bool) -> tuple[Figure, Axes]:
    """A figure for one map, with room for `colorbar_below`."""
    figure = blank_figure()
    frame = (0.02, 0.185, 0.96, 0.74) if is_global else (0.09, 0.22, 0.86, 0.7)
    return figure, figure.add_axes(frame)


def colorbar_below(figure: Figure, values: np.ndarray, quantity: str, units: str) -> None:
    """The colours of the figure's first map."""
    painted = [*figure.axes[0].images, *figure.axes[0].collections][0]
    add_colorbar(painted, values, quantity, units, cax=figure.add_axes((0.21, 0.115, 0.58, 0.028)))
