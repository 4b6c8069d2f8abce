"""The self-test's jobs, which use only public functions, and their answers by dense formulae."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from jsdssim import engines, operators, synthetic
from jsdssim.covariance import Covariance, Evolving, Exponential, Spectral
from jsdssim.geometry import Grid
from jsdssim.inference import condition, log_evidence, sample, simulate
from jsdssim.model import CopulaPrior, Observations, Prior
from jsdssim.patterns import PatternPrior
from jsdssim.transforms import LookupTable

SAME = 1e-3
"""How far two devices' results may differ: far above rounding, far below any use."""

_SCALE, _DURATION, _NOISE, _RADIUS = 15.0, 5.0, 0.01, 3480.0
_EXACT, _SAMPLING_ERRORS = 1e-5, 5


class Case(NamedTuple):
    """`work` runs on the default device. `judge` gives its result's error, and what is allowed.

    `in_float64` names the case whose result on the CPU is the reference, if it is another.
    """

    name: str
    work: Callable[[], np.ndarray]
    judge: Callable[[np.ndarray], tuple[float, float]]
    in_float64: str = ""
    trains: bool = False


class _Survey:
    """Data of a field with unit variance, and its posterior by dense formulae.

    The covariance is exponential, or a spectrum up to `degree`. Grids and models are built anew at
    each use, so that they lie on the device under test.
    """

    def __init__(
        self,
        grid: Callable[[], Grid],
        n_data: int,
        from_orbit: bool,
        degree: int = 0,
        epochs: int = 1,
    ) -> None:
        random, nodes = np.random.default_rng(0), grid()
        self.grid, self.n_nodes, self.epochs = grid, nodes.size, epochs
        self.power = np.full(degree + 1, 1 / (degree + 1)) if degree else None
        places, size = synthetic.orbit(random, n_data), epochs * nodes.size
        self.orbit = (places["lat"], places["lon"], places["radius"]) if from_orbit else None
        self.lat, self.lon = np.asarray(nodes.lat), np.asarray(nodes.lon)
        self.at = random.choice(size, min(n_data, size), replace=False)
        if self.orbit is None:
            self.rows = np.equal.outer(self.at, np.arange(size)).astype(float)
        else:
            self.rows = np.asarray(operators.magnetic(nodes, *self.orbit).matrix())
        xyz = np.asarray(nodes.sites.xyz)
        self.lags = np.degrees(np.arccos(np.clip(xyz @ xyz.T, -1, 1)))
        np.fill_diagonal(self.lags, 0)
        in_space = np.exp(-self.lags / _SCALE)
        if self.power is not None:
            in_space = np.polynomial.legendre.legval(np.cos(np.radians(self.lags)), self.power)
        in_time = scipy.linalg.toeplitz(np.exp(-np.arange(epochs) / _DURATION))
        self.covariance = np.kron(in_time, in_space)
        cross = self.rows @ self.covariance
        self.root = np.linalg.cholesky(cross @ self.rows.T + _NOISE**2 * np.eye(n_data))
        whitened = random.normal(size=n_data)
        self.values = self.root @ whitened
        gain = scipy.linalg.solve_triangular(self.root, cross, lower=True)
        self.mean, self.deviation = whitened @ gain, np.sqrt(1 - np.sum(gain**2, axis=0))
        self.training = random.laplace(0, np.sqrt(0.5), 5000)
        correlation = (self.covariance - gain.T @ gain) / np.outer(self.deviation, self.deviation)
        self.overlap = np.mean(correlation**2)

    def prior(self, scale: float | jax.Array = _SCALE, direct: bool = False) -> Prior:
        table = LookupTable.from_training(self.training) if direct else None
        model: Covariance = Exponential(1.0, scale) if self.power is None else Spectral(self.power)
        if self.epochs == 1:
            return Prior(self.grid(), model, table=table)
        model = Evolving(model, _DURATION, smoothness=0.5)
        return Prior(self.grid(), model, table=table, times=np.arange(self.epochs))

    def data(self) -> Observations:
        if self.orbit is not None:
            return Observations(operators.magnetic(self.grid(), *self.orbit), self.values, _NOISE)
        epoch, node = np.divmod(self.at, self.n_nodes)
        time = None if self.epochs == 1 else epoch
        return Observations.points(self.lat[node], self.lon[node], self.values, _NOISE, time=time)

    def moments(self) -> np.ndarray:
        posterior = condition(self.prior(), self.data(), engine="exact")
        return np.array([posterior.mean, posterior.deviation])

    def draw(
        self, engine: Any, count: int, per_path: int, direct: bool = True, dtype: str = "f8"
    ) -> np.ndarray:
        posterior = condition(self.prior(direct=direct), self.data(), engine=engine)
        fields = simulate(jax.random.key(0), posterior, count, per_path, dtype=dtype)
        return np.asarray(fields).reshape(count, -1)

    def judge_moments(self, moments: np.ndarray) -> tuple[float, float]:
        return np.abs((moments - [self.mean, self.deviation]) / self.deviation).max(), _EXACT

    def judge_spread(self, fields: np.ndarray) -> tuple[float, float]:
        """Standardised fields have an rms of 1, to within 2 % for a method's approximation."""
        sampling = np.sqrt(self.overlap / (2 * len(fields)))
        error = abs(rms((fields - self.mean) / self.deviation) - 1)
        return error, 0.02 + _SAMPLING_ERRORS * sampling

    def judge_misfit(self, fields: np.ndarray) -> tuple[float, float]:
        """Realizations miss the data by the noise, to within the noise's own sampling error."""
        misfit = rms(fields @ self.rows.T - self.values) / _NOISE
        return abs(misfit - 1), _SAMPLING_ERRORS / np.sqrt(2 * self.values.size)

    def judge_slope(self, slope: np.ndarray) -> tuple[float, float]:
        """In units of its scatter among data sets: at the true scale, its own mean is zero."""
        inverse = scipy.linalg.cho_solve((self.root, True), np.eye(self.values.size))
        weights = inverse @ self.values
        change = self.rows @ (self.covariance * self.lags / _SCALE**2) @ self.rows.T
        relative = inverse @ change
        expected = (weights @ change @ weights - np.trace(relative)) / 2
        return abs(float(slope) - expected) / np.sqrt(np.sum(relative * relative.T) / 2), SAME


