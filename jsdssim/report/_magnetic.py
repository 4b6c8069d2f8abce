"""The part of a report that only a radial magnetic field has."""

from typing import Any

import numpy as np

from jsdssim import diagnostics, plot
from jsdssim.diagnostics._coefficients import coefficients_of
from jsdssim.diagnostics.flux import TESLA
from jsdssim.geometry import EARTH_RADIUS, Grid
from jsdssim.report.figures import blank_figure, colorbar_below
from jsdssim.report.page import Picture, Section, Table

_CORE_RADII = (3400, 3560)  # km; elsewhere the Earth's tangent cylinder means nothing
_NAMES = {
    "g₁⁰": (0, 1, 0),
    "g₁¹": (0, 1, 1),
    "h₁¹": (1, 1, 1),
    "g₂⁰": (0, 2, 0),
    "g₂¹": (0, 2, 1),
    "h₂¹": (1, 2, 1),
    "g₂²": (0, 2, 2),
    "h₂²": (1, 2, 2),
}


def sections(layer: Any, mean: np.ndarray, limits: Any) -> list[Section]:
    """Those of a `LayerReport`, whose summary gets their figures."""
    return _gauss(layer) + _flux(layer, mean, limits) if layer.magnetic and layer._is_global else []


def _gauss(layer: Any) -> list[Section]:
    grid = layer.subject.grid
    if grid.max_degree < 2:
        return []
    fields, degree = (
        layer.shown(layer.sample).read(),
        min(grid.max_degree, layer._affordable_degree),
    )
    degree = 2 if grid.kind == "gauss_legendre" else degree
    table, entry = _gauss_table(grid, fields, degree, layer.units, layer.coastlines)
    layer.summary["gauss_coefficients"] = entry
    return [Section(layer._titled("The first Gauss coefficients"), tables=[table])]


def _flux(layer: Any, mean: np.ndarray, limits: Any) -> list[Section]:
    grid = layer.subject.grid
    if not (layer.units in TESLA and _CORE_RADII[0] < float(grid.radius) < _CORE_RADII[1]):
        return []
    axial = np.asarray(grid.weights) * np.sin(np.radians(np.asarray(grid.lat))) @ mean
    dipole: Any = "positive" if axial > 0 else "negative"
    flux = diagnostics.tangent_cylinder_flux(
        grid, layer.shown(layer.sample), dipole=dipole, units=layer.units
    )
    rows, entry = [], layer.summary.setdefault("tangent_cylinder_flux_MWb", {})
    for i, hemisphere in enumerate(flux["hemisphere"].values):
        for j, polarity in enumerate(flux["polarity"].values):
            values = flux.values[:, i, j]
            figures = [float(x) for x in (values.mean(), *np.quantile(values, [0.05, 0.95]))]
            rows.append([f"{hemisphere.capitalize()}, {polarity}", *figures])
            entry[f"{hemisphere}_{polarity}"] = dict(
                zip(("mean", "low", "high"), figures, strict=True)
            )
    caption = f"Normal flux has the sign of the mean's axial dipole, whose g₁⁰ is {dipole}."
    pictures = [
        _poles(layer, mean, flux.attrs["angle"], limits),
        layer._chart("flux", plot.flux, flux, caption),
    ]
    table = Table(("Flux (MWb)", "Mean", "5 %", "95 %"), rows)
    return [Section(layer._titled("Flux in the tangent cylinder"), "", pictures, [table])]


def _poles(layer: Any, mean: np.ndarray, circle: float, limits: Any) -> Picture:
    figure = blank_figure()
    sides: Any = ("north", "south")
    for i, side in enumerate(sides):
        ax = figure.add_axes((0.005 + i / 2, 0.165, 0.49, 0.755))
        plot.polar_map(
            layer.subject.grid,
            mean,
            side,
            circle=circle,
            limits=limits,
            title=side.capitalize(),
            ax=ax,
            **layer._style,
        )
    colorbar_below(figure, mean, layer.quantity, layer.units)
    caption = f"The ensemble mean. The dashed tangent cylinder is {circle:.1f}° from the pole."
    return Picture("poles" + layer.suffix, figure, caption)


def _gauss_table(
    grid: Grid, fields: np.ndarray, degree: int, units: str, on_earth: bool
) -> tuple[Table, dict[str, Any]]:
    """The coefficients of degrees 1 and 2 from an analysis to `degree`, and the summary's entry."""
    radius = float(grid.radius)
    reference = EARTH_RADIUS if on_earth else radius
    surface, entry, rows = coefficients_of(grid, fields, degree), {}, []
    for name, (part, n, m) in _NAMES.items():
        values = surface[:, part, n, m] * (radius / reference) ** (n + 2) / (n + 1)
        mean, spread = float(values.mean()), float(values.std(ddof=1)) if len(values) > 1 else None
        entry[f"{'gh'[part]}{n}{m}"] = {"mean": mean, "deviation": spread}
        # As many decimals as show two digits of the spread.
        decimals = int(np.clip(1 - np.floor(np.log10(spread or abs(mean) / 1e3 or 1)), 0, 12))
        rows.append([name, *(None if x is None else f"{x:,.{decimals}f}" for x in (mean, spread))])
    header = (f"Coefficient ({units})" if units else "Coefficient", "Mean", "Deviation")
    caption = f"Schmidt semi-normalised, at a radius of {reference:,g} km."
    return Table(header, rows, caption), {"radius": reference, **entry}
