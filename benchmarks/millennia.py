"""Nine millennia of the core field: the errors at every tenth archaeomagnetic record, held out.

The prior is that of ArchKalmag14k (Schanner, Korte and Holschneider 2022), and is not fitted.
"""

import time

from timing import cholesky_unit, row

START = time.perf_counter()

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jsdssim as js  # noqa: E402

jax.config.update("jax_enable_x64", True)


def main():
    records = js.io.read_elements(js.datasets.fetch("afm9k2_data.csv"))
    grid, n = js.Grid.gauss_legendre(9, 3480.0), np.arange(9)
    deviation, scale = np.where(n == 1, 39.0, 118.0), np.where(n == 1, 171.0, 380 / n.clip(1))
    power = (n > 0) * ((n + 1) * deviation * (2800 / 3480) ** (n + 2)) ** 2
    model = js.covariance.Evolving(js.covariance.Spectral(power), 3**0.5 * scale)
    dipole = -36.0 * 2 * (6371.2 / 3480) ** 3 * np.sin(np.radians(grid.lat))
    prior = js.Prior(grid, model, dipole, times=np.arange(-7000, 2001, 100))

    places = records.lat, records.lon, js.geometry.EARTH_RADIUS
    data = js.Observations(
        js.operators.magnetic_elements(grid, *places, records.element),
        records.value,
        js.noise.StudentT(records.noise, 4),
        time=records.time,
        time_error=records.time_error,
    )
    is_out = (records.line.values - records.line.values.min()) % 10 == 0
    posterior = js.condition(prior, data.take(~is_out))
    is_scored = is_out & (np.asarray(data.time) <= 1900)
    test = data.take(is_scored)
    errors = abs(test.operator.difference(test.values, posterior.fitted(test).mean))
    seconds = time.perf_counter() - START

    print(f"{posterior.engine}, {posterior.steps} Gauss-Newton steps")
    for element, unit in zip("DIF", ("°", "°", " µT"), strict=True):
        own = errors[records.element.values[is_scored] == element]
        print(f"{element}: mean error {own.mean():.2f}{unit} at {own.size} records")
    row("From a cold start", seconds, cholesky_unit())


if __name__ == "__main__":
    main()
