"""Yes-or-no and binomial data: `jsdssim interpolate` with no settings, beside GPBoost.

Usage: python benchmarks/outcomes.py [clouds] [villages] [gpboost] [growth] [accuracy]

The first three need `rdata` and GPBoost; the extra `peers` has both. Each tool runs in a new
process, from a table of the training data to predictions of the others.
"""

import importlib.util
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from competition import read
from scipy import special, stats
from timing import cholesky_unit, in_new_process

PIXEL = 0.01  # degrees; the image has no positions of its own
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(120)


def run_jsdssim(folder, *options):
    """The probabilities that its realizations hold, their weights, and the cost."""
    from jsdssim import io

    train, test, out = (Path(folder, part) for part in ("train.csv", "test.csv", "out"))
    command = "interpolate", train, "--at", test, "--out", out, "--overwrite", *options
    _, *cost = in_new_process(sys.executable, "-m", "jsdssim", *command)
    with io.open_ensemble(out) as ensemble:
        chances = ensemble["realizations"].values
    return chances, np.full(len(chances), 1 / len(chances)), cost


def run_peer(folder):
    _, *cost = in_new_process(sys.executable, __file__, "--gpboost", folder)
    mean, variance = np.load(Path(folder, "gpboost.npy"))
    return special.expit(mean + np.sqrt(variance) * NODES[:, None]), WEIGHTS / WEIGHTS.sum(), cost


def run_gpboost(folder):
    """An exponential covariance and a constant; for many data, with 30 neighbours."""
    import gpboost

    train, test = (pd.read_csv(Path(folder, f"{name}.csv")) for name in ("train", "test"))
    known, wanted = (table[["lon", "lat"]].to_numpy() for table in (train, test))
    values, options, groups = train["value"].to_numpy(float), {}, {}
    if "trials" in train:  # Each village has an effect of its own, like our nugget.
        values = values / train["trials"].to_numpy()
        options = {"weights": train["trials"].to_numpy(float), "group_data": np.arange(len(train))}
        options["likelihood"] = "binomial_logit"
        groups = {"group_data_pred": len(train) + np.arange(len(test))}
    else:
        options = {"likelihood": "bernoulli_logit", "gp_approx": "vecchia", "num_neighbors": 30}
    model = gpboost.GPModel(gp_coords=known, cov_function="exponential", **options)
    model.fit(y=values, X=np.ones((len(known), 1)))
    found = model.predict(
        gp_coords_pred=wanted,
        X_pred=np.ones((len(wanted), 1)),
        predict_var=True,
        predict_response=False,
        **groups,
    )
    np.save(Path(folder, "gpboost.npy"), [found["mu"], found["var"]])


def compare(title, table, folds, with_gpboost, unit):
    options = ("--trials", "trials") * ("trials" in table)
    tools = {"jsdssim, 100 realizations": lambda folder: run_jsdssim(folder, *options)}
    tools |= {"GPBoost, mean and variance": run_peer} if with_gpboost else {}
    print(f"{title:<40} Brier  Log score    Units  Seconds    GB")
    for label, run in tools.items():
        squares, logs, costs, count = 0.0, [], [], 0
        for hidden in folds:
            with tempfile.TemporaryDirectory() as folder:
                table[~hidden].to_csv(Path(folder, "train.csv"), index=False)
                table[["lat", "lon"]][hidden].to_csv(Path(folder, "test.csv"), index=False)
                chances, weights, cost = run(folder)
            cases, mean = table["value"][hidden].to_numpy(), weights @ chances
            trials = table["trials"][hidden].to_numpy() if options else np.ones(cases.size)
            squares += np.sum(cases * (1 - mean) ** 2 + (trials - cases) * mean**2)
            logs += [*np.log(weights @ stats.binom.pmf(cases, trials, chances))]
            costs, count = [*costs, cost], count + trials.sum()
        seconds, peak = np.mean(costs, axis=0)
        scores = f"{squares / count:7.4f} {np.mean(logs):10.3f}"
        print(
            f"  {label:<37}{scores} {seconds / unit:8,.0f} {seconds:8.1f} {peak:5.1f}", flush=True
        )


