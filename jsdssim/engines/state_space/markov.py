"""A Matérn process of smoothness p - 1/2 and variance 1, as a Markov process of p numbers.

White noise runs through a chain of p equal filters, of which the last gives the process. The state
x is that chain, scaled so that its entries are independent unit Gaussians, the first of them the
process itself. A step adds p new ones, w. Nothing here inverts a step's small covariance without
scaling, so steps may be as short as they like.

Times count in units of length / √(2p - 1). Matrices have their two axes first. All of it takes
NumPy or JAX arrays.
"""

import functools
import math
from typing import Any

import numpy as np

from jsdssim.geometry.timing import DATING_ERRORS, Timing

_FORGOTTEN = 200.0
_SERIES_ENDS, _SERIES_TERMS = 0.5, 12


def _module(array: Any) -> Any:
    return array.__array_namespace__()


def _times(a: Any, b: Any) -> Any:
    return sum(a[:, k, None] * b[None, k] for k in range(len(b)))


def _constant(matrix: np.ndarray, like: Any) -> np.ndarray:
    return matrix.reshape(matrix.shape + (1,) * like.ndim)


def _decay(order: int, lag: Any) -> Any:
    """What is left of the chain after a lag. Its last filter comes first."""
    xp = _module(lag)
    lag = xp.minimum(lag, _FORGOTTEN)
    terms = [xp.exp(-lag) * lag**k / math.factorial(k) for k in range(order)]
    return xp.stack([xp.stack([0 * lag] * i + terms[: order - i]) for i in range(order)])


def _gained(order: int, lag: Any) -> Any:
    """The covariance that noise adds to the chain in that time, by incomplete gamma functions."""
    xp, last = _module(lag), 2 * order - 1
    y = 2 * xp.minimum(lag, _FORGOTTEN)
    poisson = [xp.exp(-y) * y**k / math.factorial(k) for k in range(last + 1)]
    small, series = xp.minimum(y, _SERIES_ENDS), 0.0
    for k in range(_SERIES_TERMS, -1, -1):
        series = series * small + math.factorial(last) / math.factorial(last + k)
    tails = {last: xp.where(y < _SERIES_ENDS, poisson[last] * series, 1 - sum(poisson[:last]))}
    for k in range(last - 1, 0, -1):
        tails[k] = tails[k + 1] + poisson[k]
    levels = range(order - 1, -1, -1)
    gained = xp.stack([xp.stack([tails[i + j + 1] for j in levels]) for i in levels])
    return _constant(_stationary(order), lag) * gained


@functools.cache
def _stationary(order: int) -> np.ndarray:
    levels = range(order - 1, -1, -1)
    matrix = np.array([[math.comb(i + j, i) / 2 ** (i + j) for j in levels] for i in levels])
    return matrix / matrix[0, 0]


def _root(matrix: Any) -> Any:
    """The Cholesky factor."""
    xp, size = _module(matrix), len(matrix)
    rows: list[list[Any]] = []
    for i in range(size):
        rows.append([])
        for j in range(i + 1):
            left = matrix[i, j] - sum(a * b for a, b in zip(rows[i][:j], rows[j], strict=False))
            rows[i].append(xp.sqrt(left) if i == j else left / rows[j][j])
    return xp.stack([xp.stack(row + [0 * row[0]] * (size - len(row))) for row in rows])


def _whitened(root: Any, vector: Any) -> Any:
    found: list[Any] = []
    for i, entry in enumerate(vector):
        found.append((entry - sum(root[i, j] * x for j, x in enumerate(found))) / root[i, i])
    return _module(vector).stack(found)


def transition(order: int, step: Any) -> tuple[Any, Any]:
    """Φ and G, such that the state after a step is Φ x + G w."""
    scale = np.linalg.cholesky(_stationary(order))
    to_chain, to_state = _constant(scale, step), _constant(np.linalg.inv(scale), step)
    kept = _times(_times(to_state, _decay(order, step)), to_chain)
    return kept, _times(to_state, _root(_gained(order, step)))


def projection(order: int, pace: Any, timing: Timing, knots: Any, steps: int) -> tuple[Any, ...]:
    """Data as weights on x at the first of their knots and on each step's w, and what is left.

    Parameters
    ----------
    pace
        For each of g processes, its units in one unit of time.
    knots
        Of shape `(W + 1, n)`, or `(W + 1, 1)` if all n data have the same.

    Returns
    -------
    weights, left, whole
        Of shape `(W + 1, order, n, g)`, and two variances of shape `(n, g)`: what the weights
        leave open of each datum, and all of it.
    """
    xp = _module(pace)
    lags, shares = (xp.asarray(x)[..., None] for x in timing.quadrature(steps))
    knots = xp.asarray(knots)[..., None]
    since = pace * (xp.asarray(timing.time)[:, None] - knots[:, None] + lags)
    reading = _reading(order, pace, timing)[None, :, None]
    stationary = _constant(_stationary(order), since[0])
    scale = _constant(np.linalg.cholesky(_stationary(order)), since[0, 0])

    later = since[0] >= 0
    decay = _decay(order, xp.where(later, since[0], -since[0]))
    with_chain = _times(_times(reading, decay), stationary)[0]
    earlier = _times(_times(reading, stationary), decay.swapaxes(0, 1))[0]
    first = _whitened(scale, (shares * xp.where(later, with_chain, earlier)).sum(axis=1))

    step = pace * (knots[1:] - knots[:-1])
    since, reading = since[:-1], reading[:, :, None]
    within = xp.where(since < 0, 0.0, xp.where(since < step[:, None], since, step[:, None]))
    past = xp.where(since < 0, 0.0, since - within)
    gained = _times(_times(reading, _decay(order, past)), _gained(order, within))
    with_step = _times(gained, _decay(order, step[:, None] - within).swapaxes(0, 1))[0]
    rest = _whitened(_root(_gained(order, step)), (shares * with_step).sum(axis=2))

    weights = xp.concatenate([first[None], rest.swapaxes(0, 1)])
    apart = pace * abs(lags[:, None] - lags)
    among = _times(_times(reading, _decay(order, apart)), stationary[:, :, None])
    whole = (shares[:, None] * shares * (among * reading)[0].sum(axis=0)).sum(axis=(0, 1))
    return weights, xp.maximum(whole - (weights**2).sum(axis=(0, 1)), 0.0), whole


def _reading(order: int, pace: Any, timing: Timing) -> Any:
    """The process or its rate, as a row on the chain, of shape `(order, n, g)`."""
    xp = _module(pace)
    is_rate = xp.broadcast_to(xp.asarray(timing.is_instant_rate), timing.time.shape)[:, None]
    value, rate = np.eye(order)[0], np.eye(order, k=1)[0] - np.eye(order)[0]
    return xp.where(is_rate, rate[:, None, None] * pace, value[:, None, None])


def moved_within(order: int, error: Any) -> Any:
    """The mean square of what the process moves in a Gaussian time of this deviation."""
    sizes, weights = (_constant(x, error) for x in DATING_ERRORS)
    decay = _decay(order, sizes * error)
    correlation = sum(decay[0, k] * _stationary(order)[k, 0] for k in range(order))
    return 2 * _module(error).maximum(1 - (weights * correlation).sum(axis=0), 0.0)
