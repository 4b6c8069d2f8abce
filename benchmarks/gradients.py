"""What gradients cost, and what fits find, on the paper's case.

Run as `python benchmarks/gradients.py [PART ...]`; by default all parts run. The data are ESA's
Swarm Alpha, as selected by Otzen, Finlay and Hansen, and the dynamo snapshot of Aubert, Gastine
and Fournier (2017).
"""

import functools
import logging
import sys
import time

import equinox as eqx
import jax
import numpy as np
from scipy import stats
from timing import best, cholesky_unit, row

import jsdssim as js

jax.config.update("jax_enable_x64", True)

CORE = 3480.0


def paper_case(lookup=None):
    grid = js.Grid.gauss_legendre(31, radius=CORE)
    prior = js.Prior.from_gauss(grid, js.datasets.dynamo_snapshot(), 30, lookup=lookup)
    swarm = js.datasets.swarm("A")
    operator = js.operators.magnetic(grid, swarm.lat.values, swarm.lon.values, swarm.radius.values)
    return prior, js.Observations(operator, swarm.value.values, 6.0)


def random_places(rng, n):
    return np.degrees(np.arcsin(rng.uniform(-1, 1, n))), rng.uniform(0, 360, n)


def cost():
    """The evidence and its gradient, in a compiled loss that closes over the data."""
    (prior, data), unit = paper_case(), cholesky_unit()
    matern = js.Prior(prior.grid, js.covariance.Matern(1e11, 10.0, 1.5))
    for label, (model, free) in {
        "In the taper": ((prior, data), lambda m: m[0].covariance.taper),
        "In the taper and the noise": (
            (prior, data),
            lambda m: (m[0].covariance.taper, m[1].noise),
        ),
        "In a Matérn covariance": ((matern, data), lambda m: m[0].covariance),
    }.items():
        values, rebuild = js.unconstrain(model, free)
        step = jax.jit(jax.value_and_grad(lambda v, own=rebuild: js.log_evidence(*own(v))))
        start = time.perf_counter()
        moved = step(values)[0] - js.log_evidence(*model)
        first = (time.perf_counter() - start) / unit
        remark = f"first call {first:.0f} units; off by {abs(moved):.4f}"
        row(label, best(functools.partial(step, values), 10), unit, remark)
    whole = eqx.filter_jit(eqx.filter_value_and_grad(js.log_evidence))
    row("With the data as arguments", best(lambda: whole(prior, data), 3), unit)


def memory():
    """The working memory that the compiler plans for a gradient through direct simulation."""
    prior, data = paper_case(lookup="smooth")
    for n, per_path in ((1, 1), (32, 32), (256, 256), (8, 1), (64, 1)):

        def statistic(taper, prior, data, n=n, per_path=per_path):
            posterior = js.condition(eqx.tree_at(lambda x: x.covariance.taper, prior, taper), data)
            return (js.simulate(jax.random.key(0), posterior, n, per_path) ** 2).mean()

        programs = (
            jax.jit(function).lower(prior.covariance.taper, prior, data).compile()
            for function in (statistic, jax.grad(statistic))
        )
        value, gradient = (p.memory_analysis().temp_size_in_bytes / 1e9 for p in programs)
        print(f"{n} realizations, {per_path} a path: {value:.2f} GB, gradient {gradient:.2f} GB")
    keys, posterior = jax.random.split(jax.random.key(0), 2000), js.condition(prior, data)
    draw = jax.jit(jax.vmap(js.sample, (0, None))).lower(keys, posterior).compile()
    planned = draw.memory_analysis()
    size = (
        planned.temp_size_in_bytes + planned.output_size_in_bytes + planned.argument_size_in_bytes
    )
    print(f"vmap(sample) over 2,000 keys: {size / 1e9:.2f} GB")


def swarm():
    """The noise alone, and then with the taper, fitted to real data. Each must compile once."""
    model, evidence, messages = paper_case(), js.objectives.Evidence(), []
    logger, unit = logging.getLogger("jax"), cholesky_unit()
    logger.handlers, logger.propagate = [logging.Handler()], False
    logger.handlers[0].emit = lambda record: messages.append(record.getMessage())
    for free in (lambda m: m[1].noise, lambda m: (m[0].covariance.taper, m[1].noise)):
        messages.clear()
        start = time.perf_counter()
        with jax.log_compiles():
            result = js.fit(evidence, model, free)
        count = sum(message.startswith("Compiling jit(fit_loss)") for message in messages)
        print(result)
        print(f"Log evidence {-result.loss:.1f}, after {result.evaluations} evaluations")
        row("The whole fit", time.perf_counter() - start, unit, f"compilations: {count}")
        if count != 1:
            sys.exit(f"A fit must compile its loss once, but this one did so {count} times.")


