"""The table of the weights that a run gave its heavy-tailed data."""

import itertools
from pathlib import Path

import numpy as np

from jsdssim.config import Config, Problem
from jsdssim.inference import Posterior

WEIGHTS = "weights.csv"


def weights_files(config: Config) -> list[str]:
    return [WEIGHTS] * any(data.degrees_of_freedom for data in config.observations)


def write_weights(folder: Path, problem: Problem, posterior: Posterior) -> None:
    """A row for each datum with heavy tails. Values are as they were simulated."""
    from jsdssim.io.ensemble.export_tables import write_rows

    tables = []
    if not weights_files(problem.config):
        return
    for (name, data), weights in zip(problem.observations.items(), posterior.weights, strict=True):
        if data.degrees_of_freedom is not None:
            blank = np.full(data.size, np.nan)
            places = data.operator.positions or (blank, blank)
            columns = problem.lines.get(name, blank), *places, data.values, weights
            columns += () if data.time is None else (data.time,)
            tables.append(zip(itertools.repeat(name), *(np.asarray(x).tolist() for x in columns)))
    if tables:
        header = "data_set", "line", "lat", "lon", "value", "weight"
        in_time = ["time"] * (problem.config.times is not None)
        write_rows(folder / WEIGHTS, [*header, *in_time], itertools.chain(*tables))
