"""One checked problem, which conditioning, the evidence and cross-validation all start from.

Here the kinds of prior and data are settled, once: what goes on is a zero-mean Gaussian problem.
What would be refused, but cannot be seen under `jit`, turns the data into NaN.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jsdssim._checks.arrays import array_module, constant, is_concrete, on_device, require_float64
from jsdssim._runtime.compiling import eagerly
from jsdssim._runtime.memory import require_memory
from jsdssim._runtime.programs import make_room_for_programs
from jsdssim.engines import Engine
from jsdssim.engines.base import Job
from jsdssim.engines.problem import IntegralData, KrigingProblem, PointData
from jsdssim.errors import InputError
from jsdssim.geometry import Sites
from jsdssim.geometry.timing import Timing
from jsdssim.inference.gaussian.dates import dated_covariance, with_dating_noise
from jsdssim.inference.gaussian.repeats import MASKED, first_of_repeats
from jsdssim.inference.gaussian.terms import Basis
from jsdssim.model import Observations, Prior
from jsdssim.model.observations import require_linear_gaussian
from jsdssim.model.trend import LocalHarmonics
from jsdssim.noise.gaussian import Noise, joined
from jsdssim.operators import Operator
from jsdssim.operators.base import warn_if_aliased
from jsdssim.operators.epochs import AtEpochs

_JOBS = {"condition": "Conditioning", "evidence": "The evidence", "held_out": "Cross-validation"}


class Problem(eqx.Module):
    """A prior and its data, as an engine takes them.

    Attributes
    ----------
    mean, trend
        The prior mean and the trend's patterns at the nodes.
    basis
        How the trend and nuisance terms became the columns of `gaussian`.
    local
        By layer, the patterns that stand in for harmonics in a small region.
    to_given, log_given
        The matrix from those patterns' amplitudes to the given ones'. The second is its log
        determinant, plus the log of the normalising constant of the amplitudes' prior.
    first
        For each row of `gaussian`, the row that it repeats, or itself; None if none repeats.
    units
        A typical size of each datum. In these, the terms' columns are orthonormal.
    sets
        The number and size of each data set, in the order of the rows.
    """

    gaussian: KrigingProblem
    mean: Float[Array, " n"]
    trend: Float[Array, "n q"]
    basis: Basis
    local: dict[int, LocalHarmonics]
    to_given: Float[Array, "p p"]
    log_given: Float[Array, ""]
    first: Int[Array, " d"] | None
    units: Float[Array, " d"]
    sets: tuple[tuple[int, int], ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        prior: Prior,
        observations: tuple[Observations, ...],
        engine: Engine,
        jitter: float,
        job: Job | None = None,
    ) -> "Problem":
        """Check and join them. With a `job`, first refuse what the engine has no memory for."""
        links, valid = _links(prior, as_data_sets(observations), engine)
        covariance = dated_covariance(prior, observations)
        for link in links if engine.uses_quadrature else ():
            if isinstance(link.to, Operator):
                warn_if_aliased(link.to)
        sets = tuple((link.number, link.data.size) for link in links)
        layout, sites = prior._layout, [link.to for link in links if isinstance(link.to, Sites)]
        nodes, at_points = layout.sites, Sites.join(*sites) if sites else None
        of_points = joined([k.data.noise_model for k in links[: len(sites)]]) if sites else None
        others: list[Any] = links[len(sites) :]
        integral = [
            (k.to, k.data.noise_model, k.timing, k.timing and k.to.positions) for k in others
        ]

        def gaussian(columns: Any, of_points: Noise | None, spoiled: Any = None) -> KrigingProblem:
            parts, start = [], 0
            groups = [(at_points, of_points)][: len(sites)]
            for to, noise, *timing in groups + integral:
                kind: Any = PointData if isinstance(to, Sites) else IntegralData
                assert noise is not None
                stop = start + noise.variance.size
                noise = noise if spoiled is None else noise.plus(spoiled + 0 * noise.variance)
                parts.append(kind(to, noise, on_device(columns[start:stop]), *timing))
                start = stop
            points = parts.pop(0) if sites else None
            count = columns.shape[1]
            return KrigingProblem(layout, nodes, covariance, points, tuple(parts), count, jitter)

        if job is not None:
            _require_memory_for(
                gaussian(np.zeros((sum(n for _, n in sets), 1)), of_points), engine, job
            )
        local = _local_harmonics(prior, nodes, at_points)
        mean, trend = prior.mean_at(nodes), prior._trend_at(nodes, local)
        rows = _rows(prior, links, mean, trend, local, engine)
        first = None
        if at_points is not None and of_points is not None:
            first = first_of_repeats(at_points, of_points, rows.design[: at_points.size])
            if first is not None:
                rows, of_points, first, agree = _masked(rows, of_points, first, sets, links)
                valid = valid & agree
        if rows.design.shape[1]:
            root, log_prior = _prior_of_terms(prior, links, trend)
            basis, columns = eagerly(Basis.of, *on_device(rows), root)
        else:
            basis, columns, log_prior = Basis.empty(), rows.residual[:, None], 0.0
        spoiled = None if is_concrete(valid) else jax.numpy.where(valid, 0.0, np.nan)
        columns = array_module(columns).asarray(columns)
        whole = gaussian(columns if spoiled is None else columns + spoiled, of_points, spoiled)
        to_given, log_given = _to_given(prior, local, nodes, basis.start.size)
        of_rows = on_device((first, rows.units))
        return cls(
            whole,
            mean,
            trend,
            basis,
            local,
            to_given,
            on_device(array_module(log_prior).add(log_given, log_prior)),
            *of_rows,
            sets,
        )

    @property
    def n_terms(self) -> int:
        return self.basis.start.size

    def rows_as_given(self) -> np.ndarray:
        """The row of each datum, with the data sets in the order in which they were given."""
        numbers = np.repeat(*np.array(self.sets).T)
        return np.argsort(numbers, kind="stable")

    def name(self, rows: Iterable[int]) -> str:
        """Some rows, in words that the user can find them by."""
        return _name(rows, self.sets)


def as_data_sets(observations: tuple) -> tuple[Observations, ...]:
    require_float64()
    make_room_for_programs()
    for data in observations:
        if not isinstance(data, Observations):
            raise InputError(
                f"Expected Observations, but got {type(data).__name__}. Pass several sets as "
                "separate arguments, and options by name."
            )
    return observations


class _Link(NamedTuple):
    """A data set, its number, and what ties it to the field."""

    data: Observations
    number: int
    to: Sites | Operator
    timing: Timing | None  # Of an operator that is still one on the nodes of one epoch.


def _links(
    prior: Prior, observations: tuple[Observations, ...], engine: Engine
) -> tuple[list[_Link], Any]:
    """The sets that hold data, points first, and whether they suit the prior."""
    require_linear_gaussian(observations, "Kriging in one step")
    links, valid = [], np.True_
    for number, data in enumerate(observations):
        prior._check_timing(data.timing)
        data = with_dating_noise(prior, data)
        to, suits = prior._resolved(data._link)
        valid, timing = valid & suits, None if isinstance(to, Sites) else data.timing
        if timing is not None and not engine.takes_times:
            to, timing = AtEpochs.of(to, timing, prior._layout.times), None  # type: ignore[arg-type]
        if data.size:
            links.append(_Link(data, number, to, timing))
        elif data.nuisance is not None and data.nuisance.shape[1]:
            raise InputError(
                f"Data set {number} is empty, so it does not determine its nuisance terms. Leave "
                "it out."
            )
    return sorted(links, key=lambda link: not isinstance(link.to, Sites)), valid


def _require_memory_for(problem: KrigingProblem, engine: Engine, job: Job) -> None:
    floats, remedy = engine.floats_needed(problem, job)
    sizes = f"{problem.nodes.size:,} nodes and {problem.n_data:,} data"
    require_memory(floats, f"{_JOBS[job]} on the {engine.name} engine, for {sizes},", remedy)


def _local_harmonics(prior: Prior, nodes: Sites, points: Sites | None) -> dict[int, LocalHarmonics]:
    if not prior.has_trend or not is_concrete(nodes, points):
        return {}
    sites = jax.tree.map(np.asarray, nodes if points is None else Sites.join(nodes, points))
    trends = enumerate(prior._each(prior.trend))
    found = {i: LocalHarmonics.of(trend, sites.xyz[sites.layer == i]) for i, trend in trends}
    return {layer: patterns for layer, patterns in found.items() if patterns is not None}


def _to_given(prior: Prior, local: dict[int, LocalHarmonics], nodes: Sites, n_terms: int) -> tuple:
    matrix, log_determinant = np.eye(n_terms), 0.0
    starts = np.cumsum([0, *map(len, prior._trend_rows(nodes, local) if local else ())])
    for layer, patterns in local.items():
        own = slice(starts[layer], starts[layer + 1])
        matrix[own, own], log_own = patterns.in_harmonics()
        log_determinant += log_own
    return constant(matrix), constant(log_determinant)


def _prior_of_terms(prior: Prior, links: list[_Link], trend: Array) -> tuple[Array, Any]:
    """A square root of the amplitudes' prior precision, and the log of its normalising constant."""
    sets = [k.data for k in sorted(links, key=lambda k: k.number) if k.data.nuisance is not None]
    given, spread = (
        [data.nuisance_deviation for data in sets],
        getattr(prior.trend, "_spread", None),
    )
    widths, n_trend = [data._n_nuisance for data in sets], trend.shape[1]
    xp = array_module(given, None if spread is None else trend)
    each = (
        xp.full(n, np.inf if own is None else own) for n, own in zip(widths, given, strict=True)
    )
    inverse = 1 / xp.concatenate([xp.full(n_trend, np.inf), *each])
    has_prior = np.repeat([False, *(own is not None for own in given)], [n_trend, *widths])
    root = xp.diag(inverse)[has_prior]
    if spread is not None:
        triangle = xp.linalg.qr(xp.asarray(trend), mode="r") / (spread * len(trend) ** 0.5)
        root = xp.vstack([xp.pad(triangle, ((0, 0), (0, sum(widths)))), root])
    return on_device(root), xp.log(xp.where(inverse > 0, inverse / np.sqrt(2 * np.pi), 1.0)).sum()


