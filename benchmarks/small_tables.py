"""How often the intervals of `interpolate` hold, on synthetic tables of few sites.

Each table has its own layout, covariance and shape of values. Its model is chosen as the command
does, and tested at 200 unseen points. The realizations of such a model are Gaussian, so dense
kriging gives their intervals without drawing any.
"""

import argparse
import warnings

import jax
import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

import jsdssim as js

jax.config.update("jax_enable_x64", True)

UNSEEN, LEVELS = 200, (0.5, 0.9, 0.95)
KINDS = "Gaussian", "clustered", "lognormal", "sloping", "Gaussian"


def table(random, count, kind):
    lat, lon = random.uniform(40, 50, count + UNSEEN), random.uniform(0, 15, count + UNSEEN)
    if kind == "clustered":
        lat[:count], lon[:count] = (
            x[np.arange(count) % (count // 4)] + random.normal(0, 0.3, count) for x in (lat, lon)
        )
    xyz = np.asarray(js.geometry.unit_vectors(lat, lon))
    smoothness, scale = random.choice([0.5, 1.5, 2.5]), np.exp(random.uniform(0, np.log(8)))
    x = np.sqrt(2 * smoothness) * np.degrees(cdist(xyz, xyz)) / scale
    covariance = (1 + x * (smoothness > 1) + x * x / 3 * (smoothness > 2)) * np.exp(-x)
    covariance += random.choice([0.001, 0.05, 0.3]) * np.eye(lat.size)
    field = np.linalg.cholesky(covariance) @ random.normal(size=lat.size)
    field += 0.4 * (lat - 45) * (kind == "sloping")
    return lat, lon, np.exp(field) if kind == "lognormal" else 10 + field


def kriged(model, lat, lon, count):
    """Universal kriging in the transformed values."""
    everywhere = js.Grid.from_points(lat, lon)
    matrix = np.asarray(model.covariance.matrix(everywhere.sites))
    design = np.asarray(model.prior(everywhere).trend_at(everywhere.sites))
    data, terms = model.observations, design.shape[1]
    among = matrix[:count, :count] + np.diag(data.noise_variance)
    system = np.block([[among, design[:count]], [design[:count].T, np.zeros((terms, terms))]])
    sides = np.vstack([matrix[:count, count:], design[count:].T])
    weights = np.linalg.solve(system, sides)
    variance = np.diag(matrix)[count:] - (weights * sides).sum(axis=0)
    return model.mean + (data.values - model.mean) @ weights[:count], np.sqrt(variance)


def trial(seed, count):
    lat, lon, values = table(np.random.default_rng([seed, count]), count, KINDS[seed % len(KINDS)])
    sites = js.points.merge(lat[:count], lon[:count], values[:count])
    model = js.points.choose_model(sites, targets=(lat[count:], lon[count:]))
    unseen = js.points.merge(lat[count:], lon[count:], values[count:])
    found = js.points.Predictions(model, unseen, *kriged(model, lat, lon, count))
    return [found.coverage(level) for level in LEVELS]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=100)
    parser.add_argument("--sites", type=int, nargs="+", default=[15, 40, 200])
    options = parser.parse_args()
    warnings.simplefilter("ignore", js.errors.JsdssimWarning)
    for count in options.sites:
        held = np.array([trial(seed, count) for seed in range(options.tables)])
        shares = zip(LEVELS, held.mean(axis=0), stats.sem(held), strict=True)
        print(f"{count} sites:", ", ".join(f"{p:.0%} hold {s:.1%} ± {e:.1%}" for p, s, e in shares))
        kinds = np.resize(KINDS, len(held))
        each = (f"{kind} {held[kinds == kind, 1].mean():.1%}" for kind in dict.fromkeys(kinds))
        print("  of 90 %:", ", ".join(each), flush=True)
