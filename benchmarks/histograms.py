"""How closely Gaussian, direct and copula simulation keep a histogram, on the paper's geometry.

Usage: python benchmarks/histograms.py [dynamo] [lognormal] [two-peaked]
"""

import sys
import warnings

import jax
import numpy as np
from paper import GRID, KEY, point_data, satellite_data

import jsdssim as js

SHAPES = ("dynamo", "lognormal", "two-peaked")
COUNT, COUNT_IF_ITERATED, PER_PATH = 100, 10, 10

# The size of that difference is printed instead.
warnings.filterwarnings("ignore", "No field with this histogram")


def priors(grid, snapshot, shape):
    """The prior of each method, with the snapshot's covariance and a histogram of this shape."""
    covariance = js.Prior.from_gauss(grid, snapshot, lookup=None).covariance
    if shape == "dynamo":
        training = np.asarray(js.harmonics.from_gauss(grid, snapshot))
    else:
        normal = np.random.default_rng(1).normal(size=20_000)
        peaks = 0.3 * normal + np.resize([-1, 1], normal.size)
        training = np.exp(normal) if shape == "lognormal" else peaks
        training *= np.sqrt(covariance(0.0)) / training.std()
    table = js.LookupTable.from_training(training)
    return {
        "Gaussian": js.Prior(grid, covariance, training.mean()),
        "direct": js.Prior(grid, covariance, training.mean(), table),
        "copula": js.CopulaPrior(grid, covariance, training),
    }


def compare(snapshot, shape):
    methods = priors(GRID, snapshot, shape)
    training, free = methods["copula"].histogram, js.condition(methods["copula"])
    if shape == "dynamo":
        truth = js.harmonics.from_gauss(GRID, snapshot)
    else:
        truth = js.simulate(jax.random.key(1), free, 1)[0]
    print(f"\n{shape}: the copula's correlation is off by up to {free.correlation_error:.2f}")
    print("data      method     error  worst  outside  CRPS   misfit")
    surveys = {
        "none": (),
        "points": (point_data(GRID, truth),),
        "satellite": (satellite_data(GRID, truth),),
    }
    for survey, data in surveys.items():
        for method, prior in methods.items():
            posterior = js.condition(prior, *data)
            count = COUNT_IF_ITERATED if (survey, method) == ("satellite", "copula") else COUNT
            fields = np.asarray(js.simulate(KEY, posterior, count, PER_PATH))
            outside = np.mean((fields < training.values[0]) | (fields > training.values[-1]))
            # Data pull each field toward the truth's own histogram, not the training one.
            found = js.diagnostics.histogram_reproduction(GRID, fields, truth if data else training)
            if not data:
                print(f"{survey:9} {method:9} {found['error']:6.3f} {'':6} {outside:7.1%}")
                continue
            errors = found["realization_error"]
            crps = js.validation.score_ensemble(truth, fields)["mean_crps"] / float(truth.std())
            misfit = js.diagnostics.misfit(posterior, fields)["misfit"]
            print(
                f"{survey:9} {method:9} {errors.mean():6.3f} {errors.max():6.3f} {outside:7.1%} "
                f"{crps:6.3f}  {misfit.min():.2f} to {misfit.max():.2f}"
            )


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(SHAPES):
        sys.exit(__doc__)
    for shape in sys.argv[1:] or SHAPES:
        compare(js.datasets.dynamo_snapshot(30), shape)
