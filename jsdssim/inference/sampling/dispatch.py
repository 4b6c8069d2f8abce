"""Running an ensemble's dispatches, several at once where the cores of a CPU would else idle."""

import contextlib
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future
from typing import Any

import numpy as np

from jsdssim._runtime.blas import cores_shared_among
from jsdssim._runtime.threads import in_background
from jsdssim.inference.sampling.schedule import Schedule


def dispatched(
    schedule: Schedule,
    plan: Callable[[np.ndarray], Any],
    draw: Callable[[Any, np.ndarray], Any],
    meanwhile: Callable[[], None],
) -> Iterator[Any]:
    """`draw(plan(paths), indices)` for each dispatch, in order. The same paths are planned once.

    `meanwhile` runs beside the first plan, if there are threads.
    """
    n_plans = sum(bool(is_new) for *_, is_new in _dispatches(schedule))
    with contextlib.closing(_results(schedule, plan, draw, meanwhile)) as results:
        for _ in schedule.paths:
            # Not across the yield: what the caller does with a batch has all of BLAS's threads.
            with cores_shared_among(schedule.devices * min(schedule.threads, n_plans)):
                result = next(results)
            yield result


def _results(
    schedule: Schedule,
    plan: Callable[[np.ndarray], Any],
    draw: Callable[[Any, np.ndarray], Any],
    meanwhile: Callable[[], None],
) -> Generator[Any]:
    if schedule.threads == 1:
        for paths, indices, is_new in _dispatches(schedule):
            if is_new:
                plans = None  # Frees the old plans before the new ones take their memory.
                plans = plan(paths)
            yield draw(plans, indices)
        return

    def work(shared: Future, paths: np.ndarray, indices: np.ndarray, is_new: bool) -> Any:
        if is_new:
            try:
                shared.set_result(plan(paths))
            except BaseException as error:
                shared.set_exception(error)
        return draw(shared.result(), indices)

    running: deque[Future] = deque()
    with in_background(schedule.threads + 1) as start:
        start(meanwhile)
        for paths, indices, is_new in _dispatches(schedule):
            if is_new:
                shared: Future = Future()
            oldest = [running.popleft().result()] if len(running) == schedule.threads else []
            running.append(start(work, shared, paths, indices, is_new))
            yield from oldest
        while running:
            yield running.popleft().result()


def _dispatches(schedule: Schedule) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    is_new = np.r_[True, (schedule.paths[1:] != schedule.paths[:-1]).any(axis=1)]
    return zip(schedule.paths, schedule.indices, is_new, strict=True)
