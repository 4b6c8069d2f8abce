"""Every pair of features matches dense NumPy, or is refused as reference/combinations.md says."""

import os
import re
from pathlib import Path

import combinations
import dense
import equinox as eqx
import examples
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from combinations import JOBS, WITH_TIME, Case
from crossed import PLACE_TIMES, PLACES, START, Problem

import jsdssim as js
from jsdssim.engines.neighbourhood import solution
from jsdssim.errors import UnsupportedError
from jsdssim.inference.conditioning import held_out

KEY, N_REALIZATIONS = jax.random.key(0), 1000
OWN = {"__name__": "own_engine"}
exec(examples.blocks(examples.ROOT / "docs/method/own-engine.md", "python")[0].text, OWN)
ENGINES = {
    "Exact": (js.engines.Exact(), 1e-6),
    "LowRank": (js.engines.LowRank(), 1e-5),
    "Neighbourhood": (js.engines.Neighbourhood(48), 1e-6),
    # This route steadies its weights with 1e-4 of the least noise variance.
    "Neighbourhood for many points": (js.engines.Neighbourhood(48), 1e-3),
    "Iterative": (js.engines.Iterative(1e-6), 1e-4),
    "StateSpace": (js.engines.StateSpace(), 1e-3),
    "Your own": (OWN["Textbook"](), 1e-6),
}
# What an error must say to name a feature, where that is not the feature's own name.
WORDS = {
    "posterior covariance": "covariance matrix",
    "marginal likelihood": "evidence",
    "leave-one-out": "cross-valid",
    "block cross-validation": "cross-valid",
    "exact data": "exact",
    "closed-form covariance": "spectral covariance",
    "anisotropy": "spectral covariance|isotropic",
    "jit of grad": "jit",
    "no time": "in time",
    "nugget": "spectral covariance|nugget",
    "between epochs": "prior's times",
    "rates": "rate|as values",
    "censoring": "censored|likelihood",
    "non-linear data": "non-linear|linearis",
}
AFTER_CONDITIONING = {"grad", "moments at any place", "posterior covariance", "anisotropy"}
FIRST = [
    Case(*text.split(", "))
    for text in (
        "Exact, layers, nugget, mixed data, exact data, all terms, plain",
        "Neighbourhood for many points, lookup table, closed-form covariance, "
        "points between nodes, noise per datum, all terms, plain",
        "Iterative, Gaussian prior, spectral covariance, integral data, one noise level, "
        "no terms, float32",
        "LowRank, Gaussian prior, spectral covariance, points between nodes, noise per datum, "
        "no terms, plain",
        "Your own, Gaussian prior, anisotropy, points on nodes, censoring, no terms, plain",
    )
]
QUICK = [case for case in FIRST if case.engine in ("Exact", "LowRank")]
# These stay the same when a cell of the docs changes, and the cover adds what they lack. A seed in
# JSDSSIM_COVER gives other cases, and so other triples of features.
LISTED = Path(__file__).with_name("conformance_cases.txt").read_text("utf-8").splitlines()
SEED = int(os.environ.get("JSDSSIM_COVER", 0))
LISTED = [Case(*line.split(", ")) for line in LISTED]
CASES = combinations.cover(FIRST + [x for x in LISTED if not SEED or x.time != "no time"], SEED)


@pytest.fixture
def problem(case, monkeypatch):
    if case.engine == "Neighbourhood for many points":
        monkeypatch.setattr(solution, "_FEW", 0)
    return Problem(case)


def answers(problem, jobs, prior, *data):
    engine = ENGINES[problem.case.engine][0]
    if {"Iterative", "copula", "integral data"} <= problem.has:
        engine = js.engines.Iterative()  # Each of thousands of draws is fitted to this tolerance.
    if {"Neighbourhood", "time"} <= problem.has:
        engine = js.engines.Neighbourhood(96)
    posterior = None if set(jobs) <= set(JOBS[-3:]) else js.condition(prior, *data, engine=engine)

    def answer(job):
        if job == "moments":
            return jnp.stack([posterior.mean.ravel(), posterior.variance.ravel()])
        if job == "moments at any place":
            time = PLACE_TIMES if "time" in problem.has else None
            estimate = posterior.at(*PLACES, layer=problem.names[-1], time=time)
            return jnp.stack([estimate.mean, estimate.variance])
        if job == "posterior covariance":
            return posterior.covariance
        if job == "realizations":
            dtype = np.float32 if problem.case.call == "float32" else float
            fields = js.simulate(KEY, posterior, N_REALIZATIONS, N_REALIZATIONS, dtype=dtype)
            return fields.reshape(N_REALIZATIONS, -1)
        if job == "marginal likelihood":
            return js.log_evidence(prior, *data, engine=engine)
        if problem.case.call not in ("plain", "float32"):
            return jnp.stack(held_out(prior, data, problem.blocks[job], engine))
        scores = js.validation.cross_validate(
            prior, *data, blocks=problem.blocks[job], engine=engine
        )
        return np.stack([scores.error, scores.deviation])

    return {job: answer(job) for job in jobs}


def summaries(found):
    """One number for each job, to which every entry of its answer adds."""
    return {
        job: jnp.vdot(np.cos(np.arange(np.size(value))) + 0.5, value) / np.size(value) ** 0.5
        for job, value in found.items()
    }


