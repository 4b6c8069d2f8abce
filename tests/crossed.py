"""The small problem that a `combinations.Case` stands for: in jsdssim, and in dense NumPy."""

import functools
import itertools
from typing import NamedTuple

import dense
import jax.numpy as jnp
import numpy as np
from combinations import features
from scipy import linalg, stats

import jsdssim as js

GRID = js.Grid.gauss_legendre(3, radius=1000.0)
# The iterative engine integrates over the whole field, and not only over its values at the nodes.
FINE = js.Grid.gauss_legendre(10, radius=1000.0)
PLACES = np.array([12.0, -50.0, GRID.lat[4]]), np.array([-100.0, 77.0, GRID.lon[4]])
BETWEEN = np.array([[1.0, 0.6], [0.6, 2.0]])
LEVEL, NUGGET, DEGREES = 0.3, 0.2, np.arange(8)
RATIO, FREEDOM, CURVE = 0.6, 4.0, 2.0
EPOCHS, DATES, PLACE_TIMES = np.array([0.0, 2.0]), np.array([-0.5, 0.7, 2.6]), [1.0, 3.0, 2.0]
DURATION, SPEED, INTERVAL, DATING_ERROR = 3.0, 15.0, 0.8, 0.5
START = {"scale": 1.0, "mean": 1.0, "noise": 1.0, "values": 1.0}


class Set(NamedTuple):
    """Data at the points `lat` and `lon` of a layer, or magnetic data above them if it is None."""

    lat: np.ndarray
    lon: np.ndarray
    layer: int | None
    time: np.ndarray | float = 0.0

    def operators(self, grid):
        """By layer. Each sees another component, so that the data can tell their trends apart."""
        return [js.operators.magnetic(grid, self.lat, self.lon, 5000.0, c) for c in ("r", "theta")]


def patterns(lat, lon, xp=jnp):
    lat, lon = xp.radians(lat), xp.radians(lon)
    return xp.stack([xp.sin(lat), xp.cos(lat) * xp.cos(lon)])


def matern(distance):
    return (1 + np.sqrt(3) * distance) * np.exp(-np.sqrt(3) * distance)


def curved(linear, xp=jnp):
    return xp.expm1(CURVE * linear) / CURVE


@functools.cache
def table():
    return js.LookupTable.from_training(stats.gamma(6, -2, 0.4), n_quantiles=100)


