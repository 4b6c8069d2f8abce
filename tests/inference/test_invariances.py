"""Results do not depend on the axes, the order or grouping of the data, or the units."""

from typing import NamedTuple

import dense
import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import jsdssim as js
from jsdssim.geometry import lat_lon, unit_vectors

N_NODES, N_POINTS, N_AVERAGES = 9, 12, 3
# With more neighbours than data, that engine approximates nothing that an order could change.
ENGINES = pytest.mark.parametrize(
    "engine",
    [js.engines.Exact(), pytest.param(js.engines.Neighbourhood(24), marks=pytest.mark.slow)],
    ids=lambda engine: engine.name,
)
SEEDED = settings(
    max_examples=12,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)


class Survey(NamedTuple):
    """Points with an unknown offset, and averages of the nodes, of a field of unknown mean."""

    nodes: np.ndarray
    places: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    weights: np.ndarray
    averages: np.ndarray
    scale: float
    unit: float = 1.0


@st.composite
def surveys(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    places = np.array(dense.random_places(rng, N_NODES + N_POINTS))
    places[:, 0] = draw(st.sampled_from([(90.0, 0.0), (-90.0, 33.0), (0.0, 180.0), (5.0, 0.0)]))
    places[:, -1] = places[:, draw(st.integers(0, 3))]
    noise = rng.uniform(0.05, 1, N_POINTS) * (rng.uniform(size=N_POINTS) > 0.2)
    return Survey(
        *np.split(places, [N_NODES], axis=1),
        rng.normal(draw(st.floats(-100, 100)), 1, N_POINTS),
        noise,
        rng.dirichlet(np.ones(N_NODES), N_AVERAGES),
        rng.normal(size=N_AVERAGES),
        draw(st.floats(5, 90)),
    )


def results(survey, engine, groups=(slice(None),), averages_first=False):
    """In the units that the survey was drawn in. Only the averages have the unknown offset."""
    unit = survey.unit
    model = js.covariance.Matern(unit**2, survey.scale, 1.5)
    prior = js.Prior(js.Grid.from_points(*survey.nodes), model, trend=js.Trend.constant())
    points = np.vstack([survey.places, unit * survey.values, unit * survey.noise])
    data = [js.Observations.points(*points[:, group]) for group in groups]
    offset = np.ones((N_AVERAGES, 1))
    averages = js.Observations(survey.weights, unit * survey.averages, unit / 5, nuisance=offset)
    data.insert(0 if averages_first else len(data), averages)
    posterior = js.condition(prior, *data, engine=engine)
    freedom = N_POINTS + N_AVERAGES - posterior.coefficients.size
    return {
        "mean": posterior.mean / unit,
        "variance": posterior.variance / unit**2,
        "amplitudes": posterior.coefficients / unit,
        "evidence": js.log_evidence(prior, *data, engine=engine) + freedom * np.log(unit),
    }, posterior


def assert_same(found, expected):
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], 1e-7, 1e-7, err_msg=name)


@pytest.mark.slow
@ENGINES
@SEEDED
@given(surveys(), st.tuples(*[st.floats(-180, 180)] * 3))
def test_the_sphere_may_be_rotated(engine, survey, angles):
    def turned(places):
        rotation = Rotation.from_euler("zyx", angles, degrees=True)
        return np.array(lat_lon(rotation.apply(np.array(unit_vectors(*places)))))

    rotated = survey._replace(nodes=turned(survey.nodes), places=turned(survey.places))
    assert_same(results(rotated, engine)[0], results(survey, engine)[0])


@ENGINES
@SEEDED
@given(surveys(), st.permutations(range(N_POINTS)), st.permutations(range(N_AVERAGES)))
def test_data_may_be_reordered(engine, survey, order, rows):
    shuffled = survey._replace(weights=survey.weights[rows], averages=survey.averages[rows])
    found = results(shuffled, engine, [order], averages_first=True)[0]
    assert_same(found, results(survey, engine)[0])


@ENGINES
@SEEDED
@given(surveys(), st.permutations(range(N_POINTS)), st.sampled_from([1, 5]))
def test_data_may_be_split_into_two_sets(engine, survey, order, cut):
    found = results(survey, engine, [order[:cut], order[cut:]])[0]
    assert_same(found, results(survey, engine)[0])


@pytest.mark.slow
@ENGINES
@SEEDED
@given(surveys(), st.floats(-20, 20))
def test_units_may_be_rescaled_also_in_realizations(engine, survey, exponent):
    def with_fields(unit):
        found, posterior = results(survey._replace(unit=unit), engine)
        fields = js.simulate(jax.random.key(0), posterior, 2, per_path=2) / unit
        return found, np.asarray(fields)

    (found, fields), (expected, as_drawn) = with_fields(10**exponent), with_fields(1.0)
    assert_same(found, expected)
    np.testing.assert_allclose(fields, as_drawn, atol=1e-5)  # The root of the jitter is 1e-6.
