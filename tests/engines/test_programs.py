import sys

import jax
import numpy as np
import pytest

import jsdssim as js
from jsdssim._runtime import calls, programs
from jsdssim._runtime.host import core_count, mapped_regions

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The limit is Linux's.")


def evidence(values):
    prior = js.Prior(js.Grid.gauss_legendre(4), js.covariance.Exponential(1.0, 1e-3))
    lat = lon = np.arange(len(values))
    return js.log_evidence(prior, js.Observations.points(lat, lon, values, noise=1.0))


@pytest.fixture
def set_limit(monkeypatch):
    owner = programs.make_room_for_programs.__self__
    monkeypatch.setattr(programs, "_SECONDS_BETWEEN_COUNTS", 0)
    monkeypatch.setattr(owner, "held_otherwise", 0)
    return lambda most: monkeypatch.setattr(programs, "most_mapped_regions", lambda: most)


@pytest.mark.slow
@pytest.mark.parametrize("function", [evidence, jax.jit(evidence)], ids=["eager", "jit"])
def test_data_sets_of_ever_new_sizes_stay_within_the_regions_of_a_process(set_limit, function):
    def regions_after(count):
        independent = -count / 2 * (np.log(2 * np.pi * 2) + 1 / 2)
        np.testing.assert_allclose(function(np.ones(count)), independent, rtol=1e-6)
        return mapped_regions()

    jax.clear_caches()
    before = regions_after(10)
    each = regions_after(11) - before
    assert each > 0
    limit = before + 6 * each
    set_limit(limit)
    assert max(regions_after(count) for count in range(12, 24)) < limit


def test_regions_that_are_not_programs_do_not_cause_compiling_without_end(set_limit, monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(programs, "_drop_own_programs", lambda: None)
    set_limit(1.5 * mapped_regions())
    for _ in range(3):
        programs.make_room_for_programs()
    assert len(cleared) == 1


@pytest.mark.slow
def test_the_users_programs_stay_if_dropping_ours_is_enough(set_limit):
    traces = []
    own = jax.jit(lambda x: traces.append(1) or x + 1)
    jax.clear_caches()
    own(1.0)
    start = mapped_regions()
    for count in range(30, 36):
        evidence(np.ones(count))
    full = mapped_regions()
    programs.make_room_for_programs.__self__.held_otherwise = start
    set_limit(start + 1.9 * (full - start))
    programs.make_room_for_programs()
    own(1.0)
    assert mapped_regions() < (start + full) / 2
    assert traces == [1]


@pytest.fixture
def compiled():
    """The names of the programs that have been compiled since the list was last cleared."""
    names = []

    def note(event, *_, fun_name="", **__):
        names.extend([fun_name] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


def test_point_data_of_similar_sizes_share_all_programs(compiled):
    random = np.random.default_rng(0)
    prior = js.Prior(js.Grid.gauss_legendre(4), js.covariance.Exponential(1.0, 30.0))

    def draw(count):
        data = js.Observations.points(*random.uniform(-80, 80, (3, count)), noise=1.0)
        compiled.clear()
        js.simulate(jax.random.key(0), js.condition(prior, data), 2, 2)
        return len(compiled)

    draw(21)
    assert (draw(30), draw(215)) == (0, 1)


def test_other_data_and_another_sum_of_materns_are_drawn_by_the_same_programs(compiled):
    random, grid, family = np.random.default_rng(0), js.Grid.equal_area(300), js.covariance

    def draw(count, model):
        lat, lon, values = random.uniform(-30, 30, (3, count))
        prior = js.Prior(grid, model, table=js.LookupTable.from_training(values, n_quantiles=20))
        posterior = js.condition(prior, js.Observations.points(lat, lon, values, 1.0), neighbours=9)
        compiled.clear()
        js.simulate(jax.random.key(0), posterior, 2, 2)
        return list(compiled)

    assert draw(40, family.Matern(1.0, 20.0, 0.7))
    stretched = family.Anisotropic(family.Matern(2.0, 9.0, 1.5), 0.4, 30.0, (0.0, 0.0))
    assert draw(77, family.Nugget(0.1) + family.Matern(1.0, 3.0, 0.9) + stretched) == []


@pytest.mark.slow
@pytest.mark.skipif(core_count() < 2, reason="With one core nothing is compiled ahead.")
@pytest.mark.parametrize("engine", [js.engines.Exact(), js.engines.Neighbourhood(6)])
def test_the_draws_that_are_compiled_ahead_are_those_that_run(engine, compiled, monkeypatch):
    grid = js.Grid.equal_area(701 if engine.name == "exact" else 3001)
    posterior = js.condition(js.Prior(grid, js.covariance.Exponential(1.0, 20.0)), engine=engine)
    ahead, call = [], calls.Program.__call__

    def noted(program, *arguments):
        if (result := call(program, *arguments)) is None:
            ahead.append(program)
        return result

    monkeypatch.setattr(calls.Program, "__call__", noted)
    js.simulate(jax.random.key(0), posterior, 1500, 1500)
    assert len(ahead) == 1
    assert compiled.count("jit(_map)") == 1
