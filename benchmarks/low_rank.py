"""Degree 12 from 5,000 satellite data onto 60,000 nodes, and 200 realizations, with no settings.

Usage: python benchmarks/low_rank.py. The time is from a cold start, without imports.
"""

import time

import jax
import numpy as np
from timing import cholesky_unit, row

import jsdssim as js

jax.config.update("jax_enable_x64", True)

unit, random = cholesky_unit(), np.random.default_rng(0)
places, values = js.synthetic.orbit(random, 5000), random.normal(0, 3e4, 5000)

start = time.perf_counter()
grid = js.Grid.equal_area(60_000, radius=3480.0)
prior = js.Prior(grid, js.covariance.Spectral(np.r_[0, np.full(12, 1e10)]))
posterior = js.condition(prior, js.Observations(js.operators.magnetic(grid, **places), values, 2.0))
jax.block_until_ready(js.simulate(jax.random.key(0), posterior, 200))
row("Conditioning and 200 realizations", time.perf_counter() - start, unit, repr(posterior.engine))
