"""Observations in the form that the engines solve with."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Float

from jsdssim._checks import is_concrete
from jsdssim.errors import InputError
from jsdssim.geometry import Sites
from jsdssim.model import Observations, Points, Prior
from jsdssim.operators import Operator

_BLOCK_FLOATS = 2**24


class Source(eqx.Module):
    """One set of observations, tied to a prior: by the sites of points, or by an operator."""

    data: Observations
    link: Sites | Operator
    compressed: bool = eqx.field(static=True)

    @classmethod
    def of(cls, prior: Prior, data: Observations, compress: bool = True) -> "Source":
        """Tie data to a prior. With `compress`, many noisy integral data are to be reduced."""
        if not isinstance(data, Observations):
            raise InputError(
                f"Expected Observations, but got {type(data).__name__}. Pass several sets as "
                "separate arguments, and options by name."
            )
        if isinstance(data.operator, Points):
            return cls(data, prior.locate(data.operator), False)
        many = data.size > 2 * prior.grid.size
        return cls(data, prior.align(data.operator), compress and many and is_noisy(data))

    @property
    def n_rows(self) -> int:
        """The number of rows that this set adds to the system."""
        if not self.compressed:
            return self.data.size
        assert isinstance(self.link, Operator)
        return self.link.shape[1] + nuisance(self.data).shape[1] + 1


def contradiction(rows: Iterable[int], sources: tuple[Source, ...]) -> InputError:
    """The error for exact data that no field fits. `rows` count through the joined sets."""
    return InputError(
        "The exact data contradict each other, or vary too fast for so smooth a covariance; "
        f"worst are {' and '.join(_name_row(row, sources) for row in sorted(rows))}. Give the data "
        "noise, add a nugget, or choose a rougher model."
    )


def _name_row(row: int, sources: tuple[Source, ...]) -> str:
    ends = np.cumsum([source.n_rows for source in sources])
    which = int(np.searchsorted(ends, row, side="right"))
    name = f"row {row - ends[which] + sources[which].n_rows}"
    return name if len(sources) == 1 else f"{name} of data set {which}"


def is_noisy(data: Observations) -> bool:
    """Whether no datum is exact, so that the data can be divided by their noise."""
    if not is_concrete(data.noise):
        return True
    noise = np.asarray(data.noise)
    return bool(np.all((np.diag(noise) if noise.ndim == 2 else noise) > 0))


def nuisance(data: Observations) -> Float[Array, "n p"]:
    return jnp.zeros((data.size, 0)) if data.nuisance is None else data.nuisance


def log_noise_determinant(data: Observations) -> Array:
    if data.noise.ndim == 2:
        return 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(data.noise))).sum()
    return jnp.log(data.noise_variance).sum()


@eqx.filter_jit
def whitened_rows(data: Observations, operator: Operator, index: Any) -> Array:
    """Rows of `[operator, nuisance, values]` with unit noise. Numbers past the end give zeros.

    With a noise matrix, `index` must be all rows in order.
    """
    inside = jnp.minimum(index, data.size - 1)
    rows = jnp.hstack([operator.rows(inside), nuisance(data)[inside], data.values[inside, None]])
    if data.noise.ndim == 2:
        return solve_triangular(jnp.linalg.cholesky(data.noise), rows, lower=True)
    return rows * ((index < data.size) * jax.lax.rsqrt(data.noise_variance[inside]))[:, None]


def row_blocks(data: Observations, most: int) -> np.ndarray:
    """Row numbers in equal blocks of at most `most`, for `whitened_rows`."""
    n_blocks = 1 if data.noise.ndim == 2 else -(-data.size // most)
    return np.arange(n_blocks * -(-data.size // n_blocks)).reshape(n_blocks, -1)


def compress(data: Observations, operator: Operator) -> Array:
    """A square matrix with the same Gram matrix as all whitened rows, built block by block.

    It holds all that the data say of the field. Its last row keeps the part of the values that no
    field explains, which the evidence needs.
    """
    width = operator.shape[1] + nuisance(data).shape[1] + 1

    @jax.checkpoint
    def absorb(triangle: Array, index: Array) -> tuple[Array, None]:
        return _triangle(jnp.vstack([triangle, whitened_rows(data, operator, index)])), None

    blocks = row_blocks(data, max(width, _BLOCK_FLOATS // width))
    return jax.lax.scan(absorb, jnp.zeros((width, width)), blocks)[0]


@jax.custom_jvp
def _triangle(rows: Array) -> Array:
    return jnp.linalg.qr(rows, mode="r")


@_triangle.defjvp
def _triangle_jvp(primals: Any, tangents: Any) -> Any:
    # QR's own derivative fails for rows of low rank. Only the Gram matrix is ever used, and
    # holding Q fixed gives its derivative exactly.
    basis = jnp.linalg.qr(jax.lax.stop_gradient(primals[0]))[0]
    return basis.T @ primals[0], basis.T @ tangents[0]


class DataSystem(eqx.Module):
    """The Gaussian model of all data, with the rows of the sets one after another.

    Attributes
    ----------
    covariance
        S, the data's covariance under the prior, noise included.
    cross
        The covariance of each datum with each node.
    residual
        The data less what the prior mean predicts.
    design
        The data's response to each unknown coefficient: the trend's, then each set's nuisance.
    floor
        The variance that was added to each datum because it had next to no noise.
    log_offset
        What compression took out of the log evidence.
    """

    covariance: Float[Array, "d d"]
    cross: Float[Array, "d n"]
    residual: Float[Array, " d"]
    design: Float[Array, "d p"]
    floor: Float[Array, " d"]
    log_offset: Float[Array, ""]


def data_system(
    prior: Prior, sources: tuple[Source, ...], node_covariance: Array, jitter: float
) -> DataSystem:
    """Assemble the system. Under `jit`, what a caller leaves unused is never computed."""
    nodes = prior.grid.sites
    links: list[Any] = []
    crosses, residuals, trends, nuisances, noises = [], [], [], [], []
    log_offset = jnp.zeros(())
    for source in sources:
        data, link = source.data, source.link
        values, extra = data.values, nuisance(data)
        if isinstance(link, Sites):
            links.append(link)
            crosses.append(prior.covariance.matrix(link, nodes))
            expected, trend = prior.mean_at(link), prior.trend_at(link)
        else:
            if source.compressed:
                rows = compress(data, link)
                matrix, extra, values = rows[:, : nodes.size], rows[:, nodes.size : -1], rows[:, -1]
                dropped = data.size - len(rows)
                log_offset -= (log_noise_determinant(data) + dropped * np.log(2 * np.pi)) / 2
            else:
                matrix = link.matrix()
            links.append(matrix)
            crosses.append(matrix @ node_covariance)
            expected, trend = matrix @ prior.mean_at(nodes), matrix @ prior.trend_at(nodes)
        residuals.append(values - expected)
        trends.append(trend)
        nuisances.append(extra)
        noises.append(jnp.eye(len(values)) if source.compressed else data.noise_covariance)

    def between(i: int, j: int) -> Array:
        if not isinstance(links[j], Sites):
            return crosses[i] @ links[j].T
        if not isinstance(links[i], Sites):
            return links[i] @ crosses[j].T
        return prior.covariance.matrix(links[i], links[j])

    sets = range(len(sources))
    lower = {(i, j): between(i, j) for i in sets for j in range(i + 1)}
    signal = jnp.block([[lower[i, j] if j <= i else lower[j, i].T for j in sets] for i in sets])
    noise = block_diag(*noises)
    floor = jnp.maximum(jitter * jnp.diag(signal) - jnp.diag(noise), 0)
    return DataSystem(
        signal + noise + jnp.diag(floor),
        jnp.vstack(crosses),
        jnp.concatenate(residuals),
        jnp.hstack([jnp.vstack(trends), block_diag(*nuisances)]),
        floor,
        log_offset,
    )
