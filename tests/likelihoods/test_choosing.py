"""Reading outcomes from tables, and choosing a model for them."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jsdssim as js
from jsdssim.errors import FileFormatError, JsdssimWarning


def read(tmp_path, cells, separator=",", **options):
    rows = [f"{10 + i}{separator}{20 + i}{separator}{cell}" for i, cell in enumerate(cells)]
    path = tmp_path / "table.csv"
    path.write_text("\n".join([separator.join(["lat", "lon", "found"]), *rows]), "utf-8")
    return js.io.read_observations(path, outcomes=True, **options)


def test_limits_give_their_number_and_side(tmp_path):
    data = read(tmp_path, ["<0.5", "< 1", "≥100", "0.7", "Tr", "<LOD", "<=2e-1"])
    np.testing.assert_array_equal(data["value"], [0.5, 1, 100, 0.7, 0.2, 0.2, 0.2])
    np.testing.assert_array_equal(data["censored"], [-1, -1, 1, 0, -2, -1, -1])
    data = read(tmp_path, ["<0,5", "1,25", "<0,5"], ";")
    np.testing.assert_array_equal(data["value"], [0.5, 1.25, 0.5])
    with pytest.warns(JsdssimWarning, match="'ND' was taken for no data|dropped 1") as warned:
        assert read(tmp_path, ["<0.5", "ND", "3"])["censored"].values.tolist() == [-1, 0]
    assert len(warned) == 2


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["yes", "No", "no", "yes", "yes", "no"], [1, 0, 0, 1, 1, 0]),
        (["T", "F", "F", "T"], [1, 0, 0, 1]),
        (["sand", "clay", "sand", "None", "clay", "sand"], [2, 1, 2, 0, 1, 2]),
    ],
)
def test_words_give_answers_or_classes(tmp_path, cells, values):
    data = read(tmp_path, cells)
    assert data["value"].values.tolist() == values
    assert data["label"].values.tolist() == cells


def test_names_are_not_classes(tmp_path):
    with pytest.raises(FileFormatError, match="30 different texts"):
        read(tmp_path, [f"well {chr(65 + i)}x" for i in range(30)], value="found")


def test_a_frame_may_mix_numbers_and_limits():
    frame = pd.DataFrame({"lat": [1, 2, 3], "lon": [4, 5, 6], "as": [1.5, "<0.5", "<0.5"]})
    assert js.io.read_observations(frame, outcomes=True)["censored"].values.tolist() == [0, -1, -1]


def presence(count):
    random = np.random.default_rng(0)
    lat, lon = random.uniform(36, 60, count), random.uniform(-10, 30, count)
    chance = special.expit(2.2 * np.sin(lat / 3.5) * np.cos(lon / 6) - 0.6)
    return lat, lon, 1.0 * (random.random(count) < chance), chance


@pytest.mark.slow
def test_two_values_are_judged_by_the_brier_score():
    lat, lon, present, chance = presence(200)
    step = js.points.choose_model(js.points.merge(lat, lon, present)).steps[0]
    assert 0.7 * np.mean(chance * (1 - chance)) < step.crps < 0.3


@pytest.mark.slow
def test_the_chosen_model_is_at_the_top_of_the_evidence():
    lat, lon, _, chance = presence(150)
    likelihood = js.likelihoods.Binomial(10)
    cases = likelihood.draw(jax.random.key(0), special.logit(chance))
    data = js.Observations.points(lat, lon, cases, likelihood=likelihood)
    model, grid = js.points.choose_latent_model(data), js.Grid.from_points(lat, lon)
    less, best, more = (
        js.log_evidence(js.Prior(grid, factor * model.covariance, model.amplitudes[0]), data)
        for factor in (0.6, 1.0, 1 / 0.6)
    )
    assert best > max(less, more)
    scores = js.validation.cross_validate(model.prior(grid), data)
    last = [step for step in model.steps if step.taken][-1]
    assert scores["log_score"] == pytest.approx(last.log_score, abs=0.02)
    assert scores["brier_score"] == pytest.approx(last.brier_score, abs=0.002)
    assert np.std(scores["probability"] - chance) < chance.std() / 2
