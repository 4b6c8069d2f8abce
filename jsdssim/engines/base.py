"""What every engine offers. Below, S is the covariance of all data and B holds their columns."""

import abc
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Key

from jsdssim._checks.arrays import is_eager
from jsdssim.covariance import Covariance
from jsdssim.engines.diagnosis import Diagnosis
from jsdssim.engines.linalg import inverse_factor
from jsdssim.engines.problem import Kriged, KrigingProblem
from jsdssim.engines.sampler import PathSampler
from jsdssim.engines.warped import DenseFitter, Fitter, WarpedData
from jsdssim.errors import UnsupportedError
from jsdssim.geometry import Sites
from jsdssim.operators import NonLinear, Operator

Job = Literal["condition", "evidence", "held_out"]


class Task(NamedTuple):
    """What an engine is wanted for.

    Attributes
    ----------
    has_table
        Whether realizations come from a lookup table, which takes a `PathSampler`.
    on_nodes
        Whether integral data must be what their operators make of the values at the nodes.
    """

    job: Job
    has_table: bool = False
    on_nodes: bool = False


class Evidence(NamedTuple):
    """Bᵀ S⁻¹ B and log det S, where S is the data's covariance and B holds their columns."""

    gram: Float[Array, "c c"]
    log_determinant: Float[Array, ""]


class Course(eqx.Module):
    """The kriged field at each datum's own time, as coefficients of some functions."""

    @abc.abstractmethod
    def at_data(self, mix: Float[Array, " c"]) -> tuple[Float[Array, "d r"], Float[Array, " d"]]:
        """For the data `B @ mix`: the coefficients, and what dating errors add to each datum."""

    @abc.abstractmethod
    def rows(self, operator: Operator) -> Float[Array, "n r"]:
        """What an operator makes of each function."""


class Means(NamedTuple):
    """Bᵀ S⁻¹ B, and each column kriged at the nodes and at the point data, where asked for.

    An engine that `takes_times` gives the `course` in place of the nodes.
    """

    gram: Float[Array, "c c"]
    at_nodes: Float[Array, "n c"] | None
    at_points: Float[Array, "d c"] | None
    course: Course | None = None


class Draws(NamedTuple):
    """Fields of mean zero, one to a row.

    An iterative method adds a `status` with an entry for each, `"converged"` among it.
    """

    fields: Float[Array, "r n"]
    status: dict[str, Array] | None = None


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

    @classmethod
    def from_precision(cls, precision: Array, columns: Array, block: ArrayLike) -> "HeldOut":
        """From Q = S⁻¹: block K is missed by Q_KK⁻¹ (Q B)_K, with the covariance Q_KK⁻¹."""
        block, pull = jnp.asarray(block), precision @ columns
        spread = inverse_factor(jnp.where(block[:, None] == block, precision, 0))
        missed = spread.T @ (spread @ pull)
        return cls(missed, jnp.sum(spread**2, axis=0), columns.T @ pull, missed, pull)


class Solution(eqx.Module):
    """Simple kriging of every column of a `KrigingProblem`, and draws of what it leaves open.

    A subclass defines `variance`, `at`, and either `draw` or `path_sampler`. A solve that failed
    gives NaN.

    Attributes
    ----------
    gram
        Bᵀ S⁻¹ B, where S is the data's covariance and B holds their columns.
    fields
        Each column kriged at the nodes.
    """

    gram: Float[Array, "c c"]
    fields: Float[Array, "n c"]

    @abc.abstractmethod
    def variance(self) -> Float[Array, " n"]:
        """The variance of simple kriging at the nodes. It is asked for once, and only if needed."""

    @abc.abstractmethod
    def at(self, sites: Sites) -> Kriged:
        """Simple kriging at any sites."""

    def draw(self, keys: Key[Array, " r"]) -> Draws:
        """For each key, a Gaussian field with the posterior's covariance."""
        raise UnsupportedError(f"{type(self).__name__} defines neither draw nor path_sampler.")

    def path_sampler(self) -> PathSampler | None:
        """What draws the nodes one by one, in place of `draw`. Lookup tables need it."""
        return None

    def covariance(self) -> Float[Array, "n n"]:
        """The covariance among the nodes."""
        raise NoCovarianceError(
            "This engine forms no covariance matrix. Use the exact engine, or estimate the entries "
            "that you need from an ensemble."
        )

    def fitter(self, data: WarpedData) -> Fitter:
        """What fits draws to integral data on a function of this field; by `covariance`."""
        return DenseFitter.of_matrix(data, self.covariance(), self.variance())

    def diagnosis(self) -> Diagnosis:
        """What the solution can say of its own errors; by default, that it is exact."""
        return Diagnosis()

    @property
    def floats_per_draw(self) -> int:
        """Roughly how many numbers one realization keeps in memory while it is drawn."""
        return 5 * len(self.fields)


