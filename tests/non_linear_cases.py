"""Small non-linear problems, and their posteriors by methods that share nothing with ours."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jsdssim as js

GRID = js.Grid.gauss_legendre(7, radius=3000.0)
SPECTRUM = js.covariance.Spectral(np.r_[0, np.full(4, 1e9)])


def dipole(grid=GRID, size=-30000.0):
    return js.harmonics.from_gauss(grid, js.harmonics.unpack(np.r_[0, size, 0, 0]))


def root_of(covariance):
    """A matrix R of as few columns as may be, with R Rᵀ the covariance."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > 1e-10 * variances[-1]
    return axes[:, kept] * np.sqrt(variances[kept])


def survey(random, truth, count, noise, grid=GRID, wild=0.0, names="DIF"):
    """Elements with errors worth `noise` nT, of which the share `wild` are 40 times as large."""
    sites = js.synthetic.scattered(random, count * len(names))
    places, element = (grid, sites["lat"], sites["lon"], 6371.2), np.repeat(list(names), count)
    level, whole = (js.operators.magnetic_elements(*places, name)(truth) for name in "HF")
    worth = np.select([element == "D", element == "I"], np.degrees([1 / level, 1 / whole]), 1.0)
    operator, scale = js.operators.magnetic_elements(*places, element), noise * worth
    is_wild = random.permutation(scale.size) < wild * scale.size
    errors = scale * np.where(is_wild, 40, 1) * random.normal(size=scale.size)
    return operator, np.asarray(operator(truth)) + errors, scale, is_wild


def rows_of(operator):
    """An operator's matrix by way of harmonics, which have none of its quadrature's error."""
    return np.asarray(js.engines.Iterative().predict(operator, np.eye(operator.shape[1]))).T


def from_white(operator, mean, root):
    """The D, I and F of the field `mean + root @ white`, as a quick function of `white`."""
    places, element = (GRID, *operator.positions, 6371.2), np.asarray(operator.element)
    rows = np.array([rows_of(js.operators.magnetic(*places, c)) for c in ("north", "east", "down")])
    offset, design = rows @ mean, rows @ root

    def predicted(white):
        north, east, down = offset + design @ white
        level = jnp.hypot(north, east)
        angles = jnp.degrees(jnp.array([jnp.arctan2(east, north), jnp.arctan2(down, level)]))
        return jnp.select([element == 0, element == 1], list(angles), jnp.hypot(level, down))

    return predicted


def wrapped(operator, values, predicted):
    plain = values - predicted
    return jnp.where(operator.period > 0, (plain + 180) % 360 - 180, plain)


def minimum(loss, size):
    """Where `loss` is least, by SciPy's trust region, and its Hessian there."""
    value, hessian = jax.jit(jax.value_and_grad(loss)), jax.jit(jax.hessian(loss))
    found = optimize.minimize(
        value, np.zeros(size), jac=True, hess=hessian, method="trust-exact", tol=1e-7
    )
    return found.x, np.asarray(hessian(found.x))


def nuts(log_density, start, hessian, count):
    """Draws by BlackJAX's NUTS, in coordinates that `hessian` scales."""
    import blackjax

    root = np.linalg.inv(np.linalg.cholesky(hessian)).T

    def scaled(x):
        return log_density(start + root @ x)

    warm = blackjax.window_adaptation(blackjax.nuts, scaled, target_acceptance_rate=0.9)
    (state, settings), _ = warm.run(jax.random.key(0), jnp.zeros(len(start)), num_steps=500)
    kernel = blackjax.nuts(scaled, **settings).step

    def step(state, key):
        state = kernel(key, state)[0]
        return state, state.position

    draws = jax.lax.scan(step, state, jax.random.split(jax.random.key(1), count))[1]
    return start + np.asarray(draws) @ root.T
