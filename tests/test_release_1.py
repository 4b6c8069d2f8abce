"""Programs written against a release keep working: its names, results, and subclasses."""

import functools
import inspect
import re
import typing
from pathlib import Path

import dense
import equinox as eqx
import jax
import jax.numpy as jnp
import keyed
import numpy as np
import public_names
import pytest

import jsdssim as js

Parameter = inspect.Parameter


def resolve(name):
    public_names.modules()
    return functools.reduce(getattr, name.split(".")[1:], js)


def parsed(arguments):
    """The signature that a record's text stands for."""
    names = {"inf": np.inf, "nan": "equal to itself"}
    return inspect.signature(eval(f"lambda {arguments[1:-1]}: None", names)).parameters


def accepts(present, earlier):
    """Whether each call that suited the `earlier` arguments means the same to the `present`."""
    old, new = parsed(earlier), parsed(present)
    in_order = [name for name, p in old.items() if p.kind <= Parameter.VAR_POSITIONAL]
    if [name for name, p in new.items() if p.kind < p.KEYWORD_ONLY][: len(in_order)] != in_order:
        return False
    for name, was in old.items():
        if name not in new or new[name].kind not in (was.kind, Parameter.POSITIONAL_OR_KEYWORD):
            return False
        if was.default is not was.empty and new[name].default != was.default:
            return False
    optional = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD
    return all(n in old or p.default is not p.empty or p.kind in optional for n, p in new.items())


def python_line_holds(line):
    name, arguments, rest = re.fullmatch(r"([\w.]+)(\(.*\))?(.*)", line).groups()
    owner, member = name.rsplit(".", 1)
    if inspect.isclass(cls := resolve(owner)):
        present = public_names.members_of(cls)[member]
        return (
            accepts(present, arguments) if arguments and present else present == (arguments or "")
        )
    value = resolve(name)
    if rest.startswith(" is "):
        return value is resolve(rest.removeprefix(" is "))
    if rest.startswith(": one of "):
        return set(rest.removeprefix(": one of ").split(", ")) <= set(typing.get_args(value))
    if rest.startswith(" = "):
        return rest == " = ..." or rest == f" = {value!r}"
    if rest.startswith(": class"):
        if not set(rest.split(", ")[1:]) <= {base.__name__ for base in value.__mro__}:
            return False
        return not arguments or accepts(public_names.constructor(value), arguments)
    return accepts(public_names.signature(value), arguments) if arguments else rest == ": module"


def setting(line):
    """A flag's or config key's name, its default or " (required)", and its choices."""
    line, _, choices = line.partition(", one of ")
    name, default = re.fullmatch(r"(.*?)( = .*| \(required\))?", line).groups()
    return name, default, set(filter(None, choices.split(", ")))


def broken(lines):
    settings = [*public_names.command_lines(), *public_names.config_lines()]
    present = {name: rest for name, *rest in map(setting, settings)}

    def holds(line):
        if line.startswith("jsdssim."):
            return python_line_holds(line)
        name, default, choices = setting(line)
        now, allowed = present[name]
        return default in (now, " (required)") and (not allowed or allowed >= choices > set())

    for line in lines:
        try:
            if not holds(line):
                yield line
        except (AttributeError, KeyError):
            yield line


@pytest.mark.parametrize("release", [1, 2])
def test_every_line_of_a_releases_record_still_holds(release):
    record = Path(__file__).parent / f"public_names_release_{release}.txt"
    lines = record.read_text("utf-8").splitlines()
    # These now spell their default out. None still means the default, which is tested below.
    named = tuple(
        f"jsdssim.{x}(" for x in ("condition", "log_evidence", "validation.cross_validate")
    )
    lines = [x.replace("engine=None", "engine='auto'") if x.startswith(named) else x for x in lines]
    assert not list(broken(lines))


def test_no_engine_still_means_the_default():
    assert js.condition(js.Prior(GRID, MODEL), POINTS, engine=None).engine == js.engines.Exact()


def test_each_kind_of_break_is_noticed():
    breaks = [
        "jsdssim.gone(x)",
        "jsdssim.Posterior.gone",
        "jsdssim.Posterior.size()",
        "jsdssim.sample(posterior, key)",
        "jsdssim.sample(key)",
        "jsdssim.sample(key, posterior, *, gone=None)",
        "jsdssim.Grid.equal_area(n, radius=1.0)",
        "jsdssim.Histogram(values, weights=None): class, Prior",
        "jsdssim.model.Prior is jsdssim.Grid",
        "jsdssim run --gone",
        "config transform, one of gone, log",
        "config covariance of kind stratified: smoothness = 7",
    ]
    assert list(broken(breaks)) == breaks


