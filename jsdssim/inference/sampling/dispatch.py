"""Running an ensemble's dispatches, several at once where the cores of a CPU would else idle."""

import contextlib
import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import jax
import numpy as np

from jsdssim._runtime.blas import cores_shared_among
from jsdssim._runtime.threads import in_background
from jsdssim.inference.sampling.schedule import Schedule


def dispatched(
    schedule: Schedule,
    plan: Callable[[np.ndarray], Any],
    draw: Callable[[Any, np.ndarray], Any],
    compile_draw: Callable[[], None],
) -> Iterator[Any]:
    """`draw(plan(paths), indices)` for each dispatch, in order. The same paths are planned once.

    If there are threads, paths are planned ahead for as long as `compile_draw` runs.
    """
    n_plans = sum(bool(is_new) for *_, is_new in _dispatches(schedule))
    with contextlib.closing(_results(schedule, plan, draw, compile_draw)) as results:
        for _ in schedule.paths:
            # Not across the yield: what the caller does with a batch has all of BLAS's threads.
            with cores_shared_among(schedule.devices * min(schedule.threads, n_plans)):
                result = next(results)
            yield result


def _results(
    schedule: Schedule,
    plan: Callable[[np.ndarray], Any],
    draw: Callable[[Any, np.ndarray], Any],
    compile_draw: Callable[[], None],
) -> Generator[Any]:
    if schedule.threads == 1:
        for paths, indices, is_new in _dispatches(schedule):
            if is_new:
                plans = None  # Frees the old plans before the new ones take their memory.
                plans = plan(paths)
            yield draw(plans, indices)
        return

    running: deque[Future] = deque()
    with in_background(2 * schedule.threads + 1) as start:
        compiled = start(compile_draw)

        def paced(paths: np.ndarray) -> Any:
            # Only planning ahead must know when a plan ends. Else a draw may compile as it runs.
            plans = plan(paths)
            return plans if compiled.done() else jax.block_until_ready(plans)

        planning = (start(paced, paths) for paths, _, is_new in _dispatches(schedule) if is_new)
        ahead = _started_until(compiled, planning, schedule.threads - 1, schedule.ahead)
        for _, indices, is_new in _dispatches(schedule):
            oldest = [running.popleft().result()] if len(running) == schedule.threads else []
            if is_new:
                planned = ahead.popleft() if ahead else next(planning)
            running.append(start(lambda own, some: draw(own.result(), some), planned, indices))
            yield from oldest
        while running:
            yield running.popleft().result()


def _started_until(end: Future, tasks: Iterator[Future], at_once: int, most: int) -> deque[Future]:
    """Start up to `most` tasks, so many `at_once`, until `end` is done."""
    started: deque[Future] = deque()
    for task in itertools.islice(tasks, most):
        started.append(task)
        if len(busy := [own for own in started if not own.done()]) >= at_once:
            wait([end, *busy], return_when=FIRST_COMPLETED)
        if end.done():
            break
    return started


def _dispatches(schedule: Schedule) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    is_new = np.r_[True, (schedule.paths[1:] != schedule.paths[:-1]).any(axis=1)]
    return zip(schedule.paths, schedule.indices, is_new, strict=True)
