import importlib
import threading
import warnings

import jax
import numpy as np
import pytest
import threadpoolctl

import jsdssim as js
from jsdssim._runtime import blas
from jsdssim.inference.sampling import schedule
from jsdssim.inference.sampling.dispatch import dispatched

KEY = jax.random.key(3)
TABLE = js.LookupTable.from_training(np.random.default_rng(0).gumbel(size=500), n_quantiles=100)


def posterior_of(n_nodes=60, table=None, **options):
    prior = js.Prior(js.Grid.equal_area(n_nodes), js.covariance.Exponential(1.6, 30.0), table=table)
    data = js.Observations.points([10.0, -40.0], [20.0, 200.0], [1.0, -0.5], 0.1)
    return js.condition(prior, data, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "per_path"), [({}, 120), ({"table": TABLE}, 100), ({"neighbours": 6}, 100)]
)
def test_auto_takes_one_path_only_where_the_path_changes_nothing(options, per_path):
    posterior = posterior_of(**options)
    auto = js.simulate(KEY, posterior, 120, "auto")
    np.testing.assert_allclose(auto, js.simulate(KEY, posterior, 120, per_path), atol=1e-12)
    later = js.simulate(KEY, posterior, 10, "auto", start=95)
    np.testing.assert_allclose(later, auto[95:105], atol=1e-12)


def test_other_words_are_refused():
    with pytest.raises(js.errors.InputError, match="whole number or 'auto'"):
        js.simulate(KEY, posterior_of(), 2, "all")


def test_only_a_long_run_on_many_paths_is_told_of_auto():
    posterior = posterior_of(600)
    with pytest.warns(js.errors.SpeedWarning, match='per_path="auto"'):
        js.simulate_batches(KEY, posterior, 1000)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for n, per_path in [(1000, "auto"), (100_000, 50), (20, 1)]:
            js.simulate_batches(KEY, posterior, n, per_path)


@pytest.mark.parametrize("per_path", [1, 7, 40])
def test_threads_change_no_realization(monkeypatch, per_path):
    posterior = posterior_of(table=TABLE, neighbours=6)
    alone = js.simulate(KEY, posterior, 20, per_path)
    monkeypatch.setattr(schedule, "_CPU_DISPATCH_FLOATS", 1)
    monkeypatch.setattr(schedule, "core_count", lambda: 3)
    one = jax.local_devices()[:1]
    batches = list(js.simulate_batches(KEY, posterior, 20, per_path, devices=one))
    assert len(batches) >= 3
    np.testing.assert_allclose(np.vstack([b.fields for b in batches]), alone, atol=1e-12)


def test_paths_are_planned_while_the_draws_compile_as_far_as_there_is_room():
    numbers = np.repeat(np.arange(6), 2)[:, None]
    planned, at_first_draw, is_compiled = [], [], threading.Event()

    def plan(paths):
        planned.append(paths[0])
        if len(planned) == 4:
            is_compiled.set()
        return paths

    def draw(plans, indices):
        at_first_draw.append(len(planned))
        return plans[0], indices

    ahead = schedule.Schedule(numbers, np.arange(12), None, threads=2, devices=1, ahead=4)
    drawn = list(dispatched(ahead, plan, draw, lambda: is_compiled.wait(10)))
    assert drawn == [(index // 2, index) for index in range(12)]
    assert at_first_draw[0] == 4
    assert sorted(planned) == list(range(6))


def test_an_error_in_a_plan_reaches_the_caller():
    two = schedule.Schedule(np.arange(2)[:, None], np.arange(2), None, 2, 1, 2)
    with pytest.raises(ZeroDivisionError):
        list(dispatched(two, lambda paths: 1 / int(paths[0]), lambda *_: None, lambda: None))


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_factors_from_the_host_give_the_realizations_of_a_traced_call(dtype, tolerance):
    grid = js.Grid.equal_area(701)
    prior = js.Prior(grid, js.covariance.Exponential(1.6, 30.0), table=TABLE)
    data = js.Observations.points(grid.lat[:40], grid.lon[:40], np.cos(np.arange(40)), 0.0)
    posterior = js.condition(prior, data)
    assert posterior._plans_on_host(np.arange(701)[None]) is not None
    traced = jax.jit(lambda key: js.simulate(key, posterior, 5, 2))(KEY)
    own = js.simulate(KEY, posterior, 5, 2, dtype=dtype)
    np.testing.assert_allclose(own, traced, atol=tolerance)


@pytest.mark.parametrize(
    ("users", "per_path", "expected"),
    [(4, 1, 2), (1, 1, 1), (4, 20, 4)],
    ids=["shared", "the user's limit", "one factorisation"],
)
def test_factorisations_share_the_cores_and_give_them_back(monkeypatch, users, per_path, expected):
    def threads():
        return max((library["num_threads"] for library in blas.blas_libraries().info()), default=0)

    def route(solution, paths):
        seen.append(threads())
        return paths

    importlib.import_module("pyshtools")  # It may bring a BLAS that only ever has one thread.
    blas.blas_libraries.cache_clear()
    if not threads():
        pytest.skip("This BLAS has no setting for its threads.")
    posterior, seen = posterior_of(), []
    monkeypatch.setattr(schedule, "_CPU_DISPATCH_FLOATS", 1)
    monkeypatch.setattr(schedule, "core_count", lambda: 3)
    monkeypatch.setattr(blas, "core_count", lambda: 6)
    monkeypatch.setattr(type(posterior), "_random_route", route)
    with threadpoolctl.threadpool_limits(users, "blas"):
        batches = js.simulate_batches(KEY, posterior, 20, per_path, devices=jax.local_devices()[:1])
        next(batches)
        assert seen[0] == expected and threads() == users
        batches.close()


def test_an_error_in_a_thread_reaches_the_caller(monkeypatch):
    posterior = posterior_of()
    monkeypatch.setattr(schedule, "_CPU_DISPATCH_FLOATS", 1)
    monkeypatch.setattr(schedule, "core_count", lambda: 3)
    monkeypatch.setattr(type(posterior), "_random_route", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        js.simulate(KEY, posterior, 20, "auto", devices=jax.local_devices()[:1])
