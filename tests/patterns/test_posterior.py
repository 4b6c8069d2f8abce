"""What holds however little the network has learnt. One short training serves every test."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jsdssim as js
from jsdssim.errors import FileFormatError, InputError, JsdssimWarning, UnsupportedError
from jsdssim.patterns import conditioning

pytestmark = pytest.mark.slow

GRID, FINE = js.Grid.gauss_legendre(10), js.Grid.regular(6.0)
IMAGE, TRUTH = (js.synthetic.channels(s, g, 0.5, 2, 3) for s, g in enumerate((FINE, GRID)))
SHORT = {"training_steps": 100, "sampling_steps": 8}
NODES, OFFSET = np.arange(3, GRID.size, 11), 40.0
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def data():
    """Exact points on and between nodes, and averages of which half have an unknown offset."""
    lat, lon = np.r_[GRID.lat[NODES], 90, 12.3], np.r_[GRID.lon[NODES], 0, 359]
    caps = js.operators.cap_average(GRID, **js.synthetic.scattered(0, 40), angle=30.0)
    shifted = np.arange(40)[:, None] % 2.0
    values = caps(TRUTH) + OFFSET * shifted[:, 0] + js.synthetic.errors(1, 40, 0.01)
    return (
        js.Observations.points(lat, lon, np.r_[TRUTH[NODES], 0.3, 0.6]),
        js.Observations(caps, values, 0.01, nuisance=shifted),
    )


@pytest.fixture(scope="module")
def untrained():
    return js.PatternPrior(GRID, FINE, IMAGE, keep="latitude", **SHORT)


@pytest.fixture(scope="module")
def posterior(untrained, data):
    return js.condition(untrained, *data)


@pytest.fixture(scope="module")
def fields(posterior):
    return np.asarray(js.simulate(KEY, posterior, 6, batch_size=3))


def test_exact_points_are_honoured_and_averages_fitted(posterior, data, fields):
    np.testing.assert_allclose(fields[:, NODES], np.tile(TRUTH[NODES], (6, 1)), atol=1e-5)
    assert np.delete(fields, NODES, axis=1).std(axis=0).min() > 1e-3
    between = posterior.at(*data[0].operator.positions)
    np.testing.assert_allclose(between.mean, data[0].values, atol=1e-5)
    assert between.deviation.max() < 1e-5
    residuals = np.array(data[1].values - data[1].operator(fields))
    offsets = residuals[:, 1::2].mean(axis=1, keepdims=True)
    residuals[:, 1::2] -= offsets
    assert abs(offsets - OFFSET).max() < 0.1
    assert np.sqrt(np.mean(residuals**2)) < 0.013


def test_a_realization_does_not_depend_on_how_it_is_asked_for(posterior, fields):
    later = js.simulate(KEY, posterior, 3, per_path="auto", start=3, batch_size=3)
    np.testing.assert_array_equal(later, fields[3:])
    keys = jax.vmap(jax.random.key)(np.arange(2))
    mapped = eqx.filter_jit(jax.vmap(js.sample, (0, None)))(keys, posterior)
    np.testing.assert_allclose(mapped[0], fields[0], atol=1e-3)
    assert abs(mapped[1] - fields[0]).max() > 0.1


def test_training_is_repeatable_and_reports_its_steps(untrained, data, posterior):
    seen = []
    again = js.patterns.train(untrained, *data, progress=lambda *counts: seen.append(counts))
    assert seen == [(50, 100), (100, 100)]
    assert eqx.tree_equal(again.network, posterior.prior.network)


def test_the_units_of_the_field_play_no_part(data, fields):
    prior = js.PatternPrior(GRID, FINE, 1e6 * IMAGE, keep="latitude", **SHORT)
    scaled = [
        js.Observations(d.operator, 1e6 * d.values, 1e6 * d.noise, nuisance=d.nuisance)
        for d in data
    ]
    found = js.simulate(KEY, js.condition(prior, *scaled), 3, batch_size=3)
    np.testing.assert_allclose(found / 1e6, fields[:3], atol=0.02)


class TrainedError(Exception):
    pass


@pytest.fixture
def no_training(monkeypatch):
    def refuse(*_):
        raise TrainedError

    monkeypatch.setattr(conditioning._Conditioning, "_lesson", refuse)


def test_a_stored_network_gives_the_same_fields(
    untrained, data, posterior, fields, tmp_path, no_training
):
    js.io.write_network(tmp_path / "net.npz", posterior.prior.network)
    prior = untrained.with_network(js.io.read_network(tmp_path / "net.npz"))
    again = js.simulate(KEY, js.condition(prior, *data), 6, batch_size=3)
    np.testing.assert_array_equal(again, fields)


def test_a_network_is_kept_for_new_values_and_for_nothing_else(posterior, data, no_training):
    prior, (points, caps) = posterior.prior, data
    assert js.patterns.train(prior, points, eqx.tree_at(lambda d: d.values, caps, -caps.values))
    negative = js.PatternPrior(GRID, FINE, -IMAGE, keep="latitude", **SHORT)
    mirrored = js.Observations.points(-points.operator.lat, points.operator.lon, points.values)
    for arguments in (
        (negative.with_network(prior.network), points, caps),
        (prior, mirrored, caps),
        (prior, points, eqx.tree_at(lambda d: d.noise, caps, 2 * caps.noise)),
        (prior, points),
    ):
        with pytest.warns(JsdssimWarning, match="trained for another"), pytest.raises(TrainedError):
            js.patterns.train(*arguments)


def test_data_in_other_units_are_warned_of(posterior, data):
    points = eqx.tree_at(lambda d: d.values, data[0], 100 * data[0].values)
    with pytest.warns(JsdssimWarning, match="same units and level"):
        js.condition(posterior.prior, points, data[1])


def test_what_it_cannot_do_is_refused_by_name(posterior, data, fields):
    prior = posterior.prior
    for attempt in (
        lambda: js.log_evidence(prior, *data),
        lambda: js.validation.cross_validate(prior, *data),
        lambda: js.replay(posterior, np.arange(GRID.size), fields[0]),
        lambda: jax.jit(lambda: js.condition(prior, *data).mean)(),
    ):
        with pytest.raises(UnsupportedError, match="PatternPrior"):
            attempt()
    for attempt in (lambda: posterior.covariance, lambda: js.Prior.stack(a=prior)):
        with pytest.raises(InputError, match="PatternPrior"):
            attempt()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"format_version": 2}, "Upgrade jsdssim"),
        ({"first": np.array([{}])}, "not a whole network"),
        ({"hidden": np.zeros(3)}, "wrong shapes"),
        ({"scale": np.nan}, "not finite"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(posterior, tmp_path, changes, words):
    js.io.write_network(path := tmp_path / "net.npz", posterior.prior.network)
    with np.load(path) as file:
        arrays = dict(file) | changes
    np.savez(path, **arrays)
    with pytest.raises(FileFormatError, match=words):
        js.io.read_network(path)
