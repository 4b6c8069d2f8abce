"""Resuming a run whose saved batches were drawn by other software."""

import warnings

import jax
import numpy as np

from jsdssim.config import Config, Problem
from jsdssim.errors import JsdssimWarning, OutputError
from jsdssim.inference import Posterior, simulate_batches
from jsdssim.inference.sampling.paths import on_each_path
from jsdssim.io.writing import versions
from jsdssim.workflow.batches import FIRST_WITH_AUTO, METHOD, BatchStore
from jsdssim.workflow.output import OutputFolder

# A share of a field's deviation: far above rounding, and far below the effect of another draw.
_SAME_REALIZATION = 1e-4
_MOST_REDRAWN = 8


def as_begun(config: Config, folder: OutputFolder) -> Config:
    """The config with the engine that drew the saved batches, if today's default may be another."""
    methods = BatchStore(folder.work, folder.fingerprint).methods().values()
    if config.simulation.chosen_engine() or min(methods, default=METHOD) >= FIRST_WITH_AUTO:
        return config
    return config.updated({"simulation.engine": "exact"})


def check_saved_batches(
    problem: Problem, posterior: Posterior, store: BatchStore, folder: OutputFolder
) -> dict[str, object]:
    """Raise unless the run may go on, and return what its summary must say of the saved batches.

    Those of an earlier method are kept, with a warning if they would now come out otherwise. Those
    of today's method must come out as they did, whatever the versions of JAX and NumPy.
    """

    def are_drawn_again(saved: range) -> bool:
        settings = problem.config.simulation
        count = min(len(saved), on_each_path(posterior, settings.per_path), _MOST_REDRAWN)
        key, options = jax.random.key(settings.seed), settings.given("per_path", "dtype")
        before = store.load(saved, saved.start).fields[:count]
        if before[0].size != posterior.size:
            raise _refusal(folder)
        batches = simulate_batches(
            key, posterior, count, start=saved.start, keep_failed=True, **options
        )
        again, finite = np.vstack([batch.fields for batch in batches]), before[np.isfinite(before)]
        room = _SAME_REALIZATION * finite.std() if finite.size else 0
        return np.allclose(again, before, atol=room, equal_nan=True)

    methods = store.methods()
    earlier = [saved for saved, method in methods.items() if method < METHOD]
    others = sorted(methods.keys() - earlier, key=lambda saved: -methods[saved])
    if others and folder.begun_with != versions() and not are_drawn_again(others[0]):
        raise _refusal(folder)
    if not earlier:
        return {}
    stretches, differ = _joined(earlier), not are_drawn_again(earlier[0])
    if differ:
        numbers = ", ".join(f"{first} to {last}" for first, last in stretches)
        message = (
            f"Realizations {numbers} were drawn by an earlier, uncorrected method of jsdssim, and "
            "are kept. The others come from today's. To draw them all by today's method, repeat "
            "the run with --overwrite."
        )
        problem.notes.append(message)
        warnings.warn(message, JsdssimWarning, stacklevel=2)
    return {"earlier_method": {"realizations": stretches, "differs": differ}}


def _joined(batches: list[range]) -> list[list[int]]:
    """The first and last number of each unbroken stretch of sorted batches."""
    stretches: list[list[int]] = []
    for saved in batches:
        if stretches and saved.start <= stretches[-1][1] + 1:
            stretches[-1][1] = max(stretches[-1][1], saved[-1])
        else:
            stretches.append([saved[0], saved[-1]])
    return stretches


def _refusal(folder: OutputFolder) -> OutputError:
    needed = " ".join(f"{name}=={version}" for name, version in folder.begun_with.items())
    return OutputError(
        f"The run in {folder.path} was begun with other versions, which draw other realizations "
        f"than these do. Finish it with {needed}, or start afresh with --overwrite."
    )