class _Rows(NamedTuple):
    """All data less their prior mean. The fields are the arguments of `Basis.of`."""

    design: Any
    residual: Any
    units: Any
    probes: Any


def _rows(
    prior: Prior,
    links: list[_Link],
    mean: Array,
    trend: Array,
    local: dict[int, LocalHarmonics],
    engine: Engine,
) -> _Rows:
    widths = {k.number: k.data.nuisance.shape[1] for k in links if k.data.nuisance is not None}
    n_trend, n_terms = trend.shape[1], trend.shape[1] + sum(widths.values())
    parts = [_Rows(np.zeros((0, n_terms)), np.zeros(0), np.zeros(0), np.zeros((0, n_terms)))]
    for data, number, to, timing in links:
        if isinstance(to, Sites):
            expected, own = prior.mean_at(to), prior._trend_at(to, local)
            xp = array_module(trend)
            probes = xp.broadcast_to(abs(xp.asarray(trend)).mean(axis=0), own.shape)
        elif timing is None:
            expected, own, probes = _through(to, mean, trend, engine)
        else:
            expected, own, probes = steady_data(prior, to, timing, local, engine)
        xp = array_module(data.values, data.nuisance, expected, own, probes)
        before = sum(width for other, width in widths.items() if other < number)
        nuisance = np.zeros((data.size, 0)) if data.nuisance is None else data.nuisance
        after = n_terms - n_trend - before - nuisance.shape[1]
        design = xp.hstack([own, xp.pad(nuisance, ((0, 0), (before, after)))])
        residual = xp.subtract(data.values, expected)
        # Any units give the same results, so traced noise is left out of them.
        least = np.min(np.asarray(data.noise_variance)) if is_concrete(data.noise) else 0.0
        square = xp.mean(residual**2) + least if n_terms else 1.0
        units = xp.full(data.size, xp.sqrt(xp.where(square > 0, square, 1.0)))
        parts.append(
            _Rows(design, residual, units, xp.pad(probes, ((0, 0), (0, n_terms - n_trend))))
        )
    return _Rows(*(array_module(each).concatenate(each) for each in zip(*parts, strict=True)))