class Problem:
    def __init__(self, case):
        self.case, self.has = case, features(case, None)
        self.names = ("a", "b") if "layers" in self.has else (None,)
        rng, last = np.random.default_rng(0), len(self.names) - 1
        lat, lon = np.asarray(GRID.lat), np.asarray(GRID.lon)
        on = [Set(lat[i::3], lon[i::3], layer) for i, layer in enumerate((0, last))]
        off = [Set(*dense.random_places(rng, 6), layer) for layer in (0, last)]
        # Exact data on one layer's nodes and of their integrals must not outnumber those nodes.
        count = 7 if {"mixed data", "exact data"} <= self.has and not last else 12
        above = Set(*(angle[:count] for angle in dense.random_places(rng, 12)), None)
        shared = Set(np.r_[lat[0], off[0].lat], np.r_[lon[0], off[0].lon], 0)
        self.sets = {
            "points on nodes": on,
            "points between nodes": off,
            "integral data": [above],
            "non-linear data": [above],
            "mixed data": [on[0], above, off[1], shared],
        }[case.data]
        self.epochs = EPOCHS if "time" in self.has else [0.0]
        dates = DATES if self.has & {"between epochs", "rates"} else self.epochs
        self.sets = [data._replace(time=np.resize(dates, data.lat.size)) for data in self.sets]
        self.sizes = [data.lat.size for data in self.sets]
        self.rows = np.arange(sum(self.sizes))
        # Each row's own number, or for the exact datum that is given twice, that of its first.
        self.first = self.rows.copy()
        if {"mixed data", "exact data"} <= self.has:
            self.first[-shared.lat.size] = 0
        # With two of its five data left out, a layer could not determine its four terms.
        n_blocks = 5 if {"layers", "all terms", "points on nodes"} <= self.has else 4
        self.blocks = {"leave-one-out": self.rows, "block cross-validation": self.rows % n_blocks}
        self.operators = [x.operators(GRID) if x.layer is None else None for x in self.sets]
        self.nuisance = [
            np.column_stack([np.arange(size) ** (1 + i / 2), np.arange(size) % 2][: 1 + (i == 0)])
            if "nuisance terms" in self.has and i != 2
            else np.zeros((size, 0))
            for i, size in enumerate(self.sizes)
        ]
        self._lay_out_sites()
        among, _, _, design, _, expected, _ = self._dense(START)
        root = np.linalg.cholesky(among + 1e-13 * np.diag(np.diag(among)))
        # A copula's field stays within its training range.
        amplitude = 0.2 if "copula" in self.has else 1.0
        values = expected + root @ rng.normal(size=len(root)) + amplitude * design.sum(axis=1)
        self.values = np.split(values[self.first], np.cumsum(self.sizes)[:-1])

    def _spectrum(self, p):
        """A copula is known only at the nodes, so these must resolve it for an integral."""
        resolved = {"Iterative", "copula", "integral data"} <= self.has
        power = (0.7 * p["scale"]) ** DEGREES[: GRID.max_degree + 1 if resolved else None]
        return power / power.sum()

    def _noise(self, data, p):
        level, steps = p["noise"] * (0.002 if data.layer is None else 0.3), np.arange(data.lat.size)
        if self.case.noise == "noise matrix":
            return level**2 * 0.6 ** abs(steps - steps[:, None])
        if self.case.noise == "noise per datum":
            return level * (0.5 + steps % 3)
        return 0.0 if self.case.noise == "exact data" else level

    def built(self, p):
        """The prior and the data sets."""
        model = js.covariance.Matern(1.0, 60.0 * p["scale"], 1.5)
        if "spectral covariance" in self.has:
            model = js.covariance.Spectral(self._spectrum(p))
        if "anisotropy" in self.has:
            model = js.covariance.Anisotropic(model, RATIO)
        options = {"trend": js.Trend(patterns)} if "trend" in self.has else {}
        if "time" in self.has:
            options["times"], exponent = EPOCHS, float("spectral covariance" in self.has)
            if "Metric" in self.has:
                model = js.covariance.Metric(model, SPEED)
            else:
                model = js.covariance.Evolving(model, DURATION * p["scale"], exponent)
        if "nugget" in self.has:
            model = (1 - NUGGET) * model + js.covariance.Nugget(NUGGET)
        mean = LEVEL * p["mean"]
        if "copula" in self.has:
            options.pop("times", None)
            prior = js.CopulaPrior(GRID, model, stats.norm(LEVEL), **options)
        elif "layers" in self.has:
            model = js.covariance.Coregional(BETWEEN, model)
            prior = js.Prior.correlated(GRID, model, self.names, {"b": mean}, **options)
        else:
            own = table() if "lookup table" in self.has else None
            prior = js.Prior(GRID, model, mean, own, **options)
        return prior, *(self._observations(i, p) for i in range(len(self.sets)))

    def _observations(self, i, p):
        data, operators = self.sets[i], self.operators[i]
        values, noise = p["values"] * self.values[i], self._noise(data, p)
        given = values, js.noise.StudentT(noise, FREEDOM) if "Student's t" in self.has else noise
        options = {"nuisance": self.nuisance[i] if self.nuisance[i].size else None}
        if "time" in self.has:
            options["time"] = data.time
        if "rates" in self.has and i == 0:
            options |= {"interval": INTERVAL, "derivative": 1}
        if "dating errors" in self.has:
            options["time_error"] = DATING_ERROR
        if "censoring" in self.has and i == 0:  # For one datum, expectation propagation is exact.
            below = jnp.where(np.arange(values.size) == 1, values, -np.inf)
            options["likelihood"] = js.likelihoods.Censored(below)
        if operators is None:
            layer = self.names[data.layer]
            return js.Observations.points(*data[:2], *given, layer=layer, **options)
        by_name = dict(zip(self.names, operators, strict=False))
        operator = js.operators.stack(**by_name) if "layers" in self.has else operators[0]
        if "non-linear data" in self.has:
            operator = js.operators.non_linear(curved, operator)
        return js.Observations(operator, *given, **options)

    def _lay_out_sites(self):
        """The targets (nodes, then `PLACES`), then what each set sees, with its matrix."""
        is_harmonic = self.has & {"Iterative", "StateSpace"} and "spectral covariance" in self.has
        layers, sources = range(len(self.names)), FINE if is_harmonic else GRID
        sites = [Set(GRID.lat, GRID.lon, i, time) for time in self.epochs for i in layers]
        sites.append(Set(*PLACES, layers[-1], np.multiply(PLACE_TIMES, "time" in self.has)))
        self.n_targets, links = sum(own.lat.size for own in sites), []
        for number, data in enumerate(self.sets):
            shares, blocks = {0.0: 1.0}, []
            if "rates" in self.has and number == 0:
                shares = {-INTERVAL / 2: -1 / INTERVAL, INTERVAL / 2: 1 / INTERVAL}
            for lag, share in shares.items():
                if data.layer is not None:
                    sites.append(data._replace(time=data.time + lag))
                    blocks.append(share * np.eye(data.lat.size))
                    continue
                for time, i in itertools.product(np.unique(data.time), layers):
                    sites.append(Set(sources.lat, sources.lon, i, time + lag))
                    matrix = np.asarray(data.operators(sources)[i].matrix())
                    blocks.append(share * (data.time == time)[:, None] * matrix)
            links.append(np.hstack(blocks))
        self.link = np.pad(linalg.block_diag(*links), ((0, 0), (self.n_targets, 0)))
        self.lat, self.lon, layer, self.time = np.hstack([np.broadcast_arrays(*x) for x in sites])
        self.layer = layer.astype(int)

    def _covariance(self, p, shift=0.0):
        """Among all sites, with the times of the first of each pair shifted."""
        angle = np.radians(dense.angles(self.lat, self.lon, self.lat, self.lon))
        chord, height = 2 * np.sin(angle / 2), np.sin(np.radians(self.lat))
        lag = abs(self.time[:, None] + shift - self.time)
        if "anisotropy" in self.has:
            chord = np.sqrt(chord**2 + (RATIO**-2 - 1) * (height - height[:, None]) ** 2)
        reach, duration = 60 * p["scale"], DURATION * p["scale"]
        if "spectral covariance" in self.has:
            power = self._spectrum(p)
            n = np.maximum(np.arange(power.size), 1)[:, None, None]
            in_time = matern(lag * n / duration) if "time" in self.has else 1.0
            power = power[:, None, None] * in_time
            covariance = np.polynomial.legendre.legval(np.cos(angle), power, tensor=False)
        elif "Metric" in self.has:
            covariance = matern(np.hypot(np.degrees(chord), SPEED * lag) / reach)
        else:
            covariance = matern(np.degrees(chord) / reach) * matern(lag / duration)
        if "nugget" in self.has:
            covariance = (1 - NUGGET) * covariance + NUGGET * ((angle < 1e-9) & (lag == 0))
        return BETWEEN[self.layer][:, self.layer] * covariance

    def _dating_variance(self, p):
        """The mean square of what each datum moves within its dating error."""
        if "dating errors" not in self.has:
            return np.zeros(self.rows.size)
        sizes, weights = np.polynomial.legendre.leggauss(12)
        sizes, weights = 2.5 * (sizes + 1), 5 * weights * stats.norm.pdf(2.5 * (sizes + 1))
        each = (self._covariance(p, DATING_ERROR * size) for size in sizes)
        moved = self._covariance(p) - sum(map(np.multiply, weights, each)) / weights.sum()
        return 2 * np.sum(self.link @ moved * self.link, axis=1)

    def _dense(self, p):
        covariance = self._covariance(p)
        mean = LEVEL * (1.0 if "copula" in self.has else p["mean"])
        mean = mean * (self.layer == len(self.names) - 1)
        own = patterns(self.lat, self.lon, np)[: 2 * ("trend" in self.has)]
        trend = np.vstack([own * (self.layer == i) for i in range(len(self.names))]).T
        design = np.hstack([self.link @ trend, linalg.block_diag(*self.nuisance)])
        trend = np.pad(trend, ((0, 0), (0, design.shape[1] - trend.shape[1])))
        among = self.link @ covariance @ self.link.T + self._noise_matrix(p)
        among += np.diag(self._dating_variance(p))
        targets = slice(self.n_targets)
        towards, prior = self.link @ covariance[:, targets], covariance[targets, targets]
        return among, towards, prior, design, trend[targets], self.link @ mean, mean[targets]

    def _noise_matrix(self, p):
        noises = [self._noise(data, p) for data in self.sets]
        return linalg.block_diag(
            *(
                noise if np.ndim(noise) == 2 else np.eye(size) * noise**2
                for noise, size in zip(noises, self.sizes, strict=True)
            )
        )

    def _at_mode(self, p, among, design, of_data, values):
        """Laplace's pseudo-data: their slopes, noise and values, and the errors at the mode."""
        noise = self._noise_matrix(p)
        signal, scale = among - noise, np.sqrt(np.diag(noise))
        is_trend = np.arange(design.shape[1]) < 2 * len(self.names) * ("trend" in self.has)
        is_curved, is_heavy = "non-linear data" in self.has, "Student's t" in self.has
        linear, added = of_data, 0.0
        for step in range(400):
            slope = np.exp(CURVE * linear * is_curved)
            errors = values - added - (curved(linear, np) if is_curved else linear)
            own, offsets = noise, errors
            if is_heavy:  # Reweighting is the safer way there.
                squares = (errors / scale) ** 2
                exact = (FREEDOM - squares) / (FREEDOM + squares)
                bend = 1.0 if step < 399 else (exact + np.sqrt(exact**2 + 0.04 * (1 - exact))) / 2
                weight = (FREEDOM + 1) / (FREEDOM + squares) if step else 1.0
                own, offsets = noise / (bend * weight), errors / bend
            pseudo = slope * (linear - of_data) + added + offsets
            among = slope[:, None] * signal * slope + own
            terms = np.where(is_trend, slope[:, None], 1.0) * design
            towards = np.hstack([slope[:, None] * signal, 0 * signal])
            patterns = np.vstack([design * is_trend, design * ~is_trend])
            found = dense.universal_kriging(among, towards, 0.0, terms, patterns, pseudo)[0]
            linear, added = of_data + found[: values.size], found[values.size :]
        return slope, among, terms, pseudo, errors, offsets, np.diag(own)

    def _pseudo_data(self, p):
        """The Gaussian problem, what the evidence has beyond its, and a map of held-out errors."""
        among, towards, prior, design, trend, of_data, mean = self._dense(p)
        given = p["values"] * np.concatenate(self.values)
        values, beyond, own_errors = given - of_data, 0.0, lambda *found: found
        if self.has & {"non-linear data", "Student's t"}:
            slope, among, design, values, errors, offsets, variance = self._at_mode(
                p, among, design, of_data, given
            )
            towards = slope[:, None] * towards
        if "Student's t" in self.has:
            scale = np.sqrt(np.diag(self._noise_matrix(p)))
            beyond = stats.t.logpdf(errors, FREEDOM, 0, scale).sum()
            beyond -= stats.norm.logpdf(offsets, 0, variance**0.5).sum()
            wide = scale * stats.t.ppf(0.975, FREEDOM) / stats.norm.ppf(0.975)

            def own_errors(missed, spread):
                return missed + errors - offsets, np.sqrt(spread**2 - variance + wide**2)

        if "censoring" in self.has:
            missed, spread = (x[1] for x in dense.held_out(among, design, values, self.rows))
            limit, centre = values[1], values[1] - missed
            shift, share = stats.truncnorm.stats(-np.inf, missed / spread)
            extra = spread**2 * min(share, 0.999) / (1 - min(share, 0.999))
            among[1, 1] += extra
            values[1] = centre + shift * (spread**2 + extra) / spread
            beyond = stats.norm.logcdf(missed / spread)
            beyond -= stats.norm.logpdf(values[1], centre, np.sqrt(spread**2 + extra))

            def own_errors(missed, spread):
                spread[1] = np.sqrt(spread[1] ** 2 - extra)
                bound = (limit - values[1] + missed[1]) / spread[1]
                missed[1] = spread[1] * stats.truncnorm.mean(-np.inf, bound)
                return missed, spread

        return among, towards, prior, design, trend, values, mean, beyond, own_errors

    def expected(self, p):
        """The answer to each job. For realizations, it is their mean and covariance."""
        among, towards, prior, design, trend, values, mean, beyond, own = self._pseudo_data(p)
        kept, rank = np.unique(self.first, return_inverse=True)
        among, towards, design = among[kept][:, kept], towards[kept], design[kept]
        values = values[kept]
        shift, covariance = dense.universal_kriging(among, towards, prior, design, trend, values)
        moments = np.stack([mean + shift, np.diag(covariance)])
        nodes, places = slice(-len(PLACES[0])), slice(-len(PLACES[0]), None)
        return {
            "moments": moments[:, nodes],
            "moments at any place": moments[:, places],
            "posterior covariance": covariance[nodes, nodes],
            "realizations": (moments[0, nodes], covariance[nodes, nodes]),
            "marginal likelihood": dense.restricted_likelihood(among, design, values) + beyond,
        } | {
            job: np.stack(own(*dense.held_out(among, design, values, block[kept])))[:, rank]
            for job, block in self.blocks.items()
        }
