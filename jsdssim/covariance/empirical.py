"""A covariance estimated from a training ensemble."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_floats, require
from jsdssim._checks.parameters import parameter
from jsdssim.covariance.base import Covariance
from jsdssim.covariance.families import Wendland
from jsdssim.errors import InputError
from jsdssim.geometry import Grid, Sites


class Empirical(Covariance):
    """The sample covariance of training fields, at the nodes of their grid.

    With sample deviations σ and correlations R, it is σ_a σ_b ((1 - s) R L + s T). The variances
    stay those of the sample. Few fields give a singular R with spurious far correlations, which
    the shrinkage s and the localisation L mend.

    Parameters
    ----------
    training
        Fields of shape `(n_fields, n_nodes)`. Their mean is removed; give it to the prior.
    shrinkage
        s, from 0 to 1.
    target
        An isotropic model whose correlation is T. By default different nodes are uncorrelated.
    localisation
        An isotropic model whose correlation is L, or a reach in degrees for a `Wendland` model.

    Attributes
    ----------
    anomalies
        The centred fields as columns, scaled so that their product is the sample covariance.
    """

    anomalies: Float[Array, "nodes fields"]
    target: Covariance | None
    localisation: Covariance | None
    shrinkage: Float[Array, ""] = parameter(0, 1)

    def __init__(
        self,
        training: ArrayLike,
        shrinkage: ArrayLike = 0.1,
        *,
        target: Covariance | None = None,
        localisation: Covariance | ArrayLike | None = None,
    ) -> None:
        fields = as_floats("training", training, 2)
        if len(fields) < 2:
            raise InputError(f"A covariance needs two or more fields, but there is {len(fields)}.")
        spread, remedy = jnp.ptp(fields, axis=0), "Leave out nodes where all fields agree."
        require("The range of training at each node", spread, lambda s: s > 0, "positive", remedy)
        self.anomalies = (fields - fields.mean(axis=0)).T / (len(fields) - 1) ** 0.5
        self.shrinkage = as_floats("shrinkage", shrinkage, 0)
        require("shrinkage", self.shrinkage, lambda s: (s >= 0) & (s <= 1), "between 0 and 1")
        if localisation is not None and not isinstance(localisation, Covariance):
            localisation = Wendland(1.0, localisation)
        for name, model in (("target", target), ("localisation", localisation)):
            if model is not None and not (isinstance(model, Covariance) and model.isotropic):
                raise InputError(f"{name} must be an isotropic model, such as Matern(1.0, 20.0).")
        self.target, self.localisation = target, localisation

    def pair(self, a: Sites, b: Sites) -> Array:
        # Broadcast axes make this a matrix product, so nothing is stored per pair and field.
        sample = jnp.einsum("...k,...k->...", self.anomalies[a.node], self.anomalies[b.node])
        if self.localisation is not None:
            sample *= _correlation(self.localisation, a, b)
        target = a.node == b.node if self.target is None else _correlation(self.target, a, b)
        first, second = (jnp.linalg.norm(self.anomalies[s.node], axis=-1) for s in (a, b))
        return (1 - self.shrinkage) * sample + self.shrinkage * first * second * target

    @property
    def nodes_only(self) -> bool:
        return True

    def check_grid(self, grid: Grid) -> None:
        if len(self.anomalies) != grid.size:
            raise InputError(
                f"The training fields have {len(self.anomalies)} nodes, but the grid has "
                f"{grid.size}. Give fields of shape (n_fields, n_nodes) on this grid."
            )


def _correlation(model: Covariance, a: Sites, b: Sites) -> Array:
    return model.pair(a, b) / model(0.0)
