"""Posteriors that are not Gaussian, in release 2's words. Run under it, this stores its answers."""

from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jsdssim as js

jax.config.update("jax_enable_x64", True)

STORED = Path(__file__).parent / "stored" / "release-2-results.npz"

GRID, STEPS = js.Grid.gauss_legendre(3, radius=3480.0), np.arange(6)
LAT, LON, VALUES = 70 * np.sin(STEPS + 1.0), 61.0 * STEPS, np.cos(2.0 * STEPS)
MODEL = js.covariance.Exponential(1.0, 40.0)
TRAINING = stats.laplace.ppf((np.arange(2000) + 0.5) / 2000, scale=0.5**0.5)


def student(**options):
    wild = VALUES + 5.0 * (STEPS == 2)
    data = js.Observations.points(LAT, LON, wild, js.noise.StudentT(0.3))
    return js.Prior(GRID, MODEL, 0.2), [data], options


def non_linear(noise=0.3, **options):
    linear = js.operators.magnetic(GRID, -LAT, LON, 12000.0)
    operator = js.operators.non_linear(lambda b: 30 * b + 200 * b**2, linear)
    return js.Prior(GRID, MODEL, 0.2), [js.Observations(operator, 0.5 + VALUES, noise)], options


def censored():
    transform = js.transforms.NormalScores(np.r_[np.zeros(60), np.arange(1.0, 41)])
    scores = transform.observe(np.array([0, 0, 12.0, 0, 30.0, 0]))
    prior, data = js.Prior(GRID, MODEL), js.Observations.points(LAT / 4, LON / 4, *scores)
    return prior, js.points.propagate_censoring(prior, transform, data), {}


def copula_points(**options):
    data = js.Observations.points(LAT / 2, LON / 2, 2 * VALUES, 0.3)
    return js.CopulaPrior(GRID, MODEL, TRAINING), [data], options


def copula_integral(grid=GRID, model=MODEL, **options):
    operator = js.operators.magnetic(grid, -LAT, LON, 12000.0)
    data = js.Observations(operator, 0.02 * np.sin(3.0 * STEPS), 0.01)
    return js.CopulaPrior(grid, model, TRAINING), [data], options


CASES = {
    "student": student,
    "student_neighbourhood": lambda: student(neighbours=20),
    "non_linear": non_linear,
    "non_linear_student": lambda: non_linear(js.noise.StudentT(0.3)),
    "optimise_each": lambda: non_linear(optimise_each=True),
    "censored": censored,
    "copula_points": copula_points,
    "copula_points_neighbourhood": lambda: copula_points(neighbours=20),
    "copula_integral": copula_integral,
    "copula_integral_iterative": lambda: copula_integral(
        js.Grid.gauss_legendre(9, radius=3480.0),
        js.covariance.Spectral(0.5 ** (STEPS + 1) / (1 - 0.5**6)),
        engine=js.engines.Iterative(),
    ),
}


def results(case):
    prior, data, options = CASES[case]()
    posterior = js.condition(prior, *data, **options)
    found = {
        "mean": posterior.mean,
        "deviation": posterior.deviation,
        "fields": js.simulate(jax.random.key(7), posterior, 4, per_path=2),
    }
    if case.startswith(("student", "non_linear")):
        found["weights"] = posterior.weights[0]
        found["evidence"] = js.log_evidence(prior, *data, **options)
    return {f"{case}.{name}": np.asarray(value) for name, value in found.items()}


if __name__ == "__main__":
    np.savez(STORED, **{name: value for case in CASES for name, value in results(case).items()})
