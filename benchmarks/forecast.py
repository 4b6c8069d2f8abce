"""Five-year forecasts of the secular variation, from earlier data only, against IGRF-14.

The data are annual differences at ground and virtual observatories.
"""

import time
import warnings

import jax
import numpy as np
from timing import cholesky_unit, row

import jsdssim as js

jax.config.update("jax_enable_x64", True)
GRID, DEGREE = (
    js.Grid.gauss_legendre(14, 3480.0),
    np.repeat(np.arange(1, 9), 2 * np.arange(1, 9) + 1),
)


def differences(path):
    """One file's three components as mean rates over a year."""
    with warnings.catch_warnings(action="ignore"):  # Of the gaps in the files.
        table = js.io.read_observations(path, "B_SV")
    lat, lon, radius, when = (
        np.repeat(table[x].values, 3) for x in ("lat", "lon", "radius", "time")
    )
    operator = js.operators.magnetic(
        GRID, lat, lon, radius, ["north", "east", "down"] * table.lat.size
    )
    values, noise = table.value.values.ravel(), table.noise.values.ravel()
    return js.Observations(operator, values, noise, time=when, interval=1.0, derivative=1)


def igrf(year):
    return js.io.read_coefficients(js.datasets.fetch("IGRF14.shc"), year)


def size(rates):
    """The rms at the surface of the field of these Gauss coefficients."""
    return np.sqrt(np.sum((DEGREE + 1) * rates**2))


def prior_before(year):
    """Today's spectrum, and the time scale of 415 / n years of Lhuillier and others (2011)."""
    spectrum = js.harmonics.lowes_spectrum(igrf(year - 5), GRID.radius)
    model = js.covariance.Spectral.from_lowes(spectrum)
    return js.Prior(GRID, js.covariance.Evolving(model, 3**0.5 * 415, exponent=1.0))


def main():
    names = [name for name in js.datasets.names() if name.startswith("virtual-observatories/")]
    unit, sets = cholesky_unit(), [differences(js.datasets.fetch(name)) for name in names]
    found = []
    for year in (2010, 2015, 2020):
        start = time.perf_counter()
        # A difference of two annual means holds data from up to a year after its date.
        earlier = [x.take(abs(x.time - (year - 5.5)) < 4.6) for x in sets]
        posterior = js.condition(prior_before(year), *earlier)
        gauss = js.operators.gauss_coefficients(GRID, 8)
        forecast = posterior.predict(gauss, time=year + 2.5, interval=5.0, derivative=1)
        before, after = (js.harmonics.pack(igrf(x))[1:81] for x in (year, year + 5))
        found.append((size(forecast.mean - (after - before) / 5), size(forecast.deviation)))
        remark = "error {:.1f}, stated {:.1f} nT a year".format(*found[-1])
        row(f"From {year}: {posterior.engine}", time.perf_counter() - start, unit, remark)
    errors, spreads = np.array(found).T
    ratio = np.sqrt(np.sum(errors**2) / np.sum(spreads**2))
    print(f"Mean error {errors.mean():.1f} nT a year; error over stated spread {ratio:.2f}")


if __name__ == "__main__":
    main()
