"""The plain call against harmonic algebra, over grids, priors, data and noise.

Usage: python benchmarks/defaults.py [GRID ...]
"""

import itertools
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jsdssim as js

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import spectral_cases as cases

jax.config.update("jax_enable_x64", True)

GRIDS = {
    "coarse": js.Grid.gauss_legendre(8, cases.SOURCE),
    "equal-area": js.Grid.equal_area(1000, cases.SOURCE),
    "large": js.Grid.healpix(40, cases.SOURCE),
}
PRIORS = {
    "degree 7": cases.band_limited(7),
    "degree 16": cases.band_limited(16),
    "Gaussian 40°": cases.gaussian(40.0),
    "Gaussian 15°": cases.gaussian(15.0),
}

worst = np.zeros(3)
for name, prior, kind, noise in itertools.product(
    sys.argv[1:] or GRIDS, PRIORS, ("points", "satellite"), (1e-1, 1e-3, 1e-5)
):
    grid, (model, spectrum) = GRIDS[name], PRIORS[prior]
    data, *expected = cases.case(grid, spectrum, kind, noise)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = js.condition(js.Prior(grid, model), data)
        fields = js.simulate(jax.random.key(0), posterior, 200, "auto")
    found = cases.errors(posterior, fields, *expected)
    worst = np.maximum(worst, found)
    print(
        f"{name:<11}{prior:<14}{kind:<10}{noise:<7g}{posterior.engine.name:<14}"
        "mean {:.3f} σ, deviation {:.1%}, spread {:.1%}".format(*found),
        "warned" * bool(caught),
        flush=True,
    )
print("At worst: mean {:.3f} σ, deviation {:.1%}, spread {:.1%}".format(*worst))
