"""The kriging mean and variance that few point data give, by one matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim._checks.arrays import constant
from jsdssim._runtime.compiling import quick_jit
from jsdssim._runtime.parts import CACHED_FLOATS, can_feed, in_parts
from jsdssim.covariance import Covariance
from jsdssim.engines import dense
from jsdssim.engines.neighbourhood.point_kriging import PointKriging
from jsdssim.engines.problem import KrigingProblem
from jsdssim.geometry import Sites
from jsdssim.geometry.sites import take_sites

_MANY_PAIRS, _DATA_STEP = 2**24, 256


class FewPoints(PointKriging):
    """So few data that their covariance matrix costs no more than their neighbourhoods."""

    factored: dense.Factored | None

    @classmethod
    def of(cls, problem: KrigingProblem) -> tuple["FewPoints", Array]:
        """The kriging, and its fields at the nodes."""
        if not _is_worth_feeding(problem, problem.nodes):
            return _solve_few(problem)
        assert problem.points is not None
        kriging = _factor_few(problem._of_data_alone())
        fields, fixed = kriging._fed(problem, problem.nodes), problem._fixed_nodes()
        fields[fixed[fixed < len(fields)]] = np.asarray(problem.points.columns)[fixed < len(fields)]
        return kriging, jax.device_put(fields)

    def fields(self, problem: KrigingProblem, sites: Sites) -> Float[Array, "n c"]:
        if _is_worth_feeding(problem, sites):
            return jax.device_put(self._fed(problem, sites))
        return _fields_of_few(self, problem, sites)

    def _fed(self, problem: KrigingProblem, sites: Sites) -> np.ndarray:
        """The fields, on all cores. Data of no weight fill the others up to a common number."""
        assert self.factored is not None and problem.points is not None
        count, more = problem.n_points, -problem.n_points % _DATA_STEP
        data = take_sites(problem.points.sites, np.pad(np.arange(count), (0, more)))
        weights = constant(np.pad(np.asarray(self.factored.weights), ((0, more), (0, 0))))
        given, targets = (problem.covariance.prepared(), data, weights), jax.device_get(sites)
        chunk = max(CACHED_FLOATS // (count + more), 1)
        return in_parts(_weighted, given, targets.__getitem__, sites.size, chunk)

    def variance(self, problem: KrigingProblem, sites: Sites) -> Float[Array, " n"]:
        return dense.kriged(problem, self.factored, sites).variance

    def contradiction(
        self, problem: KrigingProblem, mix: np.ndarray, thrown: float
    ) -> tuple[int, ...]:
        if self.factored is None:
            return ()
        return self.factored.contradiction(mix, thrown, problem.jitter)


def _is_worth_feeding(problem: KrigingProblem, sites: Sites) -> bool:
    return problem.n_points * sites.size > _MANY_PAIRS and can_feed(problem, sites)


def _weighted(given: tuple[Covariance, Sites, Array], sites: Sites) -> Array:
    model, data, weights = given
    return model.pair(sites[:, None], data[None, :]) @ weights


@quick_jit
def _factor_few(problem: KrigingProblem) -> FewPoints:
    if problem.points is None:
        return FewPoints(jnp.zeros((problem.n_columns,) * 2), None)
    factored = dense.Factored(dense.assemble(problem, None))
    return FewPoints(factored.whitened.T @ factored.whitened, factored)


@quick_jit
def _solve_few(problem: KrigingProblem) -> tuple[FewPoints, Array]:
    kriging = _factor_few(problem._of_data_alone())
    fields = _fields_of_few(kriging, problem, problem.nodes)
    if problem.points is not None:
        fields = fields.at[problem._fixed_nodes()].set(problem.points.columns, mode="drop")
    return kriging, fields


@quick_jit
def _fields_of_few(kriging: FewPoints, problem: KrigingProblem, sites: Sites) -> Array:
    if kriging.factored is None:
        return jnp.zeros((sites.size, problem.n_columns))
    return kriging.factored.fields(problem, sites)
