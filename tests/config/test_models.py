"""Each part of a config gives the object that the library's own calls give."""

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jsdssim as js
from jsdssim.config import Config, build
from jsdssim.errors import ConfigError, JsdssimWarning

GRID = {"kind": "gauss_legendre", "n_lat": 6}
CORE = GRID | {"radius": 3480.0}
MODEL = {"kind": "exponential", "variance": 1.0, "scale": 30.0}
LAT, LON, VALUES = [10.0, -35.0, 60.0], [20.0, 100.0, 250.0], [0.5, 1.0, 3.5]
TABLE = """lat,lon,radius,time,site,part,size,sigma,value
10,20,6800,2020-01-01,A,r,5,0.3,0.5
-35,100,6900,2021-01-01,B,theta,10,0.6,1.0
60,250,7000,2024-01-01,A,east,15,1.2,3.5
"""
FILE = {"file": "data.csv", "noise": 1.0}
RADIUS = [6800.0, 6900.0, 7000.0]


@pytest.fixture(scope="module")
def grid():
    return js.Grid.gauss_legendre(6, 3480.0)


@pytest.fixture
def make(tmp_path):
    (tmp_path / "data.csv").write_text(TABLE)

    def problem(*observations, prior=(), **top):
        table = {"grid": CORE, "observations": observations, **top}
        if "layers" not in top:
            table["prior"] = {"covariance": MODEL, **dict(prior)}
        return build(Config.from_dict(table, tmp_path))

    return problem


def only(problem):
    (data,) = problem.observations.values()
    return data


@pytest.mark.parametrize(
    ("table", "size"),
    [
        ({"kind": "equal_area", "n": 20}, 20),
        ({"kind": "regular", "step": 10, "bounds": [0, 20, 350, 20]}, 6),
        ({"kind": "healpix", "nside": 1}, 12),
        ({"kind": "lebedev", "order": 5}, 14),
        ({"kind": "from_points", "lat": LAT, "lon": LON}, 3),
        ({"kind": "from_file", "file": "data.csv", "columns": {"weights": "size"}}, 3),
        (GRID | {"region": {"box": [0, 90, 0, 360]}}, 33),
        (GRID | {"region": {"cap": [90, 0, 30]}}, 11),
    ],
)
def test_grids(make, table, size):
    assert make(grid=table).prior.grid.size == size


def test_covariances_from_arrays_ensembles_and_the_users_code(make, grid, tmp_path):
    fields = np.random.default_rng(0).normal(size=(9, 66))
    np.save(tmp_path / "fields.npy", fields)
    np.savetxt(tmp_path / "c.txt", np.cov(fields.T))
    (tmp_path / "own.py").write_text(
        "import jsdssim as js\n"
        "def model(scale): return js.covariance.Spherical(2.0, scale)\n"
        "def scale(lat, lon): return 20 + lat / 10\n"
    )

    def prior(covariance, **keys):
        return make(prior={"covariance": covariance, **keys}).prior

    dense = prior({"kind": "dense", "file": "c.txt"})
    np.testing.assert_allclose(dense.covariance.values, np.cov(fields.T))
    learnt = prior({"kind": "empirical", "shrinkage": 0.2}, training="fields.npy", mean="ensemble")
    assert learnt.covariance == js.covariance.Empirical(fields, 0.2)
    np.testing.assert_allclose(learnt.mean, fields.mean(axis=0))
    own = prior({"kind": "custom", "function": "own.py:model", "arguments": {"scale": 40}})
    assert own.covariance == js.covariance.Spherical(2.0, 40.0)
    np.save(tmp_path / "v.npy", 1 + fields[0] ** 2)
    variance = {"kind": "node_map", "values": {"file": "v.npy"}}
    table = {"kind": "non_stationary", "variance": variance, "scale": {"function": "own.py:scale"}}
    np.testing.assert_allclose(np.diag(prior(table).covariance_matrix()), 1 + fields[0] ** 2)


