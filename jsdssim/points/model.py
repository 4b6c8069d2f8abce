"""The model that some sites suggest: a transform, a trend and a covariance."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike
from scipy import stats

from jsdssim._checks.arrays import as_floats, as_positions
from jsdssim.covariance import Covariance
from jsdssim.errors import InputError
from jsdssim.geometry import Grid, Raster
from jsdssim.geometry.coverage import host_vectors
from jsdssim.model import Observations, Plane, Prior, Trend
from jsdssim.model.drift import Covariate, Drift
from jsdssim.points.censoring import Censored, propagate_censoring
from jsdssim.points.declustering import declustering_weights, gap_size, probes
from jsdssim.points.search.candidates import Sample
from jsdssim.points.search.steps import Search, Step
from jsdssim.points.sites import SiteTable, as_sites, require_enough
from jsdssim.transforms import Histogram, Identity, Log, LookupTable, NormalScores, Transform
from jsdssim.transforms.distribution import Distribution

TRANSFORMS = ("auto", "none", "log", "normal_scores")

Targets = Grid | tuple[ArrayLike, ArrayLike] | None

_LEAST_SIGNAL = 0.05  # of the values' variance, however large the stated noise
_WIDEST_REGION = 50.0  # degrees from its centre; over more, one direction has no meaning
_LARGE_ATOM, _LEAST_ATOM = 0.15, 0.05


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

    @property
    def is_gaussian(self) -> bool:
        """Whether draws are Gaussian. A trend must be free to leave the histogram's range."""
        return self.transform_name == "normal_scores" or self.trend is not None

    def prior(self, grid: Grid, *, gaussian: bool = False) -> Prior:
        """The prior of the transformed values, with their histogram unless it is Gaussian."""
        table = None
        if not (gaussian or self.is_gaussian):
            values = self.transform.training(self.sites.value)
            table = LookupTable.from_training(Histogram(values, self.weights))
        return Prior(grid, self.covariance, self.mean, table, trend=self.trend)

    @functools.cached_property
    def observations(self) -> Observations:
        """The sites as data, in the transformed values."""
        sites = self.sites
        scores = self.transform.observe(sites.value, sites.noise)
        prior = self.prior(Grid.from_points(sites.lat[0], sites.lon[0]), gaussian=True)
        data = Observations.points(sites.lat, sites.lon, *scores)
        return propagate_censoring(prior, self.transform, data)[0]


def choose_model(
    sites: SiteTable,
    transform: str = "auto",
    *,
    targets: Targets = None,
    drift: Covariate | Sequence[Covariate] = (),
) -> Model:
    """Choose scales, smoothness, anisotropy, a trend and a variance map, by how they fill gaps.

    Parameters
    ----------
    transform
        "auto", "none", "log" or "normal_scores".
    targets
        The grid, or the points `(lat, lon)`, to be filled; by default all around the sites. The
        gaps that judge the candidates are made like theirs.
    drift
        Covariates as for `Trend.drift`. They are always used.
    """
    require_enough(as_sites(sites), "in the table")
    covariates = [drift] if callable(drift) else list(drift)
    places, design = _places(targets, sites, covariates), _design(sites, covariates)
    name = suited_transform(sites.value) if as_transform_name(transform) == "auto" else transform
    size = gap_size(sites)
    weights = declustering_weights(sites, size)
    mapping = transform_of(name, sites, weights)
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
    centre = _centre(sites)
    search = Search(sites, sample, weights, places, centre, unit, Censored(tied, *ends))
    if covariates:
        search.add_trend("Drift", _orthonormal(design), asked=True)
    search.add_structures()
    tilted = np.column_stack([design, np.asarray(Plane(centre)(sites.lat, sites.lon)).T])
    if has_plane := _is_determined(tilted) and search.add_trend("Plane", _orthonormal(tilted)):
        covariates, design = [*covariates, Plane(centre)], tilted
    search.round_smoothness()
    search.add_variance_map()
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
        fitted.candidate.covariance((unit * search.factor) ** 2, search.local),
        fitted.converged,
        trend=Trend.drift(*covariates) if covariates else None,
        plane=(centre or ()) if has_plane else None,
        amplitudes=tuple(np.linalg.lstsq(design, trend, rcond=0)[0].tolist()) if covariates else (),
        variance_map=search.local,
        steps=tuple(search.steps),
        in_gaps=(tests, predicted, unit * search.factor * outcome.deviations),
    )


