import jax
import numpy as np
import pytest

import jsdssim as js
from jsdssim import synthetic

KEY = jax.random.key(5)
GRID = js.Grid.equal_area(150, radius=3480.0)
TRAINING = np.random.default_rng(0).gumbel(-0.45, 0.78, 500)
TABLE = js.LookupTable.from_training(TRAINING, n_quantiles=100)
MODEL = js.covariance.Exponential(1.0, 30.0)
POINTS = js.Observations.points([10.0, -40.0, 70.0], [20.0, 200.0, 5.0], [1.0, -0.5, 0.3], 0.1)


def from_orbit(noise):
    operator = js.operators.magnetic(GRID, **synthetic.orbit(np.random.default_rng(1), 40))
    return js.Observations(operator, operator(np.cos(np.radians(GRID.lon))), noise)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "data", "neighbours"),
    [
        (js.Prior(GRID, MODEL, table=TABLE), from_orbit(0.01), None),
        (js.Prior(GRID, MODEL, table=TABLE, trend=js.Trend.constant()), POINTS, 8),
        (js.Prior(GRID, MODEL), from_orbit(0.01), 8),
    ],
)
def test_float32_gives_the_same_ensemble_but_for_rounding(prior, data, neighbours):
    posterior = js.condition(prior, data, neighbours=neighbours)
    single = js.simulate(KEY, posterior, 30, "auto", dtype=np.float32)
    assert single.dtype == np.float32
    # A uniform number may round into the table's next quantile.
    assert np.median(abs(single - js.simulate(KEY, posterior, 30, "auto"))) < 1e-5


def test_it_works_under_jit():
    posterior = js.condition(js.Prior(GRID, MODEL, table=TABLE), POINTS)
    traced = jax.jit(lambda key: js.simulate(key, posterior, 3, 3, dtype="float32"))(KEY)
    assert traced.dtype == np.float32
    assert np.median(abs(traced - js.simulate(KEY, posterior, 3, 3))) < 1e-5


@pytest.mark.parametrize(
    ("mean", "data", "words"),
    [
        (1e8, (), "of the nodes"),
        (0.0, (from_orbit(1e-10),), "data set 0"),
        (0.0, (js.Observations.points(GRID.lat[:1], GRID.lon[:1], [1e3 / 3], 1e-5),), "data set 0"),
    ],
)
def test_a_case_that_it_cannot_resolve_is_warned_of(mean, data, words):
    posterior = js.condition(js.Prior(GRID, MODEL, mean=mean), *data)
    with pytest.warns(js.errors.JsdssimWarning, match=f"float32 cannot.*{words}"):
        js.simulate_batches(KEY, posterior, 2, dtype=np.float32)


@pytest.mark.parametrize("dtype", [np.float16, int, "double precision"])
def test_other_types_are_refused(dtype):
    with pytest.raises(js.errors.InputError, match="dtype must be"):
        js.simulate(KEY, js.condition(js.Prior(GRID, MODEL)), 2, dtype=dtype)