def clouds():
    image = read("MODIS_cloud_df.rda")
    table = pd.DataFrame(
        {"lat": PIXEL * image["y"], "lon": PIXEL * image["x"], "value": image["z"]}
    )
    hidden = np.random.default_rng(0).permutation(len(table)) >= 6000
    return "Clouds, from 6,000 pixels", table, [hidden]


def villages():
    names = {"latitude": "lat", "longitude": "lon", "no_inf": "value", "no_exam": "trials"}
    table = read("loaloa.rdata").rename(columns=names)[list(names.values())]
    return "Loa loa, each of five folds", table, [np.arange(len(table)) % 5 == i for i in range(5)]


def growth(unit):
    """The same 5,000 targets from more and more yes-or-no data."""
    random, times = np.random.default_rng(0), []
    waves, phases = random.standard_cauchy((2, 200)) / 3, random.uniform(0, 2 * np.pi, 200)
    places = random.uniform(0, 20, (105_000, 2))
    table = pd.DataFrame(places, columns=["lat", "lon"])
    chance = special.expit(0.2 * np.cos(places @ waves + phases).sum(axis=1))
    table["value"] = 1 * (random.random(len(table)) < chance)
    for count in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            table[:count].to_csv(Path(folder, "train.csv"), index=False)
            table[["lat", "lon"]][-5000:].to_csv(Path(folder, "test.csv"), index=False)
            chances, weights, (seconds, peak) = run_jsdssim(folder)
        times.append(seconds)
        error = np.sqrt(np.mean((weights @ chances - chance[-5000:]) ** 2))
        print(f"{count:,} data: {seconds / unit:,.0f} units, {peak:.1f} GB, rms error {error:.3f}")
    print(f"Ten times the data take {times[1] / times[0]:.1f} times as long.")


def accuracy():
    """Against importance sampling from the prior, for ten sets of eight yes-or-no data."""
    import jax

    import jsdssim as js

    jax.config.update("jax_enable_x64", True)
    for variance in (2.0, 25.0):
        random, errors, yes = np.random.default_rng(0), [], js.likelihoods.Bernoulli()
        for _ in range(10):
            lat, lon = random.uniform(0, 40, (2, 8))
            prior = js.Prior(
                js.Grid.from_points(lat, lon), js.covariance.Exponential(variance, 30.0)
            )
            root = np.linalg.cholesky(js.condition(prior).covariance)
            fields = random.normal(size=(2_000_000, 8)) @ root.T
            values = 1.0 * (random.random(8) < special.expit(fields[0]))
            weights = special.expit((2 * values - 1) * fields).prod(axis=1)
            mean = np.average(fields, 0, weights)
            deviation = np.sqrt(np.average((fields - mean) ** 2, 0, weights))
            found = js.condition(prior, js.Observations.points(lat, lon, values, likelihood=yes))
            chance = yes.mean_response(found.mean, found.deviation)
            chance -= np.average(special.expit(fields), 0, weights)
            errors.append(
                [(found.mean - mean) / deviation, found.deviation / deviation - 1, chance]
            )
        of_mean, of_deviation, of_chance = np.abs(errors).max(axis=(0, 2))
        print(
            f"Latent variance {variance:g}, at worst: mean {of_mean:.3f} σ, deviation "
            f"{of_deviation:.1%}, probability {of_chance:.3f}"
        )


def main(chosen):
    os.environ["JSDSSIM_CACHE"] = "off"
    unit, chosen = (
        cholesky_unit(),
        chosen or ["clouds", "villages", "gpboost", "growth", "accuracy"],
    )
    has_peer = "gpboost" in chosen and importlib.util.find_spec("gpboost") is not None
    for case in (clouds, villages):
        if case.__name__ in chosen:
            compare(*case(), has_peer, unit)
    if "growth" in chosen:
        growth(unit)
    if "accuracy" in chosen:
        accuracy()


if __name__ == "__main__":
    run_gpboost(sys.argv[2]) if sys.argv[1:2] == ["--gpboost"] else main(sys.argv[1:])
