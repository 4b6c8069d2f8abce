"""The model that some sites suggest: a transform, a trend and a covariance."""

import dataclasses
import functools
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jsdssim._checks.arrays import as_one_or_each, as_positions, as_positive
from jsdssim._checks.times import dates_as_years
from jsdssim._runtime.blas import cores_shared_among
from jsdssim.covariance import Covariance
from jsdssim.errors import InputError
from jsdssim.geometry import Grid, Raster
from jsdssim.geometry.coverage import host_vectors
from jsdssim.model import Cycle, Elapsed, Observations, Plane, Prior, Trend
from jsdssim.model.drift import Covariate, Drift
from jsdssim.model.patterns import reads_time
from jsdssim.points.censoring import Censored, propagate_censoring
from jsdssim.points.declustering import declustering_weights, gap_size, probes
from jsdssim.points.directions import as_vectors
from jsdssim.points.marginal import (
    as_transform_name,
    suited_transform,
    transform_for_residuals,
    transform_of,
)
from jsdssim.points.search.candidates import Sample
from jsdssim.points.search.design import is_determined, orthonormal
from jsdssim.points.search.in_time import SearchInTime
from jsdssim.points.search.steps import Search, Step
from jsdssim.points.seasons import TermsInTime
from jsdssim.points.sites import SiteTable, as_sites, require_enough
from jsdssim.transforms import Histogram, LookupTable, NormalScores, Transform
from jsdssim.transforms.distribution import Distribution
from jsdssim.transforms.scores import OPEN, Limits, as_limits

Targets = Grid | tuple[ArrayLike, ...] | None

_LEAST_SIGNAL = 0.05  # of the values' variance, however large the stated noise
_WIDEST_REGION = 50.0  # degrees from its centre; over more, one direction has no meaning
_FEW_SITES = 256
_CLUSTERS_FOR_PLANE = 8


@dataclasses.dataclass(frozen=True)
class Model:
    """What `choose_model` learnt from `sites`.

    Attributes
    ----------
    cell_size, weights
        Those of the declustering.
    mean, covariance, trend
        Of the transformed values.
    converged
        Whether the fit reached its optimum.
    plane
        The centre of the plane among the trend's covariates, `()` for a global one, or None.
    amplitudes
        Estimates of the trend's terms: a constant, the drift's covariates, then the plane's.
    variance_map
        The factor on the variance within `covariance`, if there is one.
    steps
        What was tried, and what it gained.
    in_gaps
        The sites that tested each step, by number, with their kriging mean and standard deviation.
    few_sites
        Whether the sites are too few to tell the mean, the histogram and the covariance well.
    limits
        What the transform was given as limits, if any.
    period
        For angles, a whole turn. The covariance and the trend are then those of their cosines and
        of their sines, for `Directions`.
    in_time
        The trend's last covariates, which are functions of time.
    """

    sites: SiteTable
    cell_size: float
    weights: np.ndarray
    transform_name: str
    transform: Transform
    mean: float
    covariance: Covariance
    converged: bool
    trend: Trend | None = None
    plane: tuple[float, ...] | None = None
    amplitudes: tuple[float, ...] = ()
    variance_map: Raster | None = None
    steps: tuple[Step, ...] = ()
    in_gaps: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    few_sites: bool = False
    limits: Limits | None = None
    period: float | None = None
    in_time: tuple[Cycle | Elapsed, ...] = ()

    @property
    def is_gaussian(self) -> bool:
        """Whether draws are Gaussian, and so free to leave the range of the sites' values."""
        return self.has_unknown_mean or self.transform_name == "normal_scores"

    @property
    def has_unknown_mean(self) -> bool:
        """Whether kriging estimates the mean, whose uncertainty the realizations then show."""
        others = self.trend, self.period, self.sites.time
        return self.few_sites or any(other is not None for other in others)

    def prior(self, grid: Grid, *, gaussian: bool = False, **when: Any) -> Prior:
        """The prior of the transformed values, with their histogram unless it is Gaussian.

        For sites with dates, give `times` or `node_times` as to `Prior`.
        """
        table = None
        if not (gaussian or self.is_gaussian):
            values = self.transform.training(self.sites.value)
            table = LookupTable.from_training(Histogram(values, self.weights))
        trend = self.trend or (Trend.constant() if self.has_unknown_mean else None)
        return Prior(grid, self.covariance, self.mean, table, trend=trend, **when)

    def _prior_at(self, sites: SiteTable) -> Prior:
        """The Gaussian prior whose nodes are some sites."""
        grid = Grid.from_points(sites.lat, sites.lon)
        return self.prior(grid, gaussian=True, node_times=sites.time)

    @functools.cached_property
    def observations(self) -> Observations:
        """The sites as data, in the transformed values."""
        sites = self.sites
        scores = self.transform.observe(sites.value, sites.noise)
        prior = self._prior_at(sites[np.arange(1)])
        data = Observations.points(sites.lat, sites.lon, *scores, time=sites.time)
        return propagate_censoring(prior, self.transform, data)[0]


