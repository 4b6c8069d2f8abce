"""What every engine offers. Below, S is the covariance of all data and B holds their columns."""

import abc
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jsdssim._checks.arrays import is_concrete
from jsdssim.engines.problem import KrigingProblem
from jsdssim.errors import InputError, NotPositiveDefiniteError, UnsupportedError
from jsdssim.geometry import Sites
from jsdssim.operators import NonLinear, Operator
from jsdssim.transforms.table import Table

Job = Literal["condition", "evidence", "held_out"]
Status = dict[str, Array]
"""What an iterative method reports of each realization; `"converged"` is among it."""


class Evidence(NamedTuple):
    """Bᵀ S⁻¹ B and log det S."""

    gram: Float[Array, "c c"]
    log_determinant: Float[Array, ""]


class Kriged(NamedTuple):
    """Each column kriged at some sites, and the variance of simple kriging there."""

    fields: Float[Array, "n c"]
    variance: Float[Array, " n"]


class Means(NamedTuple):
    """Bᵀ S⁻¹ B, and each column kriged at the nodes and at the point data, where asked for."""

    gram: Float[Array, "c c"]
    at_nodes: Float[Array, "n c"] | None
    at_points: Float[Array, "d c"] | None


class HeldOut(NamedTuple):
    """What simple kriging from the other blocks misses of each column, and its variance.

    Without a block, Bᵀ S⁻¹ B is the sum of the outer products `left[i] right[i]ᵀ` over that block
    less than `gram`.
    """

    missed: Float[Array, "d c"]
    variance: Float[Array, " d"]
    gram: Float[Array, "c c"]
    left: Float[Array, "d c"]
    right: Float[Array, "d c"]


class Steps(NamedTuple):
    """Along a path: each step's node, the kriging mean of given fields, and its variance."""

    nodes: Int[Array, " n"]
    means: Float[Array, "n k"]
    variances: Float[Array, " n"]


class Solution(eqx.Module):
    """Simple kriging of every column, and a way to draw what the data leave open.

    Attributes
    ----------
    gram
        Bᵀ S⁻¹ B.
    fields
        Each column kriged at the nodes.
    """

    problem: KrigingProblem
    gram: Float[Array, "c c"]
    fields: Float[Array, "n c"]

    has_path: ClassVar[bool] = True
    """Whether draws visit the nodes one by one, so that a path makes a difference."""

    is_exact: ClassVar[bool] = False
    """Whether Gaussian draws have the same distribution on every path."""

    @abc.abstractmethod
    def variance(self) -> Float[Array, " n"]:
        """The variance of simple kriging at the nodes. It is asked for once, and only if needed."""

    @abc.abstractmethod
    def covariance(self) -> Float[Array, "n n"]:
        """The covariance among the nodes, or `NoCovarianceError`."""

    @abc.abstractmethod
    def at(self, sites: Sites) -> Kriged:
        """Simple kriging at any sites."""

    def fields_at(self, sites: Sites) -> Float[Array, "n c"]:
        """The same without the variance."""
        return self.at(sites).fields

    def route(self, paths: Int[Array, "... n"]) -> Any:
        """All that `plan` needs to know of each path. This may run on the host."""
        return paths

    def random_route(self, paths: Int[Array, "... n"]) -> Any:
        """`route` for paths that are known to be random."""
        return self.route(paths)

    def in_float32(self, plan: Any) -> Any:
        """The plan for draws in float32, or the same if they need float64."""
        return plan

    @property
    def path_cost(self) -> float:
        """Roughly how many fields can be drawn in the time that a new path takes."""
        return 0.0

    @abc.abstractmethod
    def plan(self, route: Any) -> Any:
        """All that the draws on one path share."""

    @abc.abstractmethod
    def draw(
        self, plan: Any, keys: Key[Array, " r"], centres: Float[Array, "n #r"], table: Table | None
    ) -> tuple[Float[Array, "n r"], Status]:
        """For each key, a field's departure from its centre, which picks the table's entries."""

    @abc.abstractmethod
    def steps(self, plan: Any, departures: Float[Array, "n k"]) -> Steps:
        """The kriging moments that a walk meets on its way to these departures."""

    @property
    @abc.abstractmethod
    def floats_per_plan(self) -> int:
        """Roughly how many numbers one path keeps in memory."""

    @property
    def floats_per_realization(self) -> int:
        """Roughly how many numbers one realization keeps in memory while it is drawn."""
        return 5 * len(self.fields)

    def require_sound(self) -> None:
        """Raise if the solve failed. This runs on the host, and only on known values."""
        if not np.isfinite(self.fields).all() or not np.isfinite(self.gram).all():
            raise self.failure()

    def contradiction(self, mix: np.ndarray) -> tuple[int, ...]:
        """The rows of exact data that no field fits, if any, for the data `B @ mix`."""
        return ()

    def check(self, count: int, draws: bool) -> "Check | None":
        """A better answer at about `count` nodes to measure this one by; None if it is exact."""
        return None

    @property
    def checks_itself(self) -> bool:
        """Whether `check` is needed and cheap enough, so that `condition` should always run it."""
        return False

    @property
    def checks_draws(self) -> bool:
        """Whether draws may be far off where the moments are not, so that `simulate` must check."""
        return False

    def failure(self) -> InputError:
        """The error that explains a result that is not finite."""
        return unsolved(self.problem.jitter)


