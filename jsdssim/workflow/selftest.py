"""A short self-test of each device: the main jobs, their times, and their errors.

The cases use only public functions. Each is judged against dense formulae in NumPy, and against the
same work on the CPU in float64.
"""

import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from jsdssim import operators, synthetic
from jsdssim._checks.arrays import require_float64
from jsdssim.covariance import Exponential
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.inference import condition, log_evidence, simulate
from jsdssim.model import CopulaPrior, Observations, Prior
from jsdssim.transforms import LookupTable

_SCALE, _NOISE = 15.0, 0.01
# As shares of the posterior standard deviation: far above rounding, far below any use.
_EXACT, _SAME = 1e-5, 1e-3
_SAMPLING_ERRORS = 5


class Timing(NamedTuple):
    """How one case went on one device.

    Attributes
    ----------
    first, again
        Seconds of the first call, which compiles, and of the next.
    error, allowed
        The distance from an independent answer, and the most that passes.
    from_cpu
        The rms difference from the CPU's result, as a share of that result's spread. It is None
        for the CPU itself in float64.
    failure
        The message, if the case ended in an error.
    """

    device: str
    case: str
    first: float = np.nan
    again: float = np.nan
    error: float = np.nan
    allowed: float = np.nan
    from_cpu: float | None = None
    failure: str = ""

    @property
    def passed(self) -> bool:
        """Whether the result is right."""
        return self.error <= self.allowed and (self.from_cpu or 0.0) <= _SAME


class _Case(NamedTuple):
    """`work` runs on the default device. `judge` gives its result's error, and what is allowed.

    `in_float64` names the case whose result on the CPU is the reference, if it is another.
    """

    name: str
    work: Callable[[], np.ndarray]
    judge: Callable[[np.ndarray], tuple[float, float]]
    in_float64: str = ""


def benchmark(
    devices: Sequence[jax.Device] | None = None, *, small: bool = False
) -> Iterator[Timing]:
    """Run the main jobs on the CPU and then on other devices, and yield a `Timing` for each.

    Parameters
    ----------
    devices
        The other devices; by default all of this process's.
    small
        Whether to use tiny problems, which check the results but say little about speed.
    """
    require_float64()
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise InputError("The CPU is needed as a reference. Add cpu to JAX_PLATFORMS.") from None
    others = [d for d in (jax.local_devices() if devices is None else devices) if d != cpu]
    with jax.default_device(cpu):
        cases = _cases(small)
    references: dict[str, np.ndarray] = {}
    for device in (cpu, *others):
        for case in cases:
            timing, result = _run(case, device)
            reference = references.get(case.in_float64 or case.name)
            if result is not None and reference is None and device == cpu:
                references[case.name] = result
            elif result is not None and reference is not None:
                timing = timing._replace(from_cpu=_rms(result - reference) / _rms(reference))
            yield timing


def _run(case: _Case, device: jax.Device) -> tuple[Timing, np.ndarray | None]:
    name, seconds = f"{device.platform}:{device.id}", []
    if device.device_kind != device.platform:
        name += f" ({device.device_kind})"
    try:
        with jax.default_device(device):
            for _ in range(2):
                start = time.perf_counter()
                result = case.work()
                seconds.append(time.perf_counter() - start)
    except (InputError, RuntimeError, NotImplementedError) as error:
        return Timing(name, case.name, failure=str(error)), None
    return Timing(name, case.name, seconds[0], seconds[1], *case.judge(result)), result