def all_cases(small: bool) -> list[Case]:
    n, count, degree, epochs = (100, 50, 5, 4) if small else (2000, 1000, 20, 20)

    def even(size: int) -> Callable[[], Grid]:
        return partial(Grid.equal_area, size, radius=_RADIUS)

    orbit, points = _Survey(even(n), n // 2, True), _Survey(even(2 * n), n // 5, False)
    coarse = _Survey(even(max(150, n // 4)), max(50, n // 10), True)
    spectral = _Survey(partial(Grid.gauss_legendre, degree + 12, _RADIUS), n, True, degree)
    dated = _Survey(even(100), n // 2, False, degree // 2, epochs)

    def drawn(name: str, survey: _Survey, *how: Any, **options: Any) -> Case:
        return Case(name, partial(survey.draw, *how, **options), survey.judge_spread)

    def four_of(prior: Prior) -> np.ndarray:
        return np.asarray(simulate(jax.random.key(0), condition(prior, coarse.data()), 4, 4))

    def copula() -> np.ndarray:
        return four_of(CopulaPrior(coarse.grid(), Exponential(1.0, _SCALE), coarse.training))

    def patterns() -> np.ndarray:
        image = np.linalg.cholesky(coarse.covariance) @ coarse.training[: coarse.n_nodes]
        return four_of(PatternPrior(coarse.grid(), coarse.grid(), image, training_steps=n // 5))

    def evidence(scale: jax.Array) -> jax.Array:
        return log_evidence(orbit.prior(scale), orbit.data())

    step, mapped = jax.jit(jax.grad(evidence)), jax.jit(jax.vmap(sample, (0, None)))

    def under_vmap() -> np.ndarray:
        posterior = condition(coarse.prior(direct=True), coarse.data())
        return np.asarray(mapped(jax.random.split(jax.random.key(0), count // 5), posterior))

    on_one_path = drawn(f"  and {count:,} realizations on one path", orbit, "exact", count, count)
    in_float32 = drawn("  the same in float32", orbit, "exact", count, count, dtype="f4")
    tight, few = engines.Iterative(tolerance=SAME), count // 10
    return [
        Case(f"Exact: {n:,} nodes, {n // 2:,} satellite data", orbit.moments, orbit.judge_moments),
        on_one_path,
        in_float32._replace(in_float64=on_one_path.name),
        Case("  a gradient of the evidence", lambda: np.asarray(step(_SCALE)), orbit.judge_slope),
        Case(f"vmap: {coarse.n_nodes:,} nodes, {count // 5} keys", under_vmap, coarse.judge_spread),
        drawn(f"30 neighbours: {2 * n:,} nodes, 8 paths", points, engines.Neighbourhood(30), 8, 1),
        drawn(
            f"Low rank: degree {degree}, {count:,} fields",
            spectral,
            "low_rank",
            count,
            count,
            False,
        ),
        drawn(f"Iterative: degree {degree}, {few} fields", spectral, tight, few, few, False),
        drawn(f"State space: {epochs} epochs, {few} fields", dated, "state_space", few, few),
        Case(f"Copula: {coarse.n_nodes:,} nodes, 4 realizations", copula, coarse.judge_misfit),
        Case("Patterns: the same, with training", patterns, coarse.judge_misfit, trains=True),
    ]


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
