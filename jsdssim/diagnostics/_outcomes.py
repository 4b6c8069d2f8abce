"""The residuals of data with a likelihood: each datum less what its latent value leads to."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize

from jsdssim.likelihoods import Likelihood
from jsdssim.model import Observations


class OutcomeResiduals:
    """`some` are the latent values of some realizations, and `variance` what those leave open.

    Counts are compared with their expected number, and a limit with the latent value beyond it.
    """

    def __init__(
        self, data: Observations, some: Float[np.ndarray, "r d"], variance: np.ndarray
    ) -> None:
        assert data.likelihood is not None
        self._likelihood, self._values, mean = data.likelihood, data.values, some.mean(axis=0)
        self._variance = variance + 1e-8 * (some.var() or 1.0)
        total = self._variance + some.var(axis=0)
        self._shift = 0.0 if data.nuisance is None else self._nuisance(data.nuisance, mean, total)
        found = _errors(self._likelihood, self._values, (mean + self._shift)[None], total)
        self.expected = np.asarray(found[1][0]).clip(1e-150)
        self.is_measured = np.asarray(_first_variance(self._likelihood, self._values)) == 0

    def __call__(self, latent: Float[np.ndarray, "r d"]) -> Float[np.ndarray, "r d"]:
        found = _errors(self._likelihood, self._values, latent + self._shift, self._variance)
        return np.array(found[0])

    def _nuisance(self, columns: Array, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The most likely part of the nuisance terms in each latent value."""
        basis = np.linalg.qr(np.asarray(columns))[0]

        @jax.jit
        @jax.value_and_grad
        def loss(amplitudes: Array) -> Array:
            centre = mean + jnp.dot(basis, amplitudes)
            return -self._likelihood.tilted(self._values, centre, jnp.asarray(variance))[0].sum()

        return basis @ optimize.minimize(loss, np.zeros(basis.shape[1]), jac=True).x


@eqx.filter_jit
def _errors(
    likelihood: Likelihood, values: Array, latent: np.ndarray, variance: np.ndarray
) -> tuple:
    return jax.lax.map(lambda own: likelihood._errors(values, own, jnp.asarray(variance)), latent)


@eqx.filter_jit
def _first_variance(likelihood: Likelihood, values: Array) -> Array:
    return likelihood._first_guess(values)[1]
