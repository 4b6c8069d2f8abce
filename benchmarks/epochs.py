"""How the state-space engine's time and memory grow with the epochs, at 100 data for each."""

import sys

import jax
import numpy as np
from timing import best, cholesky_unit, in_new_process, row

import jsdssim as js

jax.config.update("jax_enable_x64", True)


def seconds(epochs):
    random, count = np.random.default_rng(0), 100 * epochs
    places = np.degrees(np.arcsin(random.uniform(-1, 1, count))), random.uniform(0, 360, count)
    time, values = random.uniform(0, epochs, count), random.normal(size=count)
    data = js.Observations.points(*places, values, 1.0, time=time)
    model = js.covariance.Evolving(js.covariance.Spectral(0.7 ** np.arange(9)), 100.0, 1.0)
    prior = js.Prior(js.Grid.gauss_legendre(9), model, times=np.arange(epochs))

    def work():
        posterior = js.condition(prior, data, engine="state_space")
        return posterior.deviation, js.simulate(jax.random.key(0), posterior, 20, "auto")

    return best(work, repeats=2)


def main():
    unit, found = cholesky_unit(), []
    for epochs in (100, 1000):
        printed, _, memory = in_new_process(sys.executable, __file__, epochs)
        found.append((float(printed), memory))
        row(f"{epochs} epochs: moments and 20 fields", found[-1][0], unit, f"{memory:.2f} GB")
    print(
        "Ten times the epochs: {:.1f} times the time, {:.1f} times the memory".format(
            *np.divide(*found[::-1])
        )
    )


if __name__ == "__main__":
    print(seconds(int(sys.argv[1]))) if sys.argv[1:] else main()
