"""Records with wrong dates, of fields that NumPy draws from the prior."""

import warnings

import in_time
import numpy as np
import pytest
from in_time import DEGREE, GRID, POWER, Dense, scattered

import jsdssim as js
from jsdssim.errors import JsdssimWarning

DENSE, FINE = Dense(300.0, 1.0), js.Grid.gauss_legendre(24, 3480.0)
YEARS, EPOCHS = np.arange(-400, 3401, 4.0), np.arange(100, 3000, 100)
N_RECORDS, N_TRUTHS, DIPOLE = 1200, 3, -60.0


def history(random):
    """Each harmonic's coefficient in each of the years."""
    lags, found = YEARS[:, None] - YEARS, np.zeros((YEARS.size, DEGREE.size))
    for n in range(1, POWER.size):
        among = in_time.correlation(lags, DENSE.length / n, 1.5, 0) + 1e-10 * np.eye(YEARS.size)
        own = np.linalg.cholesky(among) @ random.normal(size=(YEARS.size, 2 * n + 1))
        found[:, n == DEGREE] = POWER[n] ** 0.5 * own
    return found


def squared_errors(random, noise, with_errors=True):
    """Of the field at the epochs, in its stated variance."""
    coefficients, places = history(random), (*scattered(random, N_RECORDS), 6371.2)
    true, error = random.integers(100, 850, N_RECORDS), random.uniform(10, 80, N_RECORDS)
    dates = YEARS[true] + error * random.normal(size=N_RECORDS)
    parts = [js.operators.magnetic(FINE, *places, name) for name in ("north", "east", "down")]
    north, east, down = (
        np.sum(in_time.of_operator(part, []).harmonics * coefficients[true], axis=1)
        + part(DIPOLE * np.sin(np.radians(FINE.lat)))
        for part in parts
    )
    level = np.hypot(north, east)
    elements = *np.degrees(np.arctan2([east, down], [north, level])), np.hypot(level, down)
    noise = np.repeat(noise, N_RECORDS)
    data = js.Observations(
        js.operators.magnetic_elements(
            GRID, *np.tile(places[:2], 3), places[2], np.repeat(list("DIF"), N_RECORDS)
        ),
        np.concatenate(elements) + noise * random.normal(size=noise.size),
        noise,
        time=np.tile(dates, 3),
        time_error=np.tile(error, 3) if with_errors else None,
    )
    mean = DIPOLE * np.sin(np.radians(GRID.lat))
    prior = js.Prior(GRID, DENSE.model, mean, times=EPOCHS)
    posterior = js.condition(prior, data, engine=js.engines.StateSpace(20.0))
    harmonics = np.asarray(js.harmonics.basis(GRID.lat, GRID.lon, POWER.size - 1))
    truth = coefficients[np.searchsorted(YEARS, EPOCHS)] @ harmonics.T + mean
    return np.mean((posterior.mean - truth) ** 2 / posterior.variance)


@pytest.mark.slow
def test_the_spread_is_honest_at_the_noise_of_archaeomagnetic_records():
    random = np.random.default_rng(0)
    ratio = np.mean([squared_errors(random, (4.0, 2.2, 0.6)) for _ in range(N_TRUTHS)]) ** 0.5
    assert 0.9 < ratio < 1.1  # Some 1,000 independent errors leave 0.023 of sampling error.


@pytest.mark.slow
def test_precise_records_need_their_dating_errors():
    """The first figure is past 1.1, because wrong dates also smooth the field."""
    noise = 1.0, 0.7, 0.08
    assert squared_errors(np.random.default_rng(0), noise) ** 0.5 < 1.25
    with warnings.catch_warnings(action="ignore"):
        assert squared_errors(np.random.default_rng(0), noise, False) ** 0.5 > 1.5


@pytest.mark.slow
def test_a_field_that_wrong_dates_smooth_is_warned_of():
    random = np.random.default_rng(0)
    places, dates = scattered(random, 3000), random.uniform(0, 300, 3000)
    prior = js.Prior(GRID, DENSE.model, times=[150.0])
    data = js.Observations.points(*places, np.zeros(3000), 0.01, time=dates, time_error=80.0)
    with pytest.warns(JsdssimWarning, match="smoothed over about 80"):
        js.condition(prior, data, engine=js.engines.StateSpace(20.0))