class Engine(eqx.Module):
    """The settings of one way to do the linear algebra of kriging. A subclass defines `solve`.

    `evidence` and `held_out` add the marginal likelihood and cross-validation. All other methods
    have defaults that are right, and serve speed or memory.

    Attributes
    ----------
    name
        What configs and reports call it.
    is_traceable
        Whether operators may be traced, so that non-linear data can be iterated under `jit`.
    takes_times
        Whether an operator's data may lie at any time. Any engine takes point data at any time, and
        an operator's data at the prior's epochs.
    """

    name: ClassVar[str] = "user's"
    is_traceable: ClassVar[bool] = True
    takes_times: ClassVar[bool] = False

    @abc.abstractmethod
    def solve(self, problem: KrigingProblem) -> Solution:
        """Krige every column."""

    def evidence(self, problem: KrigingProblem) -> Evidence:
        """The parts of the marginal likelihood."""
        raise UnsupportedError(f"The {self.name} engine gives no evidence. Use another engine.")

    def held_out(self, problem: KrigingProblem, block: np.ndarray) -> HeldOut:
        """Predict each row from the rows with other numbers in `block`."""
        raise UnsupportedError(
            f"The {self.name} engine does not cross-validate. Condition on a part of the data "
            "(Observations.take, or hold_out in a config), and test on the rest with "
            "diagnostics.residuals."
        )

    def means(self, problem: KrigingProblem, at_nodes: bool, at_points: bool) -> Means:
        """As little of `solve` as one step of an iteration needs."""
        solution, points = self.solve(problem), problem.points
        require_finite(solution, problem.jitter)
        there = self._fields_at(solution, points.sites) if at_points and points else None
        return Means(solution.gram, solution.fields if at_nodes else None, there)

    def predict(self, operator: Operator, fields: ArrayLike) -> Float[Array, "... n_data"]:
        """The data that `fields` give, in this engine's model of them."""
        return operator(fields)

    @property
    def uses_quadrature(self) -> bool:
        """Whether integral data are sums over the nodes, so that the grid must resolve them."""
        return True

    def floats_needed(self, problem: KrigingProblem, job: Job) -> tuple[int, str]:
        """Roughly the most numbers that a job keeps in memory, and the remedy for too many."""
        return 0, ""

    def chosen_for(self, problem: KrigingProblem, task: Task) -> "Engine":
        """The engine to use: this one, or a better one. It may also refuse, before any work."""
        return self

    def after(self, taken: "Engine") -> "Engine | None":
        """The engine to ask next, if the one that this one chose is measured to be too far off."""
        return None

    def affordable(self, derived: Covariance, given: Covariance) -> Covariance:
        """A covariance that was derived from the user's, in a form that costs no more than it."""
        return derived

    def _fields_at(self, solution: Any, sites: Sites) -> Float[Array, "n c"]:
        return solution.at(sites).fields

    def _data_of(self, operator: Operator | NonLinear, fields: Any) -> Float[Array, "k d"]:
        """`predict` for any operator."""
        if isinstance(operator, NonLinear):
            return operator._of_parts([self.predict(part, fields) for part in operator.parts])
        return self.predict(operator, fields)


class NoCovarianceError(UnsupportedError, AttributeError):
    """Also an AttributeError, so that `hasattr` answers."""


def require_finite(solution: Solution, jitter: float) -> None:
    """Raise if the solve is known to have failed."""
    found = solution.fields, solution.gram
    if is_eager(solution) and not all(np.isfinite(x).all() for x in found):
        raise solution.diagnosis().failure(jitter)


def no_table(engine: Engine) -> UnsupportedError:
    return UnsupportedError(
        f"The {engine.name} engine does not visit nodes one by one, so it cannot draw from a "
        'lookup table. For the histogram use a CopulaPrior (method = "copula" in a config); for '
        'Gaussian fields, prior.without_table() (method = "gaussian").'
    )
