import tomllib

import numpy as np
import pytest
from commands import SMALL, small_case

import jsdssim as js
from jsdssim.config import Config, as_table, build, demo_names, demo_path, kinds
from jsdssim.config.data_kinds import DATA_KINDS
from jsdssim.covariance import Covariance
from jsdssim.errors import ConfigError, UnsupportedError

MODEL = {"kind": "exponential", "variance": 1.0, "scale": 30.0}
PAPER = """
[grid]
kind = "gauss_legendre"
n_lat = 31
radius = 3480.0

[prior]
training = "Julien_Gauss_JFM_E-8_snap.dat"
max_degree = 30

[[observations]]
kind = "magnetic"
file = "SW_A_AprilMayJune18_dark_quiet_NEC.txt"
columns = { radius = 2, colatitude = 3, lon = 4, value = 14 }
noise = 6.0

[simulation]
realizations = 500
per_path = 32
seed = 0
"""


@pytest.fixture
def small(tmp_path):
    return Config.read(small_case(tmp_path))


def test_the_papers_case_comes_from_public_data_sets(data_file, tmp_path):
    rows = np.loadtxt(data_file("SW_A_AprilMayJune18_dark_quiet_NEC.txt"), comments="%")
    data_file("Julien_Gauss_JFM_E-8_snap.dat")
    problem = build(Config.from_dict(tomllib.loads(PAPER), tmp_path))
    data = problem.observations["magnetic"]
    np.testing.assert_array_equal(data.values, rows[:, 13])
    np.testing.assert_allclose(data.operator.lat, 90 - rows[:, 2])
    np.testing.assert_array_equal(data.operator.radius, rows[:, 1])
    np.testing.assert_allclose(problem.prior.histogram.values[-1], 2717914.01, atol=0.01)
    assert problem.prior.covariance.degree_variance.size == 531
    assert data.noise == 6 and problem.prior.mean == 0
    assert any("Aubert" in note for note in problem.notes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"simulation.realisations": 3}, "simulation: unknown key 'realisations'. Did you mean"),
        ({"simulaton.seed": 3}, "Did you mean 'simulation'?"),
        ({"simulation.seed": "3"}, "simulation.seed: must be a whole number, but is '3'"),
        ({"simulation.seed": True}, "must be a whole number"),
        ({"simulation.per_path": 0}, "at least 1"),
        ({"cmap": "rdBu"}, "no colour map 'rdBu'. Did you mean 'RdBu'?"),
        ({"simulation": 5}, "simulation: must be a table"),
        ({"format_version": 2}, "Upgrade"),
        ({"grid": None}, "[grid] is missing"),
        ({"prior": None}, "[prior] is missing"),
        ({"grid.kind": None}, "grid: the key 'kind' is missing"),
        ({"grid.kind": "gauss-legendre"}, "Did you mean 'gauss_legendre'?"),
        ({"grid.radius": "3480"}, "radius: must be a number"),
        ({"grid.region": {}}, "grid.region: give box"),
        ({"prior.covariance": None}, "'covariance' is missing"),
        ({"prior.covariance.range": 1}, "prior.covariance: unknown key 'range'"),
        ({"prior.covariance": [MODEL, {"kind": "nugget"}]}, "'variance' is missing"),
        ({"prior.covariance": "exponential"}, "must be a table with a kind"),
        ({"prior.training": {"kind": "distribution"}}, "prior.training: the key 'name' is missing"),
        ({"prior.training.colum": 1}, "prior.training: unknown key 'colum'"),
        ({"prior.method": "copula", "prior.mean": 1.0}, "cannot take the key 'mean'"),
        ({"prior.method": "direct", "prior.training": None}, "needs the key 'training'"),
        ({"prior.max_degree": 3}, "no coefficients are given"),
        ({"observations.0.nose": 1}, "observations[1]: unknown key 'nose'. Did you mean 'noise'?"),
        ({"observations.0.columns": {"latitude": 1}}, "Did you mean 'lat'?"),
        ({"observations.0.columns": {"noise": 3}}, "noise is given twice"),
        ({"observations.0.file": None}, "'file' is missing"),
        ({"observations.0.layers": "core"}, "the prior has none"),
        ({"observations.0.synthetic": {"places": "given"}}, "need a [truth]"),
        ({"observations.0.kind": "magnetic", "transform": "log"}, "method = 'copula'"),
    ],
)
def test_faults_are_named(small, changes, message):
    with pytest.raises(ConfigError) as caught:
        small.updated(changes)
    assert message in str(caught.value)