def _through(operator: Operator, mean: Array, trend: Array, engine: Engine) -> tuple:
    """The data of the prior mean, of the trend's patterns, and of those with random signs."""
    n_data, n_trend = operator.shape[0], trend.shape[1]
    if not n_trend and is_concrete(mean) and not np.asarray(mean).any():
        return np.zeros(n_data), np.zeros((n_data, 0)), np.zeros((n_data, 0))
    xp = array_module(mean, trend)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (mean.size, 1))
    data = eagerly(
        engine.predict, operator, xp.column_stack([mean, trend, signs * xp.asarray(trend)]).T
    )
    data = array_module(data).asarray(data).T
    return data[:, 0], data[:, 1 : 1 + n_trend], data[:, 1 + n_trend :]


def steady_data(
    prior: Prior,
    operator: Operator,
    timing: Timing,
    local: dict[int, LocalHarmonics],
    engine: Engine,
) -> tuple:
    """The same for data in time, of a mean and a trend that stay as they are."""
    places = prior._layout.places
    found = _through(operator, prior.mean_at(places), prior._trend_at(places, local), engine)
    xp = array_module(found, timing)
    return tuple((xp.asarray(part).T * timing.sees_constant).T for part in found)


def _masked(rows: _Rows, noise: Noise, first: Any, sets: tuple, links: list[_Link]) -> tuple:
    """Take the repeats among exact point data out, and say whether they agree."""
    xp, own = array_module(rows, first), np.arange(len(rows.residual))
    first = xp.concatenate([first, own[first.size :]])
    values = array_module([k.data.values for k in links]).concatenate(
        [k.data.values for k in links]
    )
    values = array_module(values, first).asarray(values)
    clashes = abs(values - values[first]) > 1e-12 * abs(values)
    if is_concrete(clashes) and clashes.any():
        row = int(np.argmax(clashes))
        raise InputError(
            f"There are two exact data at one place, {_name((first[row], row), sets)} (counted "
            f"from 0), with different values, {values[first[row]]:g} and {values[row]:g}. Give the "
            "data noise, or average them."
        )
    kept = first == own
    rows = rows._replace(design=kept[:, None] * rows.design, residual=kept * rows.residual)
    return rows, noise.plus(MASKED * ~kept[: noise.variance.size]), first, ~clashes.any()


def _name(rows: Iterable[int], sets: tuple[tuple[int, int], ...]) -> str:
    numbers, sizes = np.array(sets).T
    starts, names = np.cumsum(sizes) - sizes, []
    for row in sorted(rows):
        which = np.searchsorted(starts, row, side="right") - 1
        of_set = f" of data set {numbers[which]}" if len(sets) > 1 or numbers[which] else ""
        names.append(f"row {row - starts[which]}{of_set}")
    return " and ".join(names)