GRID = js.Grid.gauss_legendre(3)
MODEL = js.covariance.Exponential(1.0, 40.0)
POINTS = js.Observations.points([10.0, -40.0], [20.0, 200.0], [0.5, -1.0], 0.1)
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] * (c != "smooth")) for c in keyed.CASES]
)
@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_a_key_gives_the_realizations_that_it_gave(case, monkeypatch):
    # Release 1 matched each noisy datum of a copula alone, which is biased where they overlap.
    # That correction, which test_copula_points.py holds against MCMC, is the only change.
    monkeypatch.setattr(
        "jsdssim.inference.approximate.copula_points.matched_jointly",
        lambda transform, prior, given, alone, *_: alone,
    )
    with np.load(keyed.STORED) as stored:
        np.testing.assert_allclose(keyed.realizations(case), stored[case], atol=1e-7, rtol=0)


@pytest.mark.slow
def test_each_kind_of_posterior_has_its_attributes():
    prior = js.Prior(GRID, MODEL)
    copula = js.CopulaPrior(GRID, MODEL, np.linspace(-1.7, 1.7, 50))
    own = {
        "covariance coefficients coefficient_covariance": js.condition(prior, POINTS),
        "neighbours": js.condition(prior, POINTS, neighbours=4),
        "latent clipped correlation_error": js.condition(copula, POINTS),
    }
    for names, posterior in own.items():
        assert isinstance(posterior, js.Posterior)
        for name in f"prior observations jitter size mean variance deviation {names}".split():
            assert getattr(posterior, name) is not None


class Squared(js.covariance.Covariance):
    variance: jax.Array = js.parameter(0, converter=jnp.asarray)

    def pair(self, a, b):
        return self.variance * jnp.exp(2 * (jnp.sum(a.xyz * b.xyz, axis=-1) - 1))


class Neighbouring(js.operators.Operator):
    """Each datum is a node less half of the next one."""

    count: int = eqx.field(static=True)

    @property
    def shape(self):
        return self.count, GRID.size

    def rows(self, index):
        return jax.nn.one_hot(index, GRID.size) - jax.nn.one_hot(index + 1, GRID.size) / 2


@pytest.mark.parametrize("neighbours", [None, pytest.param(20, marks=pytest.mark.slow)])
def test_a_users_covariance_and_operator_give_the_dense_posterior(neighbours):
    data = js.Observations(Neighbouring(4), [1.0, 0.0, -0.5, 2.0], 0.3)
    prior = js.Prior(GRID, Squared(1.5) + js.covariance.Nugget(0.1))
    cosines = np.cos(np.radians(dense.angles(GRID.lat, GRID.lon, GRID.lat, GRID.lon)))
    covariance = 1.5 * np.exp(2 * (cosines - 1)) + 0.1 * np.eye(GRID.size)
    rows = np.eye(4, GRID.size) - np.eye(4, GRID.size, 1) / 2
    of_data = rows @ covariance @ rows.T + 0.09 * np.eye(4)
    posterior = js.condition(prior, data, neighbours=neighbours)
    expected = covariance @ rows.T @ np.linalg.solve(of_data, data.values)
    np.testing.assert_allclose(posterior.mean, expected, atol=1e-5)
    assert np.isfinite(js.simulate(KEY, posterior, 2)).all()
    if neighbours is None:
        evidence = jax.scipy.stats.multivariate_normal.logpdf(data.values, np.zeros(4), of_data)
        np.testing.assert_allclose(js.log_evidence(prior, data), evidence, rtol=1e-6)


class Independent(js.Posterior):
    mean: jax.Array
    variance: jax.Array

    def plan(self, route):
        return route

    def realize(self, plan, keys):
        normal = jax.vmap(lambda key: jax.random.normal(key, (self.size,)))(keys)
        return self.mean + self.deviation * normal

    def kriging_moments(self, plan, values):
        return self.mean[plan], self.variance[plan]

    @property
    def floats_per_plan(self):
        return self.size


def test_a_users_posterior_is_simulated_and_replayed():
    mean, path = jnp.arange(GRID.size, dtype=float), np.arange(GRID.size)[::-1]
    posterior = Independent(js.Prior(GRID, MODEL), (), 1e-10, mean, jnp.full(GRID.size, 4.0))
    fields = js.simulate(KEY, posterior, 400, per_path=200)
    errors = dense.largest_moment_errors(fields, mean, 4 * np.eye(GRID.size))
    assert max(errors) < dense.bound(GRID.size**2)
    assert js.sample(KEY, posterior).shape == (GRID.size,)
    np.testing.assert_allclose(js.replay(posterior, path, fields[0, path])[0], mean[path])
    np.testing.assert_allclose(js.diagnostics.moments(posterior, fields)["mean"], fields.mean(0))