def snapshot():
    """Tapers past degree 30, fitted to 2,000 point samples of the snapshot to degree 60."""
    gauss = js.datasets.dynamo_snapshot()
    lat, lon = random_places(np.random.default_rng(0), 2000)
    data = js.Observations.points(lat, lon, js.harmonics.radial_field(gauss, lat, lon, CORE))
    true = js.harmonics.lowes_spectrum(gauss, CORE)
    error = js.objectives.Spectrum(true, range(31, 61), lowes=True)
    for taper in (js.covariance.ExponentialTaper, js.covariance.PowerLawTaper):
        grid = js.Grid.gauss_legendre(31, radius=CORE)
        prior = js.Prior.from_gauss(grid, gauss, 30, taper=taper(), lookup=None)
        result = js.fit(js.objectives.Evidence(data), prior, lambda p: p.covariance.taper)
        print(result)
        before, after = np.sqrt([error(prior), error(result.model)])
        print(f"{taper.__name__}: rms error in log10 power {before:.2f} -> {after:.2f}")


def scatter():
    """A power-law taper and the noise, fitted from a wrong start to 100 synthetic data sets."""
    rng, true, start = np.random.default_rng(0), (2.0, 0.5), (6.0, 2.0)
    lat, lon = random_places(rng, 300)
    grid = js.Grid.from_points(lat, lon)

    def model(exponent, noise, values):
        spectrum = js.covariance.Spectral(np.ones(4), js.covariance.PowerLawTaper(exponent, 40))
        return js.Prior(grid, spectrum), js.Observations.points(lat, lon, values, noise)

    covariance = model(*true, np.zeros(300))[0].covariance_matrix() + true[1] ** 2 * np.eye(300)
    found = []
    for values in rng.multivariate_normal(np.zeros(300), covariance, 100):
        result = js.fit(
            js.objectives.Evidence(),
            model(*start, values),
            lambda m: (m[0].covariance.taper, m[1].noise),
        )
        found.append([estimate[1:] for estimate in result.parameters.values()])
    for name, truth, (values, errors) in zip(
        ("exponent", "noise"), true, np.transpose(found, (1, 2, 0)), strict=True
    ):
        print(
            f"{name}: true {truth}, mean {values.mean():.3f}, scatter {values.std(ddof=1):.3f}, "
            f"median error {np.median(errors):.3f}, undetermined in {np.isinf(errors).sum()}"
        )


def simulation():
    """A prior fitted to a histogram and a spectrum through direct simulation, on fresh keys."""
    grid, training = js.Grid.gauss_legendre(6), stats.lognorm(0.5)
    table = js.LookupTable.from_training(training, n_quantiles=200)
    prior = js.Prior(grid, js.covariance.PowerLaw(2.0, 0.5, max_degree=20), 2.5, table)
    spectrum = js.objectives.SpectrumDistance(grid, np.r_[0, 0.15 / np.arange(1, 5) ** 1.5])
    statistic = js.objectives.HistogramDistance(training) + spectrum
    objective = js.objectives.Ensemble(jax.random.key(0), statistic, n=48)
    result = js.fit(objective, prior)
    print(result)
    fresh = [objective.with_key(jax.random.key(seed)) for seed in range(1, 11)]
    losses = np.array([(loss(prior), loss(result.model)) for loss in fresh])
    before, after = losses.mean(axis=0)
    least = np.divide(*losses.T).min()
    print(f"On 10 fresh keys: {before:.3g} -> {after:.3g}, each lower by {least:.0f} times or more")


def crossvalidation():
    """Cross-validation with 30 neighbours and an unknown mean, of ever more points."""
    model = js.covariance.Exponential(1.0, 10.0)
    prior = js.Prior(js.Grid.gauss_legendre(3), model, trend=js.Trend.constant())
    rng, unit = np.random.default_rng(0), cholesky_unit()
    for n in (7_000, 70_000):
        data = js.Observations.points(*random_places(rng, n), rng.normal(size=n), 0.3)
        for blocks in (None, 10.0):

            def run(data=data, blocks=blocks):
                return js.validation.cross_validate(prior, data, blocks=blocks, neighbours=30)

            row(f"{n:,} points, blocks={blocks}", best(run, 1), unit)


PARTS = {
    part.__name__: part
    for part in (cost, memory, swarm, snapshot, scatter, simulation, crossvalidation)
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"Unknown parts {sorted(unknown)}. Choose from {list(PARTS)}.")
    for name in sys.argv[1:] or PARTS:
        print(f"\n{name}: {PARTS[name].__doc__}")
        PARTS[name]()
