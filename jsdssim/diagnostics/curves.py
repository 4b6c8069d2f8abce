"""The field at one place, through time."""

from typing import Any

import numpy as np
import xarray as xr

from jsdssim import operators
from jsdssim._checks.arrays import as_host_floats, as_positions
from jsdssim._checks.times import dates_as_years, per_time
from jsdssim.diagnostics._subject import Subject, labels
from jsdssim.errors import InputError
from jsdssim.geometry import EARTH_RADIUS
from jsdssim.inference import Posterior

ELEMENT_NAMES = {"D": "Declination", "I": "Inclination", "F": "Intensity"}
ELEMENT_NAMES |= {"H": "Horizontal intensity", "X": "North", "Y": "East", "Z": "Down"}


def curve(
    posterior: Posterior,
    lat: float,
    lon: float,
    time: Any = None,
    *,
    element: str | None = None,
    radius: float | None = None,
    derivative: int = 0,
    layer: str | None = None,
    units: str = "",
) -> xr.Dataset:
    """The posterior's mean and deviation at one place, on `time`. For an ensemble, use `predict`.

    Parameters
    ----------
    posterior
        Of a prior in time.
    lat, lon, time
        The place, and numbers or dates; by default the prior's epochs.
    element, radius
        For a radial magnetic field: "D", "I", "F", "H", "X", "Y" or "Z", at the Earth's surface or
        at this radius in km. By default the curve is of the field itself.
    derivative
        1 for the rate of change.
    layer
        The layer to describe. An element is by default that of all layers together.
    units
        The units of the field, to label the result.
    """
    if not (isinstance(posterior, Posterior) and posterior.prior.in_time):
        raise InputError(
            "A curve needs the posterior of a prior in time, with a covariance such as Evolving. "
            "For a stored ensemble, use predict(ensemble, (lat, lon), time=...)."
        )
    if as_positions(lat, lon)[0].size != 1:
        raise InputError("A curve is of one place. For several, use posterior.at or .predict.")
    if time is None and (time := posterior.prior.times) is None:
        raise InputError("The prior has no epochs, so the curve needs its own. Give time=.")
    years = np.ravel(as_host_floats("time", dates_as_years(time)))
    lat, lon, name = float(np.squeeze(lat)), float(np.squeeze(lon)), "Field"
    if element is None:
        if radius is not None:
            raise InputError("radius is that of a magnetic element. Give element=, such as 'Z'.")
        mean, deviation = posterior.at(lat, lon, time=years, derivative=derivative, layer=layer)
    else:
        place = np.full(years.size, lat), np.full(years.size, lon), radius or EARTH_RADIUS
        operator = _element(posterior, layer, *place, element)
        mean, deviation = posterior.predict(operator, time=years, derivative=derivative)
        name, units = ELEMENT_NAMES[element], "°" if element in ("D", "I") else units
        if element == "D" and not derivative:
            mean = np.unwrap(mean, period=360)  # type: ignore[assignment]
    if derivative:
        per = per_time("year" * (np.asarray(time).dtype.kind == "M"))
        name, units = f"{name}, rate", units and units + per
    return xr.Dataset(
        {
            "mean": ("time", np.asarray(mean), labels(name, units)),
            "deviation": ("time", np.asarray(deviation), labels("Standard deviation", units)),
        },
        {"time": np.ravel(time) if np.asarray(time).dtype.kind == "M" else years},
        {"lat": lat, "lon": lon} | ({"element": element} if element else {}),
    )


def _element(posterior: Posterior, layer: str | None, *arguments: Any) -> Any:
    grids = getattr(posterior.prior.grid, "layers", None)
    if layer is not None:
        grids = {layer: Subject.of(posterior, layer).grid}
    if grids is None:
        return operators.magnetic_elements(posterior.prior.grid, *arguments)  # type: ignore[arg-type]
    parts = {name: operators.magnetic_elements(grid, *arguments) for name, grid in grids.items()}
    return operators.stack(**parts)
