"""Time covariances and variograms against one Cholesky factorisation of a 1,891 x 1,891 matrix."""

import jax
import numpy as np
from timing import best, cholesky_unit, row

import jsdssim as js
from jsdssim.geometry import Sites

jax.config.update("jax_enable_x64", True)


def main():
    rng = np.random.default_rng(0)
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, 70_000))), rng.uniform(0, 360, 70_000)
    grid, sites = js.Grid.gauss_legendre(31), Sites.at(lat[:2000], lon[:2000])
    values, ensemble = rng.normal(size=lat.size), rng.normal(size=(1000, grid.size))
    spectral = js.covariance.Spectral.from_lowes(np.ones(31), js.covariance.ExponentialTaper())
    matern = js.covariance.Matern(1.0, 20.0, smoothness=0.8)
    gradient = jax.jit(jax.grad(lambda model, sites: (model.matrix(sites) ** 2).sum()))
    unit = cholesky_unit()
    for name, work in {
        "degree 530, Gauss-Legendre grid of 1,891 nodes": lambda: spectral.matrix(grid),
        "degree 530, 2,000 x 2,000 points": lambda: spectral.matrix(sites),
        "the same with its gradient": lambda: gradient(spectral, sites),
        "Matern of smoothness 0.8, 2,000 x 2,000 points": lambda: matern.matrix(sites),
        "variogram of 70,000 points to 10 degrees": lambda: js.variogram.empirical(
            lat, lon, values, cutoff=10
        ),
        "variograms of 1,000 fields on 1,891 nodes": lambda: js.variogram.empirical(
            grid.lat, grid.lon, ensemble
        ),
    }.items():
        row(name, best(work, 3), unit)


if __name__ == "__main__":
    main()
