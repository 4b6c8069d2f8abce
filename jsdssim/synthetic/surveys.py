"""Where synthetic data are measured, and how wrongly."""

import numpy as np
from jaxtyping import ArrayLike

from jsdssim._checks.arrays import as_count, as_floats, as_non_negative, as_symmetric, require
from jsdssim.errors import InputError, NotPositiveDefiniteError
from jsdssim.geometry import EARTH_RADIUS
from jsdssim.synthetic._random import Random, as_generator

_GM = 398_600.4418  # km³/s²
_SIDEREAL_DAY = 86_164.1  # s
_SURVEY = 91 * 86_400.0  # s


def orbit(
    random: Random,
    count: int,
    altitude: float = 440.0,
    inclination: float = 87.4,
    final_altitude: float | None = None,
) -> dict[str, np.ndarray]:
    """Points at random times in three months of a circular Earth orbit, by default Swarm Alpha's.

    Parameters
    ----------
    altitude, inclination
        In km and degrees.
    final_altitude
        If given, the orbit sinks or rises at a steady rate to this altitude in km.

    Returns
    -------
    dict
        `lat`, `lon` and `radius` in the order of time, as `operators.magnetic` takes them.
    """
    first = last = EARTH_RADIUS + float(as_non_negative("altitude", altitude))
    if final_altitude is not None:
        last = EARTH_RADIUS + float(as_non_negative("final_altitude", final_altitude))
    degrees = as_floats("inclination", inclination, 0)
    require("inclination", degrees, lambda i: (i >= 0) & (i <= 180), "between 0 and 180 degrees")
    seconds = np.sort(as_generator(random).uniform(0, _SURVEY, as_count("count", count)))
    radius = first + (last - first) * seconds / _SURVEY
    # The integral over time of Kepler's rate, √(GM / r³).
    slowing = 2 * first / (radius + first * np.sqrt(radius / first))
    phase, tilt = seconds * np.sqrt(_GM / first**3) * slowing, np.radians(inclination)
    lon = np.degrees(np.arctan2(np.cos(tilt) * np.sin(phase), np.cos(phase)))
    return {
        "lat": np.degrees(np.arcsin(np.sin(tilt) * np.sin(phase))),
        "lon": (lon - 360 * seconds / _SIDEREAL_DAY) % 360,
        "radius": radius,
    }


def scattered(random: Random, count: int) -> dict[str, np.ndarray]:
    """The `lat` and `lon` of points spread evenly at random over the sphere."""
    random = as_generator(random)
    lat = np.degrees(np.arcsin(random.uniform(-1, 1, as_count("count", count))))
    return {"lat": lat, "lon": random.uniform(0, 360, count)}


def errors(random: Random, count: int, noise: ArrayLike) -> np.ndarray:
    """Gaussian errors of `count` data. `noise` is one deviation, one each, or a covariance."""
    spread = np.asarray(as_floats("noise", noise, (0, 1, 2)))
    if spread.shape != (as_count("count", count, 0),) * spread.ndim:
        raise InputError(
            f"noise has shape {spread.shape}, but there are {count} data. Give one standard "
            f"deviation, one per datum, or a {count} x {count} covariance matrix."
        )
    normals = as_generator(random).standard_normal(count)
    if spread.ndim < 2:
        return np.asarray(as_non_negative("noise", spread, None)) * normals
    variances, axes = np.linalg.eigh(np.asarray(as_symmetric("The noise covariance", spread)))
    if variances[0] < -1e-8 * variances[-1]:
        raise NotPositiveDefiniteError(
            "The noise covariance is not positive definite. Check its correlations, or give one "
            "standard deviation per datum."
        )
    return axes @ (np.sqrt(np.maximum(variances, 0)) * normals)