class _Survey:
    """Data of a field with unit variance, and its posterior by dense formulae."""

    def __init__(self, n_nodes: int, n_data: int, from_orbit: bool) -> None:
        random, self.n_nodes = np.random.default_rng(0), n_nodes
        places = synthetic.orbit(random, n_data)
        self.orbit = (places["lat"], places["lon"], places["radius"]) if from_orbit else None
        grid = self.grid()
        self.lat, self.lon = np.asarray(grid.lat), np.asarray(grid.lon)
        self.at = random.choice(n_nodes, min(n_data, n_nodes), replace=False)
        if self.orbit is None:
            self.rows = np.equal.outer(self.at, np.arange(n_nodes)).astype(float)
        else:
            self.rows = np.asarray(operators.magnetic(grid, *self.orbit).matrix())
        xyz = np.asarray(grid.sites.xyz)
        self.lags = np.degrees(np.arccos(np.clip(xyz @ xyz.T, -1, 1)))
        np.fill_diagonal(self.lags, 0)
        self.covariance = np.exp(-self.lags / _SCALE)
        cross = self.rows @ self.covariance
        self.root = np.linalg.cholesky(cross @ self.rows.T + _NOISE**2 * np.eye(n_data))
        whitened = random.normal(size=n_data)
        self.values = self.root @ whitened
        gain = scipy.linalg.solve_triangular(self.root, cross, lower=True)
        self.mean, self.deviation = whitened @ gain, np.sqrt(1 - np.sum(gain**2, axis=0))
        self.training = random.laplace(0, np.sqrt(0.5), 5000)
        correlation = (self.covariance - gain.T @ gain) / np.outer(self.deviation, self.deviation)
        self.overlap = np.mean(correlation**2)

    def grid(self) -> Grid:
        return Grid.equal_area(self.n_nodes, radius=3480.0)

    def prior(self, scale: float | jax.Array = _SCALE, direct: bool = False) -> Prior:
        table = LookupTable.from_training(self.training) if direct else None
        return Prior(self.grid(), Exponential(1.0, scale), table=table)

    def data(self) -> Observations:
        if self.orbit is None:
            return Observations.points(self.lat[self.at], self.lon[self.at], self.values, _NOISE)
        return Observations(operators.magnetic(self.grid(), *self.orbit), self.values, _NOISE)

    def judge_moments(self, moments: np.ndarray) -> tuple[float, float]:
        return np.abs((moments - [self.mean, self.deviation]) / self.deviation).max(), _EXACT

    def judge_spread(self, fields: np.ndarray, bias: float) -> tuple[float, float]:
        """Standardised fields have an rms of 1. `bias` allows for a method's approximation."""
        sampling = np.sqrt(self.overlap / (2 * len(fields)))
        error = abs(_rms((fields - self.mean) / self.deviation) - 1)
        return error, bias + _SAMPLING_ERRORS * sampling

    def judge_misfit(self, fields: np.ndarray) -> tuple[float, float]:
        """Realizations miss the data by the noise, to within the noise's own sampling error."""
        misfit = _rms(fields @ self.rows.T - self.values) / _NOISE
        return abs(misfit - 1), _SAMPLING_ERRORS / np.sqrt(2 * self.values.size)

    def judge_slope(self, slope: np.ndarray) -> tuple[float, float]:
        inverse = scipy.linalg.cho_solve((self.root, True), np.eye(self.values.size))
        weights = inverse @ self.values
        change = self.rows @ (self.covariance * self.lags / _SCALE**2) @ self.rows.T
        expected = (weights @ change @ weights - np.sum(inverse * change)) / 2
        return abs(float(slope) / expected - 1), _EXACT


def _cases(small: bool) -> list[_Case]:
    n, count = (100, 50) if small else (2000, 1000)
    orbit, points = _Survey(n, n // 2, True), _Survey(2 * n, n // 5, False)
    coarse = _Survey(max(100, n // 4), max(50, n // 10), True)

    def moments() -> np.ndarray:
        posterior = condition(orbit.prior(), orbit.data())
        return np.array([posterior.mean, posterior.deviation])

    def draw(
        survey: _Survey, count: int, per_path: int, neighbours: int | None = None, dtype: str = "f8"
    ) -> np.ndarray:
        posterior = condition(survey.prior(direct=True), survey.data(), neighbours=neighbours)
        return np.asarray(simulate(jax.random.key(0), posterior, count, per_path, dtype=dtype))

    def copula() -> np.ndarray:
        prior = CopulaPrior(coarse.grid(), Exponential(1.0, _SCALE), coarse.training)
        return np.asarray(simulate(jax.random.key(0), condition(prior, coarse.data()), 4, 4))

    def slope() -> np.ndarray:
        def evidence(scale: jax.Array) -> jax.Array:
            return log_evidence(coarse.prior(scale), coarse.data())

        return np.asarray(jax.grad(evidence)(_SCALE))

    on_one_path = f"  and {count:,} realizations on one path"
    return [
        _Case(f"Kriging: {n:,} nodes, {n // 2:,} satellite data", moments, orbit.judge_moments),
        _Case(
            on_one_path,
            functools.partial(draw, orbit, count, count),
            functools.partial(orbit.judge_spread, bias=0.02),
        ),
        _Case(
            "  the same in float32",
            functools.partial(draw, orbit, count, count, dtype="f4"),
            functools.partial(orbit.judge_spread, bias=0.02),
            in_float64=on_one_path,
        ),
        _Case(
            f"30 neighbours: {2 * n:,} nodes, 8 paths",
            functools.partial(draw, points, 8, 1, neighbours=30),
            functools.partial(points.judge_spread, bias=0.02),
        ),
        _Case(f"Copula: {coarse.n_nodes:,} nodes, 4 realizations", copula, coarse.judge_misfit),
        _Case("Gradient of the marginal likelihood", slope, coarse.judge_slope),
    ]


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