def test_training_histograms(make, grid, tmp_path):
    def prior(training, *data):
        return make(*data, prior={"training": training}).prior

    weighted = prior({"file": "data.csv", "value": "value", "weights": "size"})
    np.testing.assert_allclose(weighted.mean, np.average(VALUES, weights=[5, 10, 15]))
    own = prior({"kind": "data"}, {"kind": "points", "file": "data.csv"})
    np.testing.assert_array_equal(own.histogram.values, VALUES)
    named = prior({"kind": "distribution", "name": "lognorm", "parameters": {"s": 0.5}})
    np.testing.assert_allclose(named.mean, stats.lognorm(0.5).mean(), rtol=1e-4)
    with pytest.raises(ConfigError, match="takes the parameters s"):
        prior({"kind": "distribution", "name": "lognorm"})

    rows = np.array([[4.0, 4.0], [1.0, 1.0], [4.0, 4.0]])
    places = {"lat": [-60.0, 0.0, 60.0], "lon": [90.0, 270.0]}
    xr.DataArray(rows, places, name="q").to_netcdf(tmp_path / "q.nc")
    np.testing.assert_allclose(prior("q.nc").mean, 2.5)
    np.testing.assert_allclose(prior({"file": "q.nc", "area_weighted": False}).mean, 3.0)

    for name, g in (("a.txt", 1.0), ("b.txt", 3.0)):
        (tmp_path / name).write_text(f"n m g h\n1 0 {g} 0\n1 1 0 0\n")
    spectrum = {"kind": "training_spectrum", "taper": {"kind": "none"}}
    dipoles = make(prior={"training": ["a.txt", "b.txt"], "covariance": spectrum}).prior
    gain = 2 * (6371.2 / 3480) ** 3
    np.testing.assert_allclose(dipoles.covariance.degree_variance, [0, 5 * gain**2 / 3])
    np.testing.assert_allclose(
        dipoles.histogram.values[-1], 3 * gain * np.sin(np.radians(grid.lat[0]))
    )


def test_regions_trend_method_and_engine(make, grid):
    north = {"box": [0, 90, 0, 360], "training": {"kind": "data"}}
    points = {"kind": "points", "file": "data.csv"}
    problem = make(points, prior={"regions": [north], "trend": 1}, simulation={"neighbours": 5})
    table = problem.prior.table
    np.testing.assert_array_equal(table.region, np.asarray(grid.lat) > 0)
    assert table.tables[0] is None
    np.testing.assert_array_equal(table.tables[1].histogram.values, [0.5, 3.5])
    assert problem.prior.trend == js.Trend.harmonics(1)
    assert (
        make(points, prior={"training": north["training"], "method": "gaussian"}).prior.table
        is None
    )
    local = make(points, simulation={"neighbours": 5}).condition()
    assert "Exact" not in type(local).__name__


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [0.3, 0.6, 1.2]),
        ({"noise": 2.0}, 2.0),
        ({"columns": {"noise": False}}, 0.0),
        (
            {"columns": {"noise": "size"}, "noise_factor": 0.2, "noise_floor": 2.0},
            np.hypot([1, 2, 3], 2),
        ),
        ({"noise": np.eye(3) + 1, "noise_floor": 2.0}, 5 * np.eye(3) + 1),
    ],
)
def test_noise(make, keys, expected):
    np.testing.assert_allclose(
        only(make({"kind": "points", "file": "data.csv", **keys})).noise, expected
    )


def test_log_values_and_their_noise(make):
    data = only(make({"kind": "points", "file": "data.csv"}, transform="log"))
    np.testing.assert_allclose(data.values, np.log(VALUES))
    np.testing.assert_allclose(
        stats.lognorm(data.noise).std() / stats.lognorm(data.noise).mean(), [0.6, 0.6, 1.2 / 3.5]
    )


def test_the_readers_options_and_dropped_rows(make, tmp_path):
    (tmp_path / "odd.csv").write_text("a|b|c|d\n10|20|1,5|2\n0|0|-9|2\n5|5|2,5|\n")
    table = {"file": "odd.csv", "separator": "|", "decimal": ",", "missing": -9, "noise": 1.0}
    columns = {"lat": "a", "lon": 2, "value": "c", "angle": "d"}
    with pytest.warns(JsdssimWarning, match="line [34]"):
        data = only(make({"kind": "cap_average", "columns": columns, **table}))
    assert data.values.tolist() == [1.5]


