"""Whether the sources of magnetic or gravity data can all lie on a regional grid."""

import numpy as np
from jaxtyping import Array

from jsdssim._checks.arrays import is_eager
from jsdssim._runtime.compiling import quick_jit
from jsdssim.engines.problem import KrigingProblem
from jsdssim.engines.quadrature import typical_variance
from jsdssim.errors import warn_caller
from jsdssim.model import Prior
from jsdssim.operators import Operator
from jsdssim.operators.potential import PotentialField

_ROWS, _FLOATS = 64, 2**22
_MANY = 0.25


def warn_if_sources_lie_outside(prior: Prior, problem: KrigingProblem) -> None:
    """Whether many data are larger than any likely field on the region could make them."""
    if not is_eager() or type(prior) is not Prior or prior.has_trend:
        return
    for data in problem.integral:
        operator = data.operator
        if not isinstance(operator, PotentialField) or operator.grid.is_global:
            continue
        count = min(data.size, _ROWS, max(_FLOATS // operator.shape[1], 1))
        some = np.linspace(0, data.size - 1, count).astype(int)
        mean = np.asarray(prior.mean_at(problem.nodes))
        largest = abs(mean) + 3 * typical_variance(problem) ** 0.5
        reach = abs(np.asarray(_rows(operator, some))) @ largest
        reach += 3 * np.asarray(data.noise.variance)[some] ** 0.5
        if np.mean(abs(np.asarray(data.columns)[some, -1]) > reach) > _MANY:
            warn_caller(
                "The data are larger than the prior's fields on this regional grid can make them. "
                "The field outside a region counts as zero. Condition on a global grid, and take "
                "the region with posterior.at; or subtract what outside sources add to the data."
            )


@quick_jit
def _rows(operator: Operator, index: Array) -> Array:
    return operator.rows(index)
