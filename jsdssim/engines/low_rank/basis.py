"""A smooth prior as a few functions with random coefficients: harmonics, or pivoted Cholesky."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jsdssim._runtime.compiling import in_chunks, quick_jit
from jsdssim.covariance import Covariance
from jsdssim.engines.problem import KrigingProblem, prior_variance
from jsdssim.engines.spectra import cross_spectrum, spectral_root
from jsdssim.geometry import Sites
from jsdssim.geometry.sites import take_sites
from jsdssim.harmonics.legendre import columns, harmonic_rows

_CHUNK_FLOATS = 2**21
_FIRST_CANDIDATES, _MOST_ROUNDS = 1000, 8


class Basis(eqx.Module):
    """The field is `colour(functions(sites))` times independent unit Gaussians."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of functions, which is the rank."""

    @abc.abstractmethod
    def functions(self, sites: Sites) -> Float[Array, "n r"]:
        """At 1-D sites."""

    def colour(self, rows: Float[Array, "k r"]) -> Float[Array, "k r"]:
        """Rows on the functions' coefficients as rows on unit Gaussians."""
        return rows

    def times(self, sites: Sites, matrix: Float[Array, "r k"]) -> Float[Array, "n k"]:
        """The fields that these unit coefficients give."""
        return in_chunks(lambda some: self.at(some) @ matrix, sites, self.sites_at_once)

    def at(self, sites: Sites) -> Float[Array, "n r"]:
        return self.colour(self.functions(sites))

    @property
    def sites_at_once(self) -> int:
        return max(_CHUNK_FLOATS // self.size, 256)


class Harmonics(Basis):
    """Each layer's harmonics up to its degree. Only `root` depends on the prior's parameters."""

    degrees: tuple[int, ...] = eqx.field(static=True)
    root: Float[Array, "degree layer layer"] | None = None

    @property
    def size(self) -> int:
        return sum(self.counts)

    @property
    def counts(self) -> list[int]:
        return [(degree + 1) ** 2 for degree in self.degrees]

    def of(self, model: Covariance) -> "Harmonics":
        return Harmonics(self.degrees, _root(model, max(self.degrees)))

    def functions(self, sites: Sites) -> Float[Array, "n r"]:
        every = harmonic_rows(sites.lat, sites.lon, max(self.degrees)).T
        own = (every[:, :n] * (sites.layer == i)[:, None] for i, n in enumerate(self.counts))
        return jnp.hstack(list(own))

    def colour(self, rows: Float[Array, "k r"]) -> Float[Array, "k r"]:
        assert self.root is not None
        root, counts = self.root[columns(max(self.degrees))[1]], self.counts
        layers = jnp.split(rows, np.cumsum(counts)[:-1], axis=1)

        def share(i: int, j: int) -> Array:
            both = min(counts[i], counts[j])
            return jnp.pad(layers[i][:, :both] * root[:both, i, j], ((0, 0), (0, counts[j] - both)))

        each = range(len(counts))
        return jnp.hstack([sum((share(i, j) for i in each[j + 1 :]), share(j, j)) for j in each])


@quick_jit
def _root(model: Covariance, max_degree: int) -> Array:
    return spectral_root(cross_spectrum(model, max_degree))


class Pivots(Basis):
    """The covariances with a few sites, decorrelated by the Cholesky `factor` among those."""

    sites: Sites
    model: Covariance | None = None
    factor: Float[Array, "r r"] | None = None

    @property
    def size(self) -> int:
        return self.sites.size

    def of(self, model: Covariance) -> "Pivots":
        return _factored(self.sites, model)

    def functions(self, sites: Sites) -> Float[Array, "n r"]:
        assert self.model is not None and self.factor is not None
        towards = self.model.pair(self.sites[:, None], sites[None, :])
        return solve_triangular(self.factor, towards, lower=True).T


@quick_jit
def _factored(sites: Sites, model: Covariance) -> Pivots:
    model = model.prepared()
    matrix = model.pair(sites[:, None], sites[None, :])
    return Pivots(sites, model, jnp.linalg.cholesky(matrix + 1e-15 * jnp.diag(jnp.diag(matrix))))


def find_pivots(problem: KrigingProblem, allowed: float, most: int) -> Pivots | None:
    """At most `most` sites that leave no more than `allowed` of any node's or datum's variance.

    They are picked among a sample, which grows by the sites that they serve worst.
    """
    sites = problem.nodes
    if problem.points is not None:
        sites = Sites.join(sites, problem.points.sites)
    order = np.random.default_rng(0).permutation(sites.size)
    sample = order[:_FIRST_CANDIDATES]
    for _ in range(_MOST_ROUNDS):
        matrix = np.asarray(problem.covariance.matrix(take_sites(sites, sample)))
        scale = np.sqrt(np.diag(matrix)).clip(np.finfo(float).tiny ** 0.5)
        matrix = matrix / scale / scale[:, None]
        _, pivots, rank, _ = scipy.linalg.lapack.dpstrf(matrix, tol=allowed / 4, lower=True)
        if rank > most:
            return None
        chosen = sample[pivots[:rank] - 1]
        found = Pivots(take_sites(sites, chosen))
        if rank > 0.9 * sample.size and sample.size < sites.size:
            sample = order[: 2 * sample.size]
            continue
        left = np.asarray(_share_left(found.of(problem.covariance), sites))
        if left.max() <= allowed:
            return found
        # The worst lie side by side, so take them at random among all that are ill served.
        ill = order[left[order] > allowed / 2]
        sample = np.unique(np.r_[chosen, left.argmax(), ill[: max(rank, _FIRST_CANDIDATES)]])
    return None


@quick_jit
def _share_left(basis: Pivots, sites: Sites) -> Array:
    def left(some: Sites) -> Array:
        assert basis.model is not None
        whole = prior_variance(basis.model, some)
        return jnp.where(whole > 0, 1 - jnp.sum(basis.at(some) ** 2, axis=1) / whole, 0.0)

    return in_chunks(left, sites, basis.sites_at_once)