def test_a_wrong_value_anywhere_gives_an_error_of_ours(small):
    def paths(table, prefix=""):
        for key, value in table.items() if isinstance(table, dict) else enumerate(table):
            yield f"{prefix}{key}"
            if isinstance(value, dict | list):
                yield from paths(value, f"{prefix}{key}.")

    refused = 0
    for path in paths(small.to_dict()):
        for wrong in ("x", "", -1, 0.5, True, [], [[1], 2], ["x"], {}, {"kind": []}, {"file": 1}):
            try:
                build(small.updated({"prior.method": "gaussian", path: wrong}))
            except js.errors.InputError:
                refused += 1
    assert refused > 200


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_reads_as_editors_save_it(small, tmp_path, encoding):
    (tmp_path / "saved.toml").write_text(SMALL, encoding=encoding, newline="\r\n")
    assert Config.read(tmp_path / "saved.toml").fingerprint() == small.fingerprint()


def test_a_config_reads_as_people_paste_it(small, tmp_path):
    pasted = SMALL.replace("n_lat = 6", 'n_lat\u00a0= "6"').replace("0.1", '"1e-1"')
    path = tmp_path / "pasted.toml"
    path.write_text(f'```toml\ntitle = "1\u00a0"\nunits = "1"{pasted}```\n', encoding="utf-8")
    assert Config.read(path).to_dict() == small.to_dict() | {"title": "1\u00a0", "units": "1"}
    path.write_text('[prior]\ntraining = "C:\\data\\x.csv"\n')
    with pytest.raises(ConfigError, match=r"not valid TOML.*line 2.*backslash"):
        Config.read(path)


def test_a_config_written_elsewhere_reaches_the_same_files(small, tmp_path):
    (tmp_path / "mine.py").write_text("def mean(lat, lon):\n    return lat\n")
    config = small.updated({"prior.mean": {"function": "mine.py:mean"}})
    other = tmp_path / "a" / "b"
    other.mkdir(parents=True)
    (other / "moved.toml").write_text(config.to_toml(other))
    moved = Config.read(other / "moved.toml")
    assert set(moved.file_names()) == {"../../stations.csv", "../../mine.py"}
    before = config.fingerprint()
    assert moved.fingerprint() == before
    (tmp_path / "mine.py").write_text("def mean(lat, lon):\n    return lon\n")
    assert moved.fingerprint() != before
    assert build(moved).prior.mean(1, 2) == 2


def test_a_file_beside_the_config_comes_before_a_public_one(small, tmp_path):
    (tmp_path / "stations.csv").rename(tmp_path / "test_data_01.csv")
    config = small.updated({"prior.training": None, "observations.0.file": "test_data_01.csv"})
    problem = build(config)
    assert problem.observations["points"].size == 5 and not problem.notes


@pytest.mark.parametrize("name", demo_names())
def test_demos_survive_being_written_back(name):
    config = Config.read(demo_path(name))
    assert Config.from_dict(tomllib.loads(config.to_toml())).to_dict() == config.to_dict()


def test_every_public_covariance_and_operator_has_a_kind():
    public = [getattr(js.covariance, name) for name in js.covariance.__all__]
    models = {c.__name__ for c in public if isinstance(c, type) and issubclass(c, Covariance)}
    bases = {"Covariance", "Isotropic", "BandLimited", "Layered", "Independent"}
    reached = {kind.title().replace("_", "") for kind in kinds.COVARIANCES}
    assert models - bases <= reached
    makers = {name for name in js.operators.__all__ if name.islower()}
    by_other_keys = {"stack", "weighted", "epoch_weights", "external_field", "offsets"}
    helpers = {"as_operator", "from_function", "non_linear", "reference_times"}
    assert makers - set(DATA_KINDS) == by_other_keys | helpers


def test_a_model_becomes_a_table_and_back(small):
    c = js.covariance
    spectral = c.Spectral.from_lowes([0.0, 2.0, 1.0], c.ExponentialTaper((0.3, 0.1), 0.4, 20))
    varying = c.NonStationary(c.HarmonicMap(2.0, 1, [0.1, 0.2, 0.3]), 20.0)
    model = 2 * spectral + c.Matern(1, 20, 2.5) * c.Wendland(1, 90) + c.Nugget(0.1) + varying
    model += c.Modulated(c.Anisotropic(c.Matern(1, 5), 0.5, 30, (10, 20)), varying.variance)
    assert build(small.updated({"prior.covariance": as_table(model)})).prior.covariance == model
    with pytest.raises(UnsupportedError):
        as_table(c.Dense(np.eye(2)))


def test_auto_is_the_default_engine_but_for_synthetic_sums():
    table = {
        "grid": {"kind": "gauss_legendre", "n_lat": 4},
        "prior": {"covariance": {"kind": "spectral", "degree_variance": [0, 1.0]}},
    }

    def engine(**more):
        return build(Config.from_dict(table | more)).engine

    assert engine() is None and engine(simulation={"engine": "auto"}) is None
    assert engine(simulation={"engine": "auto", "neighbours": 9}).neighbours == 9
    survey = {"places": "orbit", "count": 5, "altitude": 1e5}
    data = {"kind": "magnetic", "synthetic": survey, "noise": 1.0}
    assert engine(observations=data, truth={"kind": "synthetic_core"}).name == "exact"
