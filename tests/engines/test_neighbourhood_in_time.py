"""Many points in space and time, against dense kriging in NumPy."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jsdssim as js
from jsdssim import covariance as cov
from jsdssim.geometry.coverage import host_vectors

# No one metric serves these: wide and fast, short and slow, and each station's own offset.
MODEL = (
    cov.Metric(cov.Exponential(1.0, 8.0, distance="chord"), speed=4.0)
    + cov.Evolving(cov.Exponential(0.5, 2.0, distance="chord"), 15.0, smoothness=0.5)
    + cov.Evolving(cov.Nugget(1.0), 1e30, smoothness=0.5)
)


def between(a, b):
    apart = np.degrees(cdist(host_vectors(*a[:2]), host_vectors(*b[:2])))
    lag = abs(a[2][:, None] - b[2])
    slow = 0.5 * np.exp(-apart / 2 - lag / 15) + (apart == 0)
    return np.exp(-np.hypot(apart, 4 * lag) / 8) + slow


@pytest.mark.slow
def test_station_series_are_kriged_and_simulated_at_each_target_s_own_time():
    random = np.random.default_rng(0)
    time, place = np.divmod(np.arange(60 * 50), 60)
    rows = np.array([random.uniform(40, 52, 60)[place], random.uniform(0, 16, 60)[place], time])
    hidden = (place < 2) | ((place < 12) & (abs(time - 20) < 5)) | (time == 49)
    known, wanted = rows[:, ~hidden], rows[:, hidden]
    among = between(known, known) + 0.2**2 * np.eye(known.shape[1])
    factor = np.linalg.cholesky(among)
    values = factor @ random.normal(size=len(among))
    white, cross = (np.linalg.solve(factor, x) for x in (values, between(known, wanted)))
    mean, covariance = cross.T @ white, between(wanted, wanted) - cross.T @ cross
    deviation = np.sqrt(np.diag(covariance))

    prior = js.Prior(js.Grid.from_points(*wanted[:2]), MODEL, node_times=wanted[2])
    data = js.Observations.points(*known[:2], values, 0.2, time=known[2])
    posterior = js.condition(prior, data, neighbours=30)
    fields = np.asarray(js.simulate(jax.random.key(0), posterior, 400, per_path=400))
    assert np.sqrt(np.mean(((posterior.mean - mean) / deviation) ** 2)) < 0.1
    np.testing.assert_allclose(posterior.deviation, deviation, rtol=0.1)
    # 400 draws give a standard deviation to 3.5 %, and the engine may add as much.
    assert np.sqrt(np.mean((fields.std(axis=0) / deviation - 1) ** 2)) < 0.05
    # A new station's series errs as one, through its offset, so its mean over time is as unsure.
    series = (place[hidden] == 0) / 50
    assert (fields @ series).std() == pytest.approx(np.sqrt(series @ covariance @ series), rel=0.15)
