"""Whether dating errors may count as noise."""

import numpy as np

from jsdssim._checks.arrays import constant, is_eager
from jsdssim.covariance.time import dating_variance
from jsdssim.errors import warn_caller
from jsdssim.geometry.timing import Timing
from jsdssim.inference.posterior import Posterior
from jsdssim.model import Points

_PLACES = 64


def warn_if_dates_blur(posterior: Posterior) -> None:
    """Many wrong dates smooth the field in time, and that part of their error does not average."""
    for data in posterior.observations:
        if data.timing is None or data.timing.error is None or not is_eager(posterior):
            continue
        prior, some = posterior.prior, np.linspace(0, 1, _PLACES, endpoint=False)
        if not data.size or not (error := float(np.quantile(data.timing.error, 0.25))):
            continue
        layer, grid = next(iter(prior._layout.layers.items()))
        positions = grid.lat, grid.lon
        if isinstance(data.operator, Points):
            layer, positions = data.operator.layer, data.operator.positions  # type: ignore[assignment]
        lat, lon = (np.asarray(x)[(some * len(x)).astype(int)] for x in positions)
        time = np.asarray(data.time)[(some * data.size).astype(int)]
        places = Points(lat, lon, layer or None, Timing(constant(time)))
        one, two = (
            np.asarray(dating_variance(prior.covariance, prior._sites_of(places), constant(size)))
            for size in (error, 2**0.5 * error)
        )
        stated = np.asarray(posterior._moments_at(places)[1]) + 1e-300
        if (ratio := np.median((one - two / 2) / stated)) > 1:
            warn_caller(
                "So many data have uncertain dates that the posterior shows the field smoothed "
                f"over about {error:.2g} in time. Its spread is too small by a factor of up to "
                f"{(1 + ratio) ** 0.5:.1f}. Add well-dated data, or read it as that running mean."
            )
