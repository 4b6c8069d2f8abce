"""The look that all plots share. Nothing here changes matplotlib's global settings."""

import math
import re
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, FuncFormatter, LogLocator, MaxNLocator, NullLocator

from jsdssim.errors import InputError

# Okabe and Ito's colours, which stay apart under each kind of colour blindness.
BLUE, ORANGE, GREEN, VERMILION = "#0072b2", "#e69f00", "#009e73", "#d55e00"
GREY, INK, FAINT = "#8a9099", "#22262b", "#e6e8eb"

# As in Pandoc's Markdown, so that "$5 to $6" is no formula.
_FORMULA = re.compile(r"\$(?=\S)[^$]+(?<=\S)\$(?!\d)")

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def any_axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """`ax`, or the axes of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def flat_axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    ax = any_axes(ax, size)
    if ax.name != "rectilinear":
        raise InputError(
            f"This map makes its own projection, so it needs ordinary axes, not {ax.name!r} ones."
        )
    return ax


def chart_axes(ax: Axes | None) -> Axes:
    """Axes with a light frame and grid."""
    ax = any_axes(ax)
    for side, spine in ax.spines.items():
        spine.set(visible=side in ("left", "bottom"), color=GREY)
    ax.tick_params(color=GREY, labelcolor=INK, labelsize=9, length=3)
    ax.grid(color=FAINT, linewidth=0.7)
    ax.set_axisbelow(True)
    return ax


def as_meant(text: str) -> dict[str, Any]:
    """Options that set formulae such as `$B_r$` as mathtext, and leave all other text as it is."""
    is_math = "$" not in _FORMULA.sub("", text)
    if is_math and "$" in text:
        from matplotlib.mathtext import MathTextParser

        try:
            MathTextParser("path").parse(text)
        except (ValueError, RecursionError):
            is_math = False
    return {"parse_math": is_math, "usetex": False}


def title(ax: Axes, text: str) -> None:
    # A fixed height spares matplotlib a search of the whole axes for what the title might hit.
    ax.set_title(text, fontsize=11, color=INK, y=1.0, **as_meant(text))


def legend(ax: Axes, loc: Any = "upper right", **options: Any) -> None:
    box = ax.legend(loc=loc, fontsize=9, edgecolor="none", labelcolor=INK, **options)
    for text in box.get_texts():
        text.set(**as_meant(text.get_text()))


def label_axis(axis: Axis, text: str, units: str = "", magnitude: float = 1.0) -> None:
    """Label a linear axis. A power of ten moves from the ticks to the units if they are long."""
    exponent = 0
    if magnitude > 0 and not 1e-2 <= magnitude < 1e4:
        exponent = 3 * math.floor(math.log10(magnitude * 10) / 3)
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(_Scaled(10.0**exponent))
    units = "" if units == "1" else units
    set_label(axis, text, f"{power_of_ten(exponent)} {units}".strip() if exponent else units)


def set_label(axis: Axis, text: str, units: str = "") -> None:
    label = f"{text} ({units})" if text and units else text or units
    label = "Degrees" if label == "°" else label
    axis.set_label_text(label, fontsize=10, color=INK, **as_meant(label))


def log_axis(ax: Axes, which: Literal["x", "y"]) -> None:
    """A logarithmic scale with plain-text ticks: starting mathtext costs more than a figure."""
    (ax.set_xscale if which == "x" else ax.set_yscale)("log")
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_locator(_Decades())
    axis.set_major_formatter(FuncFormatter(_decade))
    axis.set_minor_locator(NullLocator())


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_SUPERSCRIPTS)


def degrees(angle: float, sides: str) -> str:
    """An angle such as 30°N, where `sides` is "NS" or "EW"."""
    angle = round((angle + 180) % 360 - 180 if sides == "EW" else angle, 9)
    return f"{abs(angle):g}°" + ("" if abs(angle) in (0, 180) else sides[int(angle < 0)])


class _Scaled(Formatter):
    """Ticks in a larger or smaller unit, all with as many decimals as the finest needs."""

    def __init__(self, unit: float) -> None:
        self.unit = unit

    def __call__(self, x: float, pos: int | None = None) -> str:
        return _number(x / self.unit)

    def format_ticks(self, values: Any) -> list[str]:
        texts = [self(x) for x in values]
        decimals = max((len(text.partition(".")[2]) for text in texts), default=0)
        if any("e" in text for text in texts):
            return texts
        return [f"{x / self.unit:z.{decimals}f}".replace("-", "−") for x in values]


class _Decades(LogLocator):
    """Powers of ten, with 2 and 5 between them on a short axis."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        short = 0 < vmin < vmax < 100 * vmin
        return LogLocator(subs=(1, 2, 5) if short else (1,), numticks=8).tick_values(vmin, vmax)


def _number(x: float) -> str:
    return f"{round(x, 12) + 0.0:.10g}".replace("-", "−")


def _decade(x: float, _: Any) -> str:
    if 1e-2 <= x < 1e4:
        return _number(x)
    exponent = int(np.floor(np.log10(x) + 1e-9))
    leading = round(x / 10.0**exponent, 6)
    return ("" if leading == 1 else f"{leading:g}×") + power_of_ten(exponent)