def moments(transform: Transform, sites: SiteTable, weights: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation of the transformed field, without the stated noise."""
    spread = Distribution.of(transform.training(sites.value), weights)
    stated = np.average(transform.noise(sites.value, sites.noise) ** 2, weights=weights)
    variance = max(spread.variance - stated, _LEAST_SIGNAL * spread.variance)
    return float(spread.mean), float(np.sqrt(variance))


def as_transform_name(name: str) -> str:
    if name not in TRANSFORMS:
        raise InputError(f"transform= takes one of {', '.join(TRANSFORMS)}, not {name!r}.")
    return name


def suited_transform(values: ArrayLike) -> str:
    """Which of "none", "log" and "normal_scores" suits the values' tails and ties."""
    values = np.asarray(as_floats("values", values, 1))
    if not (values.size and np.ptp(values)):
        raise InputError("A transform needs two or more different values.")
    return "normal_scores" if _piles_up(values) else transform_for_tails(values)


def transform_for_tails(values: np.ndarray) -> str:
    if not _is_heavy_tailed(values):
        return "none"
    return "log" if values.min() > 0 and not _is_heavy_tailed(np.log(values)) else "normal_scores"


def _piles_up(values: np.ndarray) -> bool:
    """Whether many values are tied at an end of their range, as dry gauges are."""
    counts = np.unique(values, return_counts=True)[1]
    ties = counts[[0, -1]].max()
    # Rounding makes small piles too, but not at the ends alone.
    stands_out = ties >= 3 * counts[1:-1].max(initial=1)
    return bool(ties >= max(3, (_LEAST_ATOM if stands_out else _LARGE_ATOM) * values.size))


def _is_heavy_tailed(values: np.ndarray) -> bool:
    """Whether the skewness passes 1 or the excess kurtosis 2, and also three standard errors."""
    unit = (values - values.mean()) / values.std()
    chance = 3 * np.sqrt(6 / values.size)
    return bool(abs(stats.skew(unit)) > max(1, chance) or stats.kurtosis(unit) > max(2, 2 * chance))


def transform_of(name: str, sites: SiteTable, weights: np.ndarray) -> Transform:
    if name == "normal_scores":
        return NormalScores(Histogram(sites.value, weights))
    if name == "log" and (bad := sites.value <= 0).any():
        raise InputError(
            f"Logarithms need positive values, but {bad.sum():,} sites have none (first, "
            f"{sites.value[bad][0]:g} on line {sites.line[bad][0]}). Use transform=normal_scores."
        )
    return Log() if name == "log" else Identity()


def _places(targets: Targets, sites: SiteTable, covariates: list[Covariate]) -> np.ndarray:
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
    design = np.asarray(Drift(*covariates)(*as_positions(sites.lat, sites.lon))).T
    if not _is_determined(design):
        raise InputError(
            f"The {len(sites):,} sites do not determine the drift: a covariate is constant there, "
            "or repeats the others, or the sites are too few. Use fewer covariates."
        )
    return design


def _is_determined(design: np.ndarray) -> bool:
    varying = design[:, 1:] - design[:, 1:].mean(axis=0)
    sizes = np.linalg.norm(varying, axis=0)
    if (
        len(design) < 2 * design.shape[1]
        or (sizes <= 1e-9 * np.linalg.norm(design[:, 1:], axis=0)).any()
    ):
        return False
    return bool(np.linalg.svd(varying / sizes, compute_uv=False).min() > 1e-4)


def _orthonormal(design: np.ndarray) -> np.ndarray:
    return np.linalg.qr(design)[0] * np.sqrt(len(design))


def _centre(sites: SiteTable) -> tuple[float, float] | None:
    """The middle of a region, or None if the sites spread over much of the sphere."""
    xyz = sites.xyz
    x, y, z = xyz.min(axis=0) + xyz.max(axis=0)
    lat, lon = (round(float(a), 3) for a in np.degrees(np.arctan2([z, y], [np.hypot(x, y), x])))
    nearest = (xyz @ host_vectors(lat, lon)).min()
    return (lat, lon) if nearest > np.cos(np.radians(_WIDEST_REGION)) else None