def run(problem, jobs, p=START):
    """The answers, by the case's kind of call. With a gradient, also that of their summaries."""

    def of_parameters(p):
        found = answers(problem, jobs, *problem.built(p))
        return sum(summaries(found).values()), found

    if problem.case.call in ("plain", "float32"):
        return of_parameters(p)[1], None
    if problem.case.call == "jit":
        return eqx.filter_jit(lambda *model: answers(problem, jobs, *model))(
            *problem.built(p)
        ), None
    with_gradient = jax.grad(of_parameters, has_aux=True)
    if problem.case.call == "jit of grad":
        with_gradient = vars(problem).setdefault("compiled", jax.jit(with_gradient))
    return with_gradient(p)[::-1]


def tolerance_of(problem, job):
    """In units of the answer's deviation. A Gaussian histogram makes a copula nearly Gaussian."""
    if {"copula", "integral data"} <= problem.has:
        return 4 * np.sqrt(2 / 2048)  # The moments are those of an ensemble of 2,048 pairs.
    # The jitter of 1e-12, times the condition number of these twelve exact data, which is 7e7.
    jittered = 1e-4 * ({"integral data", "exact data"} <= problem.has)
    if {"LowRank", "exact data"} <= problem.has and job in problem.blocks:
        jittered = 2e-3  # It subtracts from one over the jitter there.
    if {"StateSpace", "exact data"} <= problem.has:
        jittered = 0.01  # It adds one over the jitter to the prior's precision.
    # Iterations stop at a step of 0.01 standard deviations.
    iterated = 0.02 * bool(problem.has & combinations.ITERATED)
    dated = 1e-3 * ("dating errors" in problem.has)  # Both sides integrate over the error.
    return max(ENGINES[problem.case.engine][1], jittered, iterated, dated)


def check_realizations(fields, mean, covariance):
    drawn = np.diag(covariance) > 1e-8
    np.testing.assert_allclose(np.asarray(fields)[:, ~drawn] - mean[~drawn], 0, atol=1e-4)
    errors = dense.largest_moment_errors(fields[:, drawn], mean[drawn], covariance[drawn][:, drawn])
    assert max(errors) < dense.bound(len(CASES) * drawn.sum() ** 2)


def check(problem, job, found, expected):
    if job == "realizations":
        return check_realizations(found, *expected)
    unit = 1.0
    if job.startswith("moments"):
        unit = (expected[1] + 1e-3) ** np.array([[0.5], [1]])
    elif job in problem.blocks:
        unit = expected[1]
    error = (found - expected) / unit
    np.testing.assert_allclose(error, 0, atol=tolerance_of(problem, job), err_msg=job)


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[] if case in QUICK else pytest.mark.slow) for case in CASES],
    ids=str,
)
def test_what_the_docs_allow_matches_dense_numpy(case, problem):
    jobs = combinations.jobs_of(case)
    (found, gradient), expected = run(problem, jobs), problem.expected(START)
    for job in jobs:
        check(problem, job, found[job], expected[job])
    if gradient is None:
        return

    def total(p):
        """Realizations have no dense answer, so their differences are the product's own."""
        values = problem.expected(p)
        if "realizations" in jobs:
            own = run(problem, jobs, p)[0] if case.call == "jit of grad" else None
            own = own or answers(problem, ["realizations"], *problem.built(p))
            values["realizations"] = own["realizations"]
        return sum(summaries({job: values[job] for job in jobs}).values())

    tolerance, step = 100 * tolerance_of(problem, None), 1e-5
    for name, value in START.items():
        slope = (total(START | {name: value + step}) - total(START | {name: value - step})) / step
        np.testing.assert_allclose(
            gradient[name], slope / 2, min(tolerance, 0.03), min(tolerance, 0.03), err_msg=name
        )


@pytest.mark.parametrize(
    ("case", "job"),
    [
        pytest.param(
            *combinations.refused_for(cell),
            id=" + ".join(sorted(cell)),
            marks=[pytest.mark.slow] * ("copula" in cell and bool(cell & AFTER_CONDITIONING)),
        )
        for cell in combinations.REFUSED
    ],
)
def test_what_the_docs_rule_out_is_refused_by_name(case, job, problem):
    with pytest.raises(UnsupportedError) as refusal:
        run(problem, [job])
    named = {name for cell in combinations.refusals(case, job) for name in cell} - set(ENGINES)
    assert re.search("|".join(WORDS.get(name, name) for name in named), str(refusal.value), re.I)


def test_every_cell_of_the_docs_is_tried_and_every_choice_has_one():
    met = set().union(*map(combinations.met_in, CASES))
    assert set(combinations.ALLOWED) <= met
    listed = {cell[1] for cell in combinations.CELLS if len(cell) == 2}
    choices = {*JOBS, *(choice for choices in WITH_TIME[1:] for choice in choices)}
    assert choices - listed == {"no terms", "all terms", "plain"} and listed <= choices
    engines = js.engines.Engine.__subclasses__()
    ours = {engine.__name__ for engine in engines if engine.__module__.startswith("jsdssim")}
    assert ours - {"Auto"} == {cell[0] for cell in combinations.CELLS} - {"Your own"}
