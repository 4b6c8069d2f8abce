"""Yes-or-no values, counts, limits and classes, in configs and through `interpolate`."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jsdssim as js
from jsdssim.config import Config, build
from jsdssim.errors import InputError
from jsdssim.likelihoods import Bernoulli, Binomial, Categorical, Censored

RANDOM = np.random.default_rng(0)
LAT, LON = RANDOM.uniform(45, 50, 250), RANDOM.uniform(5, 12, 250)
DISTANCE = np.hypot(LAT[:, None] - LAT, 0.68 * (LON[:, None] - LON))
FIELD, OTHER = RANDOM.normal(size=(2, 250)) @ np.linalg.cholesky(np.exp(-DISTANCE / 2)).T
LUCK, SEEN = RANDOM.random(250), np.arange(250) < 150


def problem_of(tmp_path, cells, top=(), **keys):
    table = pd.DataFrame({"lat": LAT[:4], "lon": LON[:4], "found": cells, "n": [3, 4, 5, 6]})
    table.to_csv(tmp_path / "data.csv", index=False)
    config = {
        "grid": {"kind": "regular", "step": 1.0, "bounds": [45, 50, 5, 12]},
        "prior": {"covariance": {"kind": "exponential", "variance": 1.0, "scale": 2.0}},
        "observations": {"kind": "points", "file": "data.csv", "value": "found", **keys},
    }
    return build(Config.from_dict(config | dict(top), tmp_path))


def test_a_config_recognises_words_and_limits(tmp_path):
    problem = problem_of(tmp_path, ["<0.5", "2", ">9", "<1"], {"transform": "log"})
    limits = problem.observations["points"].likelihood
    assert isinstance(limits, Censored)
    np.testing.assert_allclose(np.exp(limits.below), [0.5, 0, 0, 1])
    np.testing.assert_allclose(np.exp(limits.above), [np.inf, np.inf, 9, np.inf])
    problem = problem_of(tmp_path, ["yes", "no", "no", "yes"])
    assert isinstance(problem.observations["points"].likelihood, Bernoulli)
    assert problem.in_users_units(np.zeros(35)) == pytest.approx(0.5)
    assert "taken for yes (1) or no (0)" in problem.notes[0]
    problem = problem_of(tmp_path, ["sand", "clay", "peat", "sand"])
    assert isinstance(problem.observations["points"].likelihood, Categorical)
    assert problem.prior.grid.size == 2 * problem.cells.grid.size


def test_a_config_takes_numbers_for_counts_only_when_asked(tmp_path):
    assert problem_of(tmp_path, [0, 1, 1, 0]).observations["points"].likelihood is None
    binomial = {"kind": "binomial", "trials": "n"}
    own = problem_of(tmp_path, [0, 4, 1, 0], likelihood=binomial).observations["points"].likelihood
    assert isinstance(own, Binomial)
    assert own.trials.tolist() == [3, 4, 5, 6]
    with pytest.raises(InputError, match=r"at most the number of trials.*line 3 of data\.csv"):
        problem_of(tmp_path, [0, 5, 1, 0], likelihood=binomial)


def interpolated(folder, values, extra=(), **options):
    places = {"lat": LAT, "lon": LON}
    pd.DataFrame(places | {"found": values} | dict(extra))[SEEN].to_csv(
        folder / "data.csv", index=False
    )
    options |= {"at": pd.DataFrame(places)[~SEEN], "realizations": 30}
    summary = js.workflow.interpolate(folder / "data.csv", folder / "out", **options)
    return summary, pd.read_csv(folder / "out" / "predictions.csv")


@pytest.mark.parametrize(
    ("count", "trials", "options", "message"),
    [
        (-1, 9, {"likelihood": "poisson", "value": "found"}, "negative or not whole"),
        (2.5, 9, {"exposure": "n"}, "negative or not whole"),
        (10, 9, {"trials": "n"}, "more cases than trials"),
        (1, np.nan, {"trials": "n"}, "missing or negative number as the trials"),
        (1, 0, {"exposure": "n"}, "no exposure"),
    ],
)
def test_bad_counts_are_refused_by_line(tmp_path, count, trials, options, message):
    values, amounts = np.arange(250.0) % 4, np.full(250, 9.0)
    values[5], amounts[5] = count, trials
    with pytest.raises(InputError, match=rf"{message} in 1 of the 150 rows .*\(line 7\)"):
        interpolated(tmp_path, values, {"n": amounts}, **options)


@pytest.mark.slow
def test_wells_under_the_detection_limit_stay_clean(tmp_path):
    truth = 0.5 * np.exp(1.5 * (FIELD - np.quantile(FIELD, 0.4)))
    written = [f"{each:.3f}" if each >= 0.5 else "<0.5" for each in truth]
    summary, found = interpolated(tmp_path, written, exceed=0.55)
    assert (summary["likelihood"], summary["transform"]) == ("censored", "log")
    assert found["p_above_0.55"][truth[~SEEN] < 0.25].mean() < 0.25
    assert found["p_above_0.55"][truth[~SEEN] > 1].mean() > 0.75


@pytest.mark.slow
def test_presence_gives_probabilities(tmp_path):
    chance = special.expit(2.5 * FIELD)
    summary, found = interpolated(tmp_path, 1 * (chance > LUCK))
    assert summary["likelihood"] == "bernoulli"
    scores = summary["scores"]["sites"]
    assert 0.05 < scores["brier_score"] < scores["brier_score_of_constant"]
    assert "reliability.png" in summary["figures"]
    assert np.std(found["probability"] - chance[~SEEN]) < 0.8 * chance.std()
    smooth = found["probability"]
    assert (abs(found["mean"] - smooth) < 4 * np.sqrt(smooth * (1 - smooth) / 30)).all()
    js.io.export_ensemble(tmp_path / "out", tmp_path / "high.csv", ["p_above_0.8"])
    with js.io.open_ensemble(tmp_path / "out") as ensemble:
        shares = (ensemble["realizations"].values > 0.8).mean(axis=0)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "high.csv")["p_above_0.8"], shares)


@pytest.mark.slow
def test_rock_types_give_classes(tmp_path):
    rocks = np.where(np.quantile(FIELD, 0.3) > FIELD, "shale", "lime")
    rocks[(rocks == "lime") & (np.median(OTHER) < OTHER)] = "=sand"
    summary, found = interpolated(tmp_path, rocks)
    names = np.array([own["name"] for own in summary["classes"]])
    assert sorted(names) == ["=sand", "lime", "shale"]
    np.testing.assert_allclose(found[["p_shale", "p_lime", "p__sand"]].sum(axis=1), 1)
    assert np.mean(found["most_probable"].str.lstrip("'") == rocks[~SEEN]) > 0.55
    with js.io.open_ensemble(tmp_path / "out") as ensemble:
        drawn = names[ensemble["realizations"].values.astype(int)]
    assert abs(np.mean(drawn == "shale", axis=0) - found["p_shale"]).max() < 4 * 0.5 / 30**0.5


@pytest.mark.slow
def test_presence_follows_the_seasons(tmp_path):
    dates = pd.date_range("2001-01-01", periods=24, freq="MS").repeat(20)
    table = pd.DataFrame({"lat": np.tile(LAT[:20], 24), "lon": np.tile(LON[:20], 24), "day": dates})
    chance = special.expit(1.5 * np.tile(FIELD[:20], 24) - 2 * np.cos(dates.month * np.pi / 6))
    table["seen"] = np.where(np.random.default_rng(1).random(480) < chance, "yes", "no")
    wanted = dates >= "2002-07-01"
    options = {"time": "day", "at": table[wanted], "realizations": 30, "hold_out": 0.1}
    summary = js.workflow.interpolate(table[~wanted], tmp_path, "seen", **options)
    assert "Yearly cycle" in [step["name"] for step in summary["steps"] if step["taken"]]
    found = pd.read_csv(tmp_path / "predictions.csv")["probability"]
    assert np.sqrt(np.mean((found - chance[wanted]) ** 2)) < 0.5 * np.std(chance)
    held_out = summary["validation"]["held_out"]
    assert held_out["brier_score"] < held_out["brier_score_of_constant"]