class Check(NamedTuple):
    """At a sample of nodes: a reference, this engine's answer, and the variance of its draws.

    The last is None if it was not asked for, or is that of `own`.
    """

    nodes: np.ndarray
    reference: Kriged
    own: Kriged
    drawn_variance: Float[Array, " n"] | None


class Engine(eqx.Module):
    """The settings of one way to do the linear algebra of kriging.

    Attributes
    ----------
    name
        What configs and reports call it.
    """

    name: ClassVar[str]
    _uses_rows: ClassVar[bool] = True

    @abc.abstractmethod
    def _condition(self, problem: KrigingProblem) -> Solution: ...

    @abc.abstractmethod
    def _evidence(self, problem: KrigingProblem) -> Evidence: ...

    @abc.abstractmethod
    def _held_out(self, problem: KrigingProblem, block: np.ndarray) -> HeldOut:
        """Predict each row from the rows with other numbers in `block`."""

    @abc.abstractmethod
    def _needs(self, problem: KrigingProblem, job: Job) -> tuple[int, str]:
        """Roughly the most numbers that a job keeps in memory, and the remedy for too many."""

    def _means(self, problem: KrigingProblem, at_nodes: bool, at_points: bool) -> Means:
        """As little of `_condition` as one step of an iteration needs."""
        solution = self._condition(problem)
        if is_concrete(solution, jnp.zeros(())):
            solution.require_sound()
        sites = problem.points.sites if at_points and problem.points is not None else None
        there = None if sites is None else solution.fields_at(sites)
        return Means(solution.gram, solution.fields if at_nodes else None, there)

    def _check_table(self, table: Table | None) -> None:
        """Raise if realizations cannot be drawn from this table."""

    def _predict(self, operator: Operator, fields: Float[Array, "k n"]) -> Float[Array, "k d"]:
        """The data that fields give."""
        return operator(fields)

    def _data_of(self, operator: Operator | NonLinear, fields: Any) -> Float[Array, "k d"]:
        """`_predict` for any operator."""
        if isinstance(operator, NonLinear):
            return operator._of_parts([self._predict(part, fields) for part in operator.parts])
        return self._predict(operator, fields)

    @property
    def _better(self) -> str:
        """What to do if this engine's answer is far from exact kriging."""
        return "Use the exact engine."


class NoCovarianceError(UnsupportedError, AttributeError):
    """Also an AttributeError, so that `hasattr` answers."""


def unsolved(jitter: float) -> InputError:
    return NotPositiveDefiniteError(
        "A kriging system could not be solved: the covariance is not positive definite, or too "
        "smooth for sites this close, or the prior is not finite. Use a model that is valid on the "
        f"sphere; if it is, add a nugget, or raise jitter= (now {jitter:g}) in condition."
    )


def step_uniforms(
    keys: Key[Array, " r"], n_steps: int, dtype: Any = np.float64
) -> Float[Array, "n_steps r"]:
    """Each realization's uniform number, strictly between 0 and 1, for each step of its path.

    In float32 they are the same numbers, rounded.
    """
    each = jax.vmap(lambda key: jax.random.uniform(key, (n_steps,), minval=2.0**-54), out_axes=1)
    return jnp.minimum(each(keys).astype(dtype), 1 - np.finfo(dtype).epsneg)