def test_only_columns_that_are_used_must_be_sound(make, tmp_path):
    text = "lat,lon,date,sigma,value\n1,2,01/02/2020,0.1,5\n3,4,03/04/2020,,6\n"
    (tmp_path / "gaps.csv").write_text(text)
    assert only(make({"kind": "points", "file": "gaps.csv", "noise": 1.0})).size == 2
    with pytest.warns(JsdssimWarning), pytest.raises(js.errors.InputError, match="complete"):
        make({"kind": "points", "file": "gaps.csv"})


def test_synthetic_values_at_the_places_of_a_file(make, tmp_path):
    (tmp_path / "places.csv").write_text("lat,lon\n90,0\n")
    (tmp_path / "dipole.txt").write_text("n m g h\n1 0 1 0\n1 1 0 0\n")
    table = {"kind": "points", "file": "places.csv", "synthetic": {"places": "given"}}
    np.testing.assert_allclose(
        only(make(table, truth="dipole.txt")).values, 2 * (6371.2 / 3480) ** 3
    )


def test_a_component_of_vires_vectors(make, data_file):
    path = data_file("test_data_01.csv")
    east = js.io.read_observations(path, "B_NEC")["value"].values[:, 1]
    for keys in ({"value": "B_phi"}, {"value": "B_NEC", "component": "east"}):
        data = only(make({"kind": "magnetic", "file": path, "noise": 1.0, **keys}))
        np.testing.assert_array_equal(data.values, east)
        np.testing.assert_array_equal(data.operator.direction[0], [0, 0, 1])


@pytest.mark.parametrize(
    ("table", "arguments"),
    [
        (
            {"kind": "magnetic", "columns": {"component": "part"}},
            (LAT, LON, RADIUS, ["r", "theta", "east"]),
        ),
        ({"kind": "gravity_potential"}, (LAT, LON, RADIUS)),
        ({"kind": "gravity_attraction", "radius": 7000.0}, (LAT, LON, 7000.0)),
        ({"kind": "cap_average", "columns": {"angle": "size"}}, (LAT, LON, [5, 10, 15])),
        (
            {"kind": "cell_average", "north": 80, "east": 300, "columns": {"south": 1, "west": 2}},
            (LAT, 80, LON, 300),
        ),
        (
            {
                "kind": "path_average",
                "end_lat": 0,
                "end_lon": 0,
                "columns": {"start_lat": 1, "start_lon": 2},
            },
            (LAT, LON, 0, 0),
        ),
        ({"kind": "harmonic_coefficients", "max_degree": 1, "min_degree": 1}, (1, 1)),
        ({"kind": "gauss_coefficients", "max_degree": 1}, (1,)),
    ],
)
def test_operators(make, grid, table, arguments):
    data = only(make(FILE | table))
    assert data.operator == getattr(js.operators, table["kind"])(grid, *arguments)
    np.testing.assert_array_equal(data.values, VALUES)


def test_the_users_function_and_matrix(make, tmp_path):
    (tmp_path / "own.py").write_text("def first(m): return m[:3]\ndef bad(m): return 1 / 0\n")
    np.save(tmp_path / "g.npy", np.eye(3, 66))
    problem = make(
        FILE | {"kind": "function", "function": "own.py:first"},
        FILE | {"kind": "matrix", "matrix": {"file": "g.npy"}},
    )
    for data in problem.observations.values():
        np.testing.assert_array_equal(data.operator.matrix(), np.eye(3, 66))
    with pytest.raises(js.errors.InputError, match="ZeroDivisionError"):
        make(FILE | {"kind": "function", "function": "own.py:bad"})


def test_delays_become_speed_anomalies(make):
    path = {"start_lat": 0, "start_lon": 0, "end_lat": 0, "end_lon": 90, "speed": 4.0}
    data = only(make({"kind": "travel_time", **path, "values": [10.0], "noise": 5.0}))
    seconds = np.pi / 2 * 3480 / 4
    np.testing.assert_allclose([data.values, data.noise], [[-1000 / seconds], [500 / seconds]])


