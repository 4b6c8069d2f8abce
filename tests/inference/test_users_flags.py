"""A compiled gradient without the flags that shorten the tests' compiling, as users get it."""

import os
import subprocess
import sys

import dense
import jax
import numpy as np

import jsdssim as js


def compare():
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    places, values = dense.random_places(random, 40), random.normal(size=40)
    grid, data = js.Grid.gauss_legendre(2), js.Observations.points(*places, values, 0.3)

    def evidence(scale):
        return js.log_evidence(js.Prior(grid, js.covariance.Exponential(1.0, scale)), data)

    angles = dense.angles(*places, *places)
    signal = np.exp(-angles / 25)
    inverse = np.linalg.inv(signal + 0.09 * np.eye(40))
    weights = inverse @ values
    slope = np.sum((np.outer(weights, weights) - inverse) * signal * angles / 25**2) / 2
    np.testing.assert_allclose(jax.jit(jax.grad(evidence))(25.0), slope, rtol=1e-9)


def test_a_jitted_gradient_has_its_closed_form():
    plain = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    plain["PYTHONPATH"] = os.pathsep.join(sys.path)
    subprocess.run([sys.executable, __file__], env=plain, check=True)


if __name__ == "__main__":
    compare()