def choose_model(
    sites: SiteTable,
    transform: str = "auto",
    *,
    targets: Targets = None,
    drift: Covariate | Sequence[Covariate] = (),
    limits: Sequence[float] | None = None,
    period: float | None = None,
) -> Model:
    """Choose scales, smoothness, anisotropy, a trend and a variance map, by how they fill gaps.

    Parameters
    ----------
    transform
        "auto", "none", "log", "logit" or "normal_scores". "auto" suits what the drift leaves over.
    targets
        The grid, or the points `(lat, lon)`, to be filled; by default all around the sites. The
        gaps that judge the candidates are made like theirs. For sites with dates, points may
        be `(lat, lon, time)`; those without times are wanted at the sites' dates.
    drift
        Covariates as for `Trend.drift`. They are always used.
    limits
        The lowest and the highest possible value, such as `(0, 100)` or `(0, np.inf)`.
    period
        If the values are angles, a whole turn: 360 for degrees.
    """
    require_enough(as_sites(sites), "in the table")
    covariates, name = [drift] if callable(drift) else list(drift), as_transform_name(transform)
    is_few = len(sites) <= _FEW_SITES
    if period is not None:
        if limits is not None or name not in ("auto", "none"):
            raise InputError("Angles take no limits= and no transform=. Leave them out.")
        return _of_angles(sites, float(as_positive("period", period)), targets, covariates, is_few)
    ends = None if limits is None else _checked(sites, as_limits(limits))
    if name == "auto":
        name = suited_transform(sites.value)
        # Many sites need no help: their histogram gives the draws their shape.
        if covariates or (is_few and name == "none"):
            name = transform_for_residuals(sites.value, _design(sites, covariates), ends or OPEN)
    model = searched(sites, name, targets, covariates, is_few, ends)
    if name != "normal_scores":
        return model
    if not model.has_unknown_mean:
        ends = None
    elif ends is None:  # Skewed values that are all positive are taken to stay so.
        ends = (0.0, np.inf) if sites.value.min() >= 0 and not covariates else OPEN
    mapping = transform_of(name, sites, model.weights, ends)
    return dataclasses.replace(model, transform=mapping, limits=ends)


def _checked(sites: SiteTable, limits: Limits) -> Limits:
    if (bad := (sites.value < limits[0]) | (sites.value > limits[1])).any():
        raise InputError(
            f"{bad.sum():,} sites lie beyond the limits, {limits[0]:g} to {limits[1]:g} (first, "
            f"{sites.value[bad][0]:g} on line {sites.line[bad][0]}). Mend them, or widen limits=."
        )
    return limits


def part_of(sites: SiteTable, period: float, axis: complex) -> SiteTable:
    """Sites with angles, as sites with the part of their unit vectors along an axis."""
    along = (as_vectors(sites.value, period) / axis).real
    return dataclasses.replace(sites, value=along, noise=2 * np.pi * sites.noise / period)