def test_layers_with_a_rate_of_change(make, grid):
    layers = {
        "field": {"covariance": MODEL},
        "rate": {"covariance": MODEL},
        "unseen": {"covariance": MODEL, "grid": {"kind": "equal_area", "n": 4}},
    }
    weights = {"field": 1, "rate": {"since": 2021.0}}
    problem = make(
        FILE | {"kind": "magnetic", "layers": weights},
        FILE | {"kind": "points", "layers": "unseen"},
        layers=layers,
    )
    green = np.asarray(js.operators.magnetic(grid, LAT, LON, RADIUS).matrix())
    expected = np.hstack([green, [[-1], [0], [3]] * green, np.zeros((3, 4))])
    found = problem.prior.align(problem.observations["magnetic"].operator).matrix()
    np.testing.assert_allclose(found, expected)
    assert problem.observations["points"].operator.layer == "unseen"
    assert problem.magnetic == {"field": True, "rate": True, "unseen": False}


def test_correlated_epochs_are_interpolated_in_time(make, grid):
    covariance = {"kind": "stratified", "model": MODEL, "coordinates": [2020, 2024], "length": 8}
    members = {"early": {"epoch": 2020}, "late": {"epoch": 2024, "mean": 5.0}}
    prior = {"covariance": covariance, "members": members, "mean": 2.0}
    problem = make(FILE | {"kind": "magnetic"}, prior=prior)
    assert problem.prior.mean == {"early": 2, "late": 5}
    green = np.asarray(js.operators.magnetic(grid, LAT, LON, RADIUS).matrix())
    late = np.array([[0], [0.25], [1]])
    np.testing.assert_allclose(
        only(problem).operator.matrix(), np.hstack([(1 - late) * green, late * green])
    )


def test_nuisance_terms(make):
    nuisance = {"columns": ["size"], "offset_by": "site", "external_degree": 1}
    terms = only(make(FILE | {"kind": "magnetic", "nuisance": nuisance})).nuisance
    np.testing.assert_array_equal(terms[:, :3], [[5, 1, 0], [10, 0, 1], [15, 1, 0]])
    np.testing.assert_allclose(terms[:, 3], -np.sin(np.radians(LAT)))
    assert terms.shape == (3, 6)


def test_nuisance_terms_may_have_a_prior(make):
    keys = FILE | {"kind": "magnetic", "nuisance_deviation": [2.0, np.inf]}
    data = only(make(keys | {"nuisance": {"offset_by": "site"}}))
    np.testing.assert_array_equal(data.nuisance_deviation, [2, np.inf])
    with pytest.raises(js.errors.ConfigError, match="the key 'nuisance'"):
        make(keys)


def test_synthetic_data_are_the_truth_plus_the_stated_noise(make, grid):
    core = {"kind": "synthetic_core", "max_degree": 5}
    survey = {"places": "orbit", "count": 2000, "altitude": 600.0, "inclination": 70.0}
    problem = make(
        {"kind": "magnetic", "synthetic": survey, "noise": 3.0, "hold_out": 0.25},
        {"kind": "points", "synthetic": {"places": "nodes", "count": 66}},
        truth=core,
        prior={"training": core},
    )
    used, held = problem.observations["magnetic"], problem.held_out["magnetic"]
    assert (used.size, held.size) == (1500, 500)
    assert not set(used.values.tolist()) & set(held.values.tolist())
    assert abs(np.std(used.values - used.operator(problem.truth)) / 3 - 1) < 4 / np.sqrt(3000)
    assert 69 < np.abs(used.operator.positions[0]).max() <= 70
    np.testing.assert_array_equal(problem.observations["points"].values, problem.truth)
    assert not np.allclose(problem.truth, problem.training[0], rtol=0.1)


def test_a_truth_from_the_prior_is_no_member_of_the_ensemble(make):
    problem = make(
        {"kind": "points", "synthetic": {"places": "nodes", "count": 3}}, truth={"kind": "prior"}
    )
    assert np.isin(only(problem).values, problem.truth).all()
    first = js.sample(jax.random.fold_in(jax.random.key(0), 0), js.condition(problem.prior))
    assert not np.allclose(first, problem.truth, atol=0.5)
