"""The smooth, rising map from a unit Gaussian variable onto a training histogram."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float
from scipy import special

from jsdssim._checks.arrays import constant
from jsdssim.transforms.censoring import interval_moments, matching_datum
from jsdssim.transforms.distribution import Atoms, Distribution, midpoints
from jsdssim.transforms.histogram import Histogram

_STEP = 0.1
_STEP_WITH_ATOMS = 0.01
_REACH = 6.5
_HERMITE_TERMS = 100
_CORRELATIONS = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 2001))
_SCORES = np.linspace(-_REACH, _REACH, 2601)
_WIDE_JUMP = 0.1  # of the training deviation
_EXACT = 1e-9  # Less noise than this share of the training range is none.


class Anamorphosis(eqx.Module):
    """T(y), a cubic B-spline through the training quantiles, smoothed over 0.1 in normal score.

    It never leaves the range of the training values. The smoothing fades toward a censored value
    (see `NormalScores`), so that the value keeps its share. With `censor=False`, no value is
    censored.
    """

    control: Float[Array, " knots"]
    low: Float[Array, ""]
    high: Float[Array, ""]
    deviation: Float[Array, ""]
    _atoms: Float[Array, "atoms 3"]
    _uncensored: "Anamorphosis | None"
    _step: float = eqx.field(static=True)

    def __init__(self, histogram: Histogram, *, censor: bool = True) -> None:
        training = histogram.distribution()
        atoms = training.atoms() if censor else Atoms(*np.empty((3, 0)))
        jumps = _jumps_beside(atoms, training)
        wide = any(jumps > _WIDE_JUMP)
        self._uncensored = Anamorphosis(histogram, censor=False) if wide else None
        self._step = _STEP_WITH_ATOMS if atoms.values.size else _STEP
        knots = np.linspace(-_REACH, _REACH, round(2 * _REACH / self._step) + 1)[:, None]
        width = 2 * _half_widths(atoms, jumps, knots) if atoms.values.size else _STEP
        quantiles = training.quantile(special.ndtr(knots + width * (midpoints(16) - 0.5)))
        self.control = constant(np.pad(quantiles.mean(axis=1), 2, mode="edge"))
        self.low, self.high = constant(training.values[0]), constant(training.values[-1])
        self.deviation = constant(np.sqrt(training.variance))
        stand_ins = matching_datum(*interval_moments(atoms))
        self._atoms = constant(np.column_stack([atoms.values, *stand_ins]))

    def __call__(self, score: ArrayLike) -> Array:
        position = (jnp.clip(score, -_REACH, _REACH) + _REACH) / self._step
        knot = position.astype(jnp.int32)
        t = position - knot
        a, b, c, d = (self.control[knot + i] for i in range(1, 5))
        cubic = (
            a
            + 4 * b
            + c
            + t * (3 * (c - a) + t * (3 * (a - 2 * b + c) + t * (d - a + 3 * (b - c))))
        )
        return jnp.clip(cubic / 6, self.low, self.high)

    def without_steps(self) -> "Anamorphosis":
        """This map, or the uncensored one if this has steps, on which Newton's method fails."""
        return self if self._uncensored is None else self._uncensored

    def slope(self, score: Array) -> Array:
        """dT/dy."""
        return jax.jvp(self, (score,), (jnp.ones_like(score),))[1]

    def inverse(self, value: Array) -> Array:
        """The score of a value. Where T is flat, it is the median of the scores that give it."""
        return _inverse(self, jnp.asarray(value, float))

    def observe(self, values: Array, noise: Array) -> tuple[Array, Array]:
        """Data on T(y), each with a standard deviation, as Gaussian data on y.

        An exact value gives its score exactly, unless it is censored. Censored and noisy values
        give a noisy score that has the same effect on the mean and variance of a unit Gaussian.
        """
        noise = jnp.broadcast_to(noise, values.shape)
        noisy = noise > _EXACT * (self.high - self.low)
        matched = self.noisy_inverse(values, jnp.where(noisy, noise, self.deviation))
        at_atom = self._at_atoms(values)
        score, spread = (at_atom @ self._atoms[:, 1:]).T
        score = jnp.where(at_atom.any(axis=-1), score, self.inverse(values))
        return jnp.where(noisy, matched[0], score), jnp.where(noisy, matched[1], spread)

    @property
    def censors(self) -> bool:
        """Whether any value is censored."""
        return len(self._atoms) > 0

    def is_censored(self, values: Array, noise: Array) -> Array:
        """Which data are exact, and yet are given a noisy score by `observe`."""
        return self._at_atoms(values).any(axis=-1) & (noise <= _EXACT * (self.high - self.low))

    def noisy_inverse(self, value: Array, noise: Array) -> tuple[Array, Array]:
        """A score and a noise that inform a unit Gaussian as `value` with `noise` informs T(y).

        The two agree in mean and variance (one step of expectation propagation).
        """
        first, last = self._score_of(value - 7 * noise), self._score_of(value + 7 * noise)

        def moments(first: Array, last: Array, value: Array, noise: Array) -> tuple[Array, Array]:
            scores = first + (last - first) * midpoints(128)
            shares = jax.nn.softmax(-(scores**2) / 2 - ((self(scores) - value) / noise) ** 2 / 2)
            mean = shares @ scores
            return mean, shares @ (scores - mean) ** 2

        return matching_datum(*jax.vmap(moments)(first, last, value, noise))

    def moments(self, mean: Array, deviation: Array) -> tuple[Array, Array]:
        """The mean and variance of T(y) for Gaussian y."""
        units = _SCORES[::5]
        shares = special.softmax(-(units**2) / 2)
        centre = self(mean)

        def add(sums: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
            offset = self(mean + deviation * term[0]) - centre
            return sums + term[1] * jnp.stack([offset, offset**2]), None

        terms = jnp.asarray(units), jnp.asarray(shares)
        first, second = jax.lax.scan(add, jnp.zeros((2, *mean.shape)), terms)[0]
        return centre + first, jnp.maximum(second - first**2, 0)

    def correlation_curve(self) -> tuple[Array, Array]:
        """Correlations of y from -1 to 1, and the correlations of T(y) that they lead to."""
        shares = special.softmax(-(_SCORES**2) / 2)
        degrees = np.arange(1, _HERMITE_TERMS + 1)
        hermite = np.polynomial.hermite_e.hermevander(_SCORES, _HERMITE_TERMS)[:, 1:]
        values = self(_SCORES)
        values -= shares @ values
        terms = ((shares * values) @ (hermite / np.sqrt(special.factorial(degrees)))) ** 2
        curve = (_CORRELATIONS[:, None] ** degrees) @ (terms / terms.sum())
        return jnp.asarray(_CORRELATIONS), jax.lax.cummax(curve)

    def _at_atoms(self, values: Array) -> Array:
        return abs(values[..., None] - self._atoms[:, 0]) <= 1e-12 * (self.high - self.low)

    def _score_of(self, value: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            short = self(middle) < value
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        value = jax.lax.stop_gradient(value)
        reach = jnp.full_like(value, _REACH)
        return jax.lax.fori_loop(0, 56, halve, (-reach, reach))[0]


@jax.custom_jvp
def _inverse(transform: Anamorphosis, value: Array) -> Array:
    slack = 1e-13 * (transform.high - transform.low + abs(value))
    below, above = transform._score_of(value - slack), transform._score_of(value + slack)
    # Work in the lower tail, where probabilities keep their digits.
    side = jnp.where(below + above > 0, -1.0, 1.0)
    return side * ndtri((ndtr(side * below) + ndtr(side * above)) / 2)


@_inverse.defjvp
def _implicit_derivative(
    primals: tuple[Anamorphosis, Array], tangents: tuple[Anamorphosis, Array]
) -> tuple[Array, Array]:
    transform, score = primals[0], _inverse(*primals)
    own_change = jax.jvp(lambda varied: varied(score), (transform,), (tangents[0],))[1]
    slope = transform.slope(score)
    rises = slope > 1e-12 * transform.deviation
    return score, (tangents[1] - own_change) * jnp.where(rises, 1 / jnp.where(rises, slope, 1), 0)


def _jumps_beside(atoms: Atoms, training: Distribution) -> np.ndarray:
    """From each atom to the next lower value, then to the next higher, in deviations."""
    distinct = training.distinct().values
    jumps, rank = np.pad(np.diff(distinct), 1), np.searchsorted(distinct, atoms.values)
    return np.append(jumps[rank], jumps[rank + 1]) / np.sqrt(training.variance)


def _half_widths(atoms: Atoms, jumps: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """How far to each side of some scores the quantiles are averaged.

    It is at most the distance to an atom's edge. A jump in the values there is bridged, the more
    widely the larger it is, which bounds the slope that gradients meet.
    """
    reach = np.maximum(abs(scores - np.append(atoms.first, atoms.last)), _STEP_WITH_ATOMS * jumps)
    return np.minimum(reach.min(axis=-1, keepdims=True), _STEP)
