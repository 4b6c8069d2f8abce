"""Conditioned fields are judged like one field of the prior, and can still fail."""

import numpy as np
import pytest

import jsdssim as js
from jsdssim.report import verdicts

GRID = js.Grid.regular(1.0, bounds=(0, 12, 0, 12))
PRIOR = js.Prior(GRID, js.covariance.Matern(1.0, 6.0))


@pytest.fixture(scope="module")
def fields():
    factor = np.linalg.cholesky(PRIOR.covariance.matrix(GRID))
    return np.random.default_rng(0).normal(size=(2000, GRID.size)) @ factor.T


@pytest.fixture(scope="module")
def posterior():
    return js.condition(PRIOR, js.Observations.points([5.0], [5.0], [0.0], 1.0))


def test_chance_is_twice_the_scatter_of_single_fields(fields, posterior):
    result = js.diagnostics.variogram_reproduction(posterior, fields, bins=5)
    scatter = result["semivariance"].std("realization")
    np.testing.assert_allclose(result["chance"], 2 * scatter, rtol=0.1)
    unconditioned = js.diagnostics.variogram_reproduction(PRIOR, fields[:100], bins=5)
    np.testing.assert_allclose(unconditioned["chance"], result["chance"] / 10)


@pytest.mark.slow
def test_a_well_measured_field_passes_unless_the_prior_is_wrong(fields, posterior):
    def answers(factor):
        results = [
            js.diagnostics.variogram_reproduction(posterior, factor * f, bins=5)
            for f in fields[:20, None]
        ]
        return [
            [verdicts.on_variogram("", float(r[key]), 1000).answer for r in results]
            for key in ("error", "excess")
        ]

    bare, allowing = answers(1.0)
    assert bare.count("no") > 8 and allowing.count("no") <= 2
    assert answers(3.0)[1].count("no") > 16


def test_data_that_vary_more_than_the_prior_expects_are_no_fault_of_the_realizations(fields):
    lat, lon = np.asarray(GRID.lat)[::3], np.asarray(GRID.lon)[::3]
    given = js.condition(PRIOR, js.Observations.points(lat, lon, 4 * fields[0, ::3], 0.1))
    mean, covariance = np.asarray(given.mean), np.asarray(given.covariance)
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 30)
    right, inflated = (
        js.diagnostics.variogram_reproduction(given, factor * draws, bins=5) for factor in (1, 1.3)
    )
    assert right["error"] > 1 and right["excess"] == 0 and inflated["excess"] > 0.25
    verdict = verdicts.on_variogram("", 0.0, 1000, above=float(right["error"]))
    assert verdict.answer == "yes" and "sill may be too low" in verdict.sentence


def test_a_variogram_at_half_the_priors_is_said_to_be_so():
    verdict = verdicts.on_variogram("", 0.007, 1000, ratios=[0.45, 0.5, 0.55])
    assert verdict.answer == "roughly" and "0.45 to 0.55 times the prior's" in verdict.sentence
    assert verdicts.on_variogram("", 0.007, 1000, ratios=[0.9, 1.1]).answer == "yes"
