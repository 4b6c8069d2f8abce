"""What every likelihood offers: its density, its draws, and Gaussian pseudo-data for it."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Key

from jsdssim._checks.arrays import array_module, on_device
from jsdssim.errors import InputError, UnsupportedError

LEAST_GAIN = 1e-5
"""The least precision of a pseudo-datum, over that of what the other data say of it."""

_REACH = 8.0  # in standard deviations
_NODES = np.linspace(-1, 1, 64)[:, None]
_UNITS = np.linspace(-7, 7, 141)
_FRACTIONS = 0.25 ** np.arange(1, 13)[:, None]
_HALVINGS = 40
_FIRST_VARIANCE = 4.0


class Tilted(NamedTuple):
    """A Gaussian times a likelihood: the log of its integral, its mean and its variance."""

    log_mass: Float[Array, " n"]
    mean: Float[Array, " n"]
    variance: Float[Array, " n"]


class Matched(NamedTuple):
    """Gaussian pseudo-data: their precision, and that times their offset from the cavity's mean.

    Those that are not `found` stay as they were.
    """

    precision: Float[Array, " n"]
    pull: Float[Array, " n"]
    found: Any = True


class Likelihood(eqx.Module):
    """How each datum depends on its latent value: the field or its operator's, plus any noise.

    A subclass defines `log_density`. Its arrays are one number, or one per datum.
    """

    _is_noise: ClassVar[bool] = False
    """Whether it is the shape of the noise, in units of that, and is fitted by Laplace's method."""

    @abc.abstractmethod
    def log_density(self, values: Array, latent: Array) -> Float[Array, "... n"]:
        """The log probability of each value. `latent` may have leading axes."""

    def draw(self, key: Key[Array, ""], latent: Array) -> Float[Array, "... n"]:
        """A random datum for each latent value."""
        raise UnsupportedError(f"{type(self).__name__} cannot draw data. Define its draw method.")

    def response(self, latent: ArrayLike) -> Array:
        """What latent values stand for, such as a probability or a rate; by default themselves."""
        return jnp.asarray(latent)

    def mean_response(self, mean: ArrayLike, deviation: ArrayLike) -> Array:
        """The mean of `response` under a Gaussian latent value: a map without sampling error."""
        return _mean_response(self, jnp.asarray(mean, float), jnp.asarray(deviation, float))

    def check(self, values: Array) -> None:
        """Raise an `InputError` that names the row of a value that cannot occur."""

    def pseudo_data(self, values: Array, latent: Array, damping: Any = 0.0) -> tuple[Array, Array]:
        """Gaussian data with the same slope and curvature at `latent`, as in Laplace's method.

        They are given as their offsets from it, and their variances.
        """
        slope, curvature = jax.jvp(self._slope(values), (latent,), (jnp.ones_like(latent),))
        variance = 1 / jnp.maximum(-curvature, np.finfo(float).tiny ** 0.5)
        return slope * variance, variance

    def tilted(self, values: Array, mean: Array, variance: Array) -> Tilted:
        """The effect of each datum on a Gaussian latent value, by quadrature about the mode."""
        nodes, log_widths = jax.lax.stop_gradient(self._nodes(values, mean, variance))
        logs = self.log_density(values, nodes) + log_widths
        logs += jax.scipy.stats.norm.logpdf(nodes, mean, jnp.sqrt(variance))
        shares = jax.nn.softmax(logs, axis=0)
        centre = jnp.sum(shares * nodes, axis=0)
        spread = jnp.sum(shares * (nodes - centre) ** 2, axis=0)
        return Tilted(jax.nn.logsumexp(logs, axis=0), centre, spread)

    def _matched(self, values: Array, mean: Array, variance: Array) -> Matched:
        """Gaussian data with the same effect as in `tilted`, for expectation propagation."""
        _, centre, spread = self.tilted(values, mean, variance)
        gain = (variance / spread - 1).clip(LEAST_GAIN)
        return Matched(gain / variance, (centre - mean) * (1 + gain) / variance)

    def _first_guess(self, values: Array) -> tuple[Array, Array]:
        """Pseudo-data and their variances to start from. Those with none are exact, and stay."""
        wide = jnp.full(values.shape, _FIRST_VARIANCE)
        centre = self.tilted(values, jnp.zeros_like(values), wide).mean
        precision, pull, _ = self._matched(values, centre, wide)
        return centre + pull / precision, 1 / precision

    def _errors(self, values: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Each value less its prediction from a Gaussian latent value, and the error's deviation.

        By default both are in the latent value's units.
        """
        return self.tilted(values, mean, variance).mean - mean, jnp.sqrt(variance)

    def _take(self, rows: np.ndarray) -> Self:
        def taken(leaf: Any) -> Any:
            return on_device(array_module(leaf).asarray(leaf)[rows]) if np.ndim(leaf) else leaf

        return jax.tree.map(taken, self)

    def _require_size(self, count: int) -> None:
        for path, leaf in jax.tree.leaves_with_path(self):
            if np.shape(leaf)[:1] not in ((), (count,)):
                raise InputError(
                    f"The likelihood's {jax.tree_util.keystr(path).lstrip('.')} has shape "
                    f"{np.shape(leaf)}, but there are {count} data. Give one number, or one each."
                )

    def _slope(self, values: Array) -> Any:
        return jax.grad(lambda latent: self.log_density(values, latent).sum())

    def _nodes(self, values: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Nodes that resolve the peak and yet reach the Gaussian's tails, and their log widths."""
        own, values, mean, variance = eqx.combine(
            *_without_gradient((self, values, mean, variance))
        )
        slope, deviation = own._slope(values), jnp.sqrt(variance)

        def halve(_: Array, ends: Array) -> Array:
            middle = ends.mean(axis=0)
            offset = jnp.sinh(middle)
            pull = deviation * slope(mean + deviation * offset)
            rises = jnp.where(jnp.isnan(pull), 0, pull) > offset  # NaN is overflow, far out.
            return jnp.where(rises, jnp.stack([middle, ends[1]]), jnp.stack([ends[0], middle]))

        # Under a log-concave density, the mode lies no farther than the slope at the mean leads.
        far = jnp.arcsinh(jnp.clip(jnp.nan_to_num(deviation * abs(slope(mean))), _REACH, 1e12))
        ends = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.stack([-far, far]))
        mode = mean + deviation * jnp.sinh(ends[0])
        width = jax.lax.rsqrt(1 / variance + 1 / own.pseudo_data(values, mode)[1])
        width = jnp.minimum(width, own._width_of_peak(values, mode, deviation))
        span = jnp.arcsinh(_REACH * deviation / width)
        widths = width * jnp.cosh(span * _NODES) * span * 2 / (len(_NODES) - 1)
        return mode + width * jnp.sinh(span * _NODES), jnp.log(widths)

    def _width_of_peak(self, values: Array, mode: Array, deviation: Array) -> Array:
        """About where the density has fallen on both sides. A kink has no curvature to tell."""
        steps = deviation * _FRACTIONS
        sides = self.log_density(values, mode + jnp.stack([steps, -steps]))
        has_fallen = sides.max(axis=0) < self.log_density(values, mode) - 0.5
        return jnp.where(has_fallen, steps, deviation).min(axis=0)


@eqx.filter_jit
def _mean_response(likelihood: Likelihood, mean: Array, deviation: Array) -> Array:
    def add(total: Array, node: Array) -> tuple[Array, None]:
        return total + node[1] * likelihood.response(mean + deviation * node[0]), None

    shares = np.exp(-(_UNITS**2) / 2)
    nodes = jnp.column_stack([_UNITS, shares / shares.sum()])
    return jax.lax.scan(add, jnp.zeros_like(likelihood.response(mean + deviation)), nodes)[0]


def _without_gradient(tree: Any) -> tuple[Any, Any]:
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return jax.lax.stop_gradient(arrays), rest