def _of_angles(
    sites: SiteTable, period: float, targets: Targets, covariates: list[Covariate], is_few: bool
) -> Model:
    """The model of the part of the unit vectors that varies most, scaled to serve both parts."""
    vectors = as_vectors(sites.value, period)
    widest = np.exp(0.5j * np.angle(np.mean((vectors - vectors.mean()) ** 2)))
    part = part_of(sites, period, widest)
    if np.ptp(part.value) < 1e-9:
        raise InputError("All sites have the same direction, so there is nothing to interpolate.")
    # Where one part varies, the other may be calm, so a map of its variance would mislead.
    model = searched(part, "none", targets, covariates, is_few, mapped=False)
    # An error turns a vector, and this part shows only its share of that turn.
    share = np.mean((vectors / widest).imag ** 2).clip(0.5, 1)
    return dataclasses.replace(
        model,
        sites=sites,
        mean=0.0,
        covariance=model.covariance * float(f"{1 / share:.4g}"),
        amplitudes=(),
        in_gaps=None,
        period=period,
    )


@cores_shared_among(sys.maxsize)  # On such small matrices, threads only wait for each other.
def searched(
    sites: SiteTable,
    name: str,
    targets: Targets,
    covariates: list[Covariate],
    is_few: bool = False,
    limits: Limits | None = None,
    mapped: bool = True,
) -> Model:
    """The model that the search finds under the transform of this name."""
    places, design = _places(targets, sites, covariates), _design(sites, covariates)
    size = gap_size(sites)
    weights = declustering_weights(sites, size)
    mapping = transform_of(name, sites, weights, limits)
    values, censoring = mapping.observe(sites.value, np.zeros(len(sites)))
    noise = mapping.noise(sites.value, sites.noise)
    mean, unit = moments(mapping, sites, weights)
    scaled, count, tied = (values - mean) / unit, len(sites), np.flatnonzero(censoring)
    ends = np.zeros((2, 0))
    if isinstance(mapping, NormalScores):
        ends = (mapping.censored_intervals(values[tied])[:2] - mean) / unit
    sample = Sample(
        xyz=sites.xyz,
        values=scaled,
        noise_variance=(noise / unit) ** 2,
        design=np.zeros((count, 0)),
        factor=np.ones(count),
        censoring=(censoring / unit) ** 2,
        answers=scaled,
        ties=np.unique(ends.T, axis=0),
    )
    centre, span = _centre(sites), 1.0
    if sites.time is not None:
        span = np.ptp(sites.time)
        sample = sample._replace(time=(sites.time - sites.time.min()) / span, design=design[:, :1])
    search = (Search if sites.time is None else SearchInTime)(
        sites, sample, weights, places, centre, unit, Censored(tied, *ends)
    )
    if covariates:
        search.add_trend("Drift", orthonormal(design), asked=True)
    terms = TermsInTime(search, sites, design, Plane(centre))
    if sites.time is not None:
        terms.add_cycles()
    search.add_structures()
    if sites.time is not None:
        terms.refine()
    in_time, of_time = terms.taken, terms.columns
    tilted = np.column_stack([design, np.asarray(Plane(centre)(sites.lat, sites.lon)).T])
    # A plane passes through any three clusters, and would leave no doubt about the land between.
    is_well_spread = not is_few and len(sites.places) > _FEW_SITES
    may_tilt = is_determined(tilted) and (
        is_well_spread or search.n_clusters >= _CLUSTERS_FOR_PLANE
    )
    if has_plane := may_tilt and search.add_trend("Plane", orthonormal(np.c_[tilted, of_time])):
        covariates, design = [*covariates, Plane(centre)], tilted
    covariates, design = [*covariates, *in_time], np.c_[design, of_time]
    search.round_smoothness()
    if mapped:
        search.add_variance_map()
    if is_few:
        search.allow_for_uncertainty()
    search.calibrate()

    fitted, sample, outcome = search.best
    trend = unit * sample.design @ fitted.amplitudes + mean
    tests = search.trial.tests
    predicted = mean + unit * (sample.answers[tests] - outcome.errors)
    return Model(
        sites,
        size,
        weights,
        name,
        mapping,
        mean,
        fitted.candidate.covariance((unit * search.factor) ** 2, search.local, span),
        fitted.converged,
        trend=Trend.drift(*covariates) if covariates else None,
        plane=(centre or ()) if has_plane else None,
        amplitudes=tuple(np.linalg.lstsq(design, trend, rcond=0)[0].tolist()) if covariates else (),
        variance_map=search.local,
        steps=tuple(search.steps),
        in_gaps=(tests, predicted, unit * search.factor * outcome.deviations),
        few_sites=is_few,
        limits=limits,
        in_time=tuple(in_time),
    )


