"""`jsdssim interpolate --time`, with no other settings, on satellite winds and on station series.

Usage: python benchmarks/dated_tables.py [winds] [stations] [gpboost]

It needs `rdata`, and runs GPBoost's space-time model on the winds if that is installed.
Each tool runs in a new process, from a table of the training data to predictions of the others.
"""

import importlib.util
import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from competition import ensemble_scores, gaussian_scores, show, winds
from timing import cholesky_unit, in_new_process


def stations(n_places=150, n_months=120):
    """Synthetic monthly means: a season that grows northwards, a trend, weather and offsets.

    A tenth of the stations is hidden, as are two years at a third of them, and the last half year.
    """
    random = np.random.default_rng(0)
    lat, lon = random.uniform(38, 60, n_places), random.uniform(-5, 30, n_places)
    apart = np.hypot(lat[:, None] - lat, (lon[:, None] - lon) * np.cos(np.radians(49)))
    weather, climate = np.split(
        random.normal(size=(n_months + 1, n_places)) @ np.linalg.cholesky(np.exp(-apart / 10)).T,
        [n_months],
    )
    for month in range(1, n_months):
        weather[month] = 0.4 * weather[month - 1] + np.sqrt(1 - 0.4**2) * weather[month]
    years = np.arange(n_months)[:, None] / 12
    value = 1.5 * weather + 2 * climate - 0.5 * lat + 0.05 * years
    value -= (9 + 0.2 * (lat - 49)) * np.cos(2 * np.pi * years)
    value += random.normal(size=n_places) + 0.2 * random.normal(size=value.shape)
    month, place = np.divmod(np.arange(value.size), n_places)
    time = pd.date_range("2001-01-01", periods=n_months, freq="MS")[month]
    table = pd.DataFrame({"lat": lat[place], "lon": lon[place], "time": time})
    table["value"] = value.ravel()
    is_gap = (place % 3 == 1) & ((month - 7 * place) % n_months < 24)
    kinds = [place % 10 == 0, month >= n_months - 6, is_gap]
    table["kind"] = np.select(kinds, ["new stations", "the next six months", "gaps"], "")
    return table, table["kind"] != ""


def run_gpboost(folder):
    """An exponential covariance in space and time and a linear trend, with 30 neighbours."""
    import gpboost

    def coordinates(table):
        lat, lon = np.radians([table["lat"], table["lon"]])
        xyz = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        return np.column_stack([table["time"] / 86_400, *xyz])

    train, test = (pd.read_csv(Path(folder, f"{name}.csv")) for name in ("train", "test"))
    known, wanted = coordinates(train), coordinates(test)
    design, at_wanted = (np.c_[np.ones(len(p)), p[:, 1:]] for p in (known, wanted))
    model = gpboost.GPModel(
        gp_coords=known,
        cov_function="matern_space_time",
        cov_fct_shape=0.5,
        gp_approx="vecchia",
        num_neighbors=30,
    )
    model.fit(y=train["value"].to_numpy(), X=design)
    found = model.predict(gp_coords_pred=wanted, X_pred=at_wanted, predict_var=True)
    np.save(Path(folder, "gpboost.npy"), [found["mu"], np.sqrt(found["var"])])


def compare(case, with_gpboost, unit):
    from jsdssim import io

    table, hidden = case()
    truth = table["value"][hidden].to_numpy()
    print(f"{case.__name__.capitalize()}: {truth.size:,} values from {(~hidden).sum():,}")
    print(f"  {'':<48}  RMSE   CRPS  In 95 %    Units  Seconds    GB")
    with tempfile.TemporaryDirectory() as name:
        train, test, out = (Path(name, part) for part in ("train.csv", "test.csv", "out"))
        table[["lat", "lon", "time", "value"]][~hidden].to_csv(train, index=False)
        table[["lat", "lon", "time"]][hidden].to_csv(test, index=False)
        command = "interpolate", train, "--time", "time", "--at", test, "--out", out
        _, *cost = in_new_process(sys.executable, "-m", "jsdssim", *command)
        with io.open_ensemble(out) as ensemble:
            scores = ensemble_scores(ensemble["realizations"].values, truth)
        show("jsdssim, 100 realizations", *scores, *cost, unit)
        for kind in np.unique(table["kind"][hidden]) if "kind" in table else ():
            own = (table["kind"][hidden] == kind).to_numpy()
            show(f"  {kind}", *(score[own] for score in scores), *cost, unit)
        if with_gpboost:
            _, *cost = in_new_process(sys.executable, __file__, "--gpboost", name)
            scores = gaussian_scores(*np.load(Path(name, "gpboost.npy")), truth)
            show("GPBoost, mean and variance", *scores, *cost, unit)
        notes = json.loads((out / "summary.json").read_text(encoding="utf-8"))["notes"]
        print(*(f"  {note}" for note in notes if note.startswith(("Fitted", "Gains"))), sep="\n")


def main(chosen):
    os.environ["JSDSSIM_CACHE"] = "off"
    unit, chosen = cholesky_unit(), chosen or ["winds", "stations", "gpboost"]
    has_peer = "gpboost" in chosen and importlib.util.find_spec("gpboost") is not None
    if "winds" in chosen:
        compare(winds, has_peer, unit)
    if "stations" in chosen:
        compare(stations, False, unit)


if __name__ == "__main__":
    run_gpboost(sys.argv[2]) if sys.argv[1:2] == ["--gpboost"] else main(sys.argv[1:])
