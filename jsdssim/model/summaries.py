"""Priors and data in a few words, as a notebook shows them."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from jsdssim._checks.arrays import is_concrete
from jsdssim.geometry import Grid

_WIDTH = 100


def block(title: str, rows: Mapping[str, str | None]) -> str:
    """A title over one line for each row that has a text."""
    shown = {name: text for name, text in rows.items() if text is not None}
    width = max(map(len, shown), default=0)
    lines = (
        f"  {name:<{width}}  {textwrap.shorten(text, _WIDTH - width - 4, placeholder=' ...')}"
        for name, text in shown.items()
    )
    return "\n".join([title, *lines])


def of_numbers(values: Any) -> str:
    """One number, or the range of several."""
    if callable(values):
        return "a function"
    if not is_concrete(values):
        return "traced"
    if not np.size(values):
        return "none"
    low, high = np.min(np.asarray(values)), np.max(np.asarray(values))
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def of_grid(grid: Grid) -> str:
    return f"{grid.size:,} nodes ({grid.kind}) at a radius of {of_numbers(grid.radius)} km"


def of_data(data: Any) -> str:
    noise = "a noise matrix" if np.ndim(data.noise) == 2 else f"noise {of_numbers(data.noise)}"
    parts = [f"{data.size:,} {data.operator._kind} data", noise]
    if data.likelihood is not None:
        parts.append(type(data.likelihood).__name__ if data._is_matched else "Student's t")
    if data.timing is not None:
        parts.append(f"at times {of_numbers(data.time)}")
    if data.nuisance is not None:
        parts.append(f"{data._n_nuisance} nuisance terms")
    return ", ".join(parts)