def moments(transform: Transform, sites: SiteTable, weights: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation of the transformed field, without the stated noise."""
    spread = Distribution.of(transform.training(sites.value), weights)
    stated = np.average(transform.noise(sites.value, sites.noise) ** 2, weights=weights)
    variance = max(spread.variance - stated, _LEAST_SIGNAL * spread.variance)
    return float(spread.mean), float(np.sqrt(variance))


def _places(targets: Targets, sites: SiteTable, covariates: list[Covariate]) -> np.ndarray:
    """Unit vectors, and for sites with dates a fourth column of times, in the sites' span."""
    if sites.time is None:
        return _unit_vectors(targets, sites, covariates)
    is_dated = isinstance(targets, tuple | list) and len(targets) == 3
    steady = [covariate for covariate in covariates if not reads_time(covariate)]
    xyz = _unit_vectors(targets[:2] if is_dated else targets, sites, steady)  # type: ignore[index]
    time = np.random.default_rng(0).choice(sites.time, len(xyz))
    if is_dated:
        time = np.asarray(as_one_or_each("time", dates_as_years(targets[2]), len(xyz), "target"))  # type: ignore[index]
    return np.column_stack([xyz, (time - sites.time.min()) / np.ptp(sites.time)])


def _unit_vectors(targets: Targets, sites: SiteTable, covariates: list[Covariate]) -> np.ndarray:
    if targets is None:
        return probes(sites)
    pair = (targets.lat, targets.lon) if isinstance(targets, Grid) else targets
    if not isinstance(pair, tuple | list) or len(pair) != 2 or not np.size(pair[0]):
        raise InputError("targets must be a Grid, or a pair (lat, lon) with at least one place.")
    lat, lon = as_positions(*pair)
    if covariates:
        Drift(*covariates)(lat, lon)  # Fails now, not after the search.
    return host_vectors(lat, lon)


def _design(sites: SiteTable, covariates: list[Covariate]) -> np.ndarray:
    if not covariates:
        return np.ones((len(sites), 1))
    if sites.time is None and any(map(reads_time, covariates)):
        raise InputError(
            "A covariate depends on time, but the sites have none. Give merge a time=."
        )
    when: dict[str, Any] = {"time": sites.time}
    design = np.asarray(Drift(*covariates)._patterns(*as_positions(sites.lat, sites.lon), when)).T
    if not is_determined(design):
        raise InputError(
            f"The {len(sites):,} sites do not determine the drift: a covariate is constant there, "
            "or repeats the others, or the sites are too few. Use fewer covariates."
        )
    return design


def _centre(sites: SiteTable) -> tuple[float, float] | None:
    """The middle of a region, or None if the sites spread over much of the sphere."""
    xyz = sites.xyz
    x, y, z = xyz.min(axis=0) + xyz.max(axis=0)
    lat, lon = (round(float(a), 3) for a in np.degrees(np.arctan2([z, y], [np.hypot(x, y), x])))
    nearest = (xyz @ host_vectors(lat, lon)).min()
    return (lat, lon) if nearest > np.cos(np.radians(_WIDEST_REGION)) else None
