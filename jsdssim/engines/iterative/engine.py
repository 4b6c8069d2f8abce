"""The iterative engine's settings and jobs."""

from numbers import Real
from typing import ClassVar, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_count, as_fields, is_concrete
from jsdssim.covariance import Covariance, Spectral
from jsdssim.engines import functionals
from jsdssim.engines.base import Engine, Evidence, Job, Solution, Task, no_table
from jsdssim.engines.iterative import accuracy
from jsdssim.engines.iterative.assembly import Preconditioning, Settings, assemble
from jsdssim.engines.iterative.fields import Places
from jsdssim.engines.iterative.prediction import predict
from jsdssim.engines.iterative.solution import (
    IterativeSolution,
    fields_at,
    not_converged,
    solve_columns,
)
from jsdssim.engines.iterative.system import System
from jsdssim.engines.problem import KrigingProblem
from jsdssim.engines.spectra import cross_spectrum, last_degrees
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Sites
from jsdssim.operators import Operator, as_operator

_NEGLIGIBLE, _SMALL = 1e-12, 1e-4


class Iterative(Engine):
    """Solve for the harmonic coefficients of a spectral prior, with no matrix of the data.

    It takes magnetic, gravity and point data with noise, by the million, and draws Gaussian fields.

    Parameters
    ----------
    tolerance
        The error that is allowed, in posterior standard deviations. It sets when conjugate
        gradients stop, and how finely the data are modelled.
    max_steps
        The most steps of conjugate gradients. A solve that needs more is an error.
    preconditioner
        `"by_order"` has one block per harmonic order, and suits data that go round the globe.
        `"whole"` is the system itself, and suits any data if there are few coefficients. It also
        makes the variance and the evidence exact. `"auto"` chooses.
    variance_draws
        How many draws the variance is estimated from.
    probes
        How many random vectors the evidence is estimated from.
    signal_to_noise
        The ratio to prepare for while the covariance or the noise is traced, as in `fit`. A lower
        one is faster. If it is much too low, the results are NaN.
    """

    name: ClassVar[str] = "iterative"
    is_traceable: ClassVar[bool] = False

    tolerance: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    preconditioner: Preconditioning = eqx.field(static=True)
    variance_draws: int = eqx.field(static=True)
    probes: int = eqx.field(static=True)
    signal_to_noise: float = eqx.field(static=True)

    def __init__(
        self,
        tolerance: float = 0.01,
        *,
        max_steps: int = 2000,
        preconditioner: Preconditioning = "auto",
        variance_draws: int = 32,
        probes: int = 8,
        signal_to_noise: float = 1e4,
    ) -> None:
        self.tolerance = _as_setting("tolerance", tolerance)
        if not 1e-8 <= self.tolerance <= 1:
            raise InputError(
                f"tolerance must lie between 1e-8 and 1 standard deviation, but is {tolerance}."
            )
        if preconditioner not in get_args(Preconditioning):
            raise InputError(
                f"preconditioner must be one of {get_args(Preconditioning)}, "
                f"not {preconditioner!r}."
            )
        self.max_steps = as_count("max_steps", max_steps)
        self.preconditioner = preconditioner
        self.variance_draws = as_count("variance_draws", variance_draws, least=8)
        self.probes = as_count("probes", probes)
        self.signal_to_noise = _as_setting("signal_to_noise", signal_to_noise)

    def predict(self, operator: Operator, fields: ArrayLike) -> Float[Array, "... n_data"]:
        """The data that `fields` give, as `operator(fields)` but by way of their harmonics.

        For magnetic and gravity data this is far quicker, and has no aliasing at any altitude if
        the grid resolves the fields. Any other operator is applied as usual.
        """
        operator = as_operator(operator)
        fields = as_fields("fields", fields, operator.shape[1])
        if not fields.size or not operator.shape[0]:
            return jnp.zeros((*fields.shape[:-1], operator.shape[0]))
        data = predict(operator, fields.reshape(-1, fields.shape[-1]))
        return data.reshape(*fields.shape[:-1], -1)

    @property
    def _settings(self) -> Settings:
        return Settings(self.tolerance, self.max_steps, self.preconditioner, self.signal_to_noise)

    def solve(self, problem: KrigingProblem) -> Solution:
        equations = assemble(problem, self._settings)
        system, root = equations.system, equations.root
        solved = solve_columns(system, [data.columns for data in problem.sets], problem.n_columns)
        nodes = Places.of(problem.nodes, len(root) - 1, root.shape[1], problem.grid.grids)
        fields = fields_at(nodes, system.design.root, solved.white)
        own = solved.white, equations, nodes, self._settings, self.variance_draws
        return IterativeSolution(solved.gram, fields, problem, *own)

    def evidence(self, problem: KrigingProblem) -> Evidence:
        system = assemble(problem, self._settings).system
        solved = solve_columns(system, [data.columns for data in problem.sets], problem.n_columns)
        of_noise = sum(data.noise.log_determinant() for data in problem.sets)
        evidence = Evidence(solved.gram, of_noise + _log_determinant(system, self.probes))
        if is_concrete(evidence) and not all(np.isfinite(part).all() for part in evidence):
            raise not_converged(self._settings)
        return evidence

    def floats_needed(self, problem: KrigingProblem, job: Job) -> tuple[int, str]:
        floats = (80 + 4 * problem.n_columns) * problem.n_data
        return floats, "Use fewer data, or fewer trend and nuisance terms."

    @property
    def uses_quadrature(self) -> bool:
        return False

    def chosen_for(self, problem: KrigingProblem, task: Task) -> Engine:
        if task.has_table:
            raise no_table(self)
        return self

    def suits(self, problem: KrigingProblem, task: Task) -> bool:
        """Whether it can do this task."""
        if task.has_table or task.on_nodes or task.job == "held_out":
            return False
        if any(data.noise.has_exact for data in problem.sets):
            return False
        try:
            for data in problem.integral:
                functionals.of_operator(data.operator, 1)
        except UnsupportedError:
            return False
        places = problem.nodes, None if problem.points is None else problem.points.sites
        return is_concrete(places) and last_degrees(problem.covariance) is not None

    def affordable(self, derived: Covariance, given: Covariance) -> Covariance:
        """`derived` without the long, faint tail that it has past the spectrum of `given`."""
        spectra = [cross_spectrum(each)[:, 0, 0] for each in (given, derived)]
        if not is_concrete(spectra):
            return derived
        asked, found = np.asarray(spectra[0]), np.maximum(np.asarray(spectra[1]), 0)
        ends = (
            accuracy.last_degree(asked, _NEGLIGIBLE * asked.sum()),
            accuracy.last_degree(found, _SMALL),
        )
        kept = found[: max(ends) + 1]
        return Spectral(kept / kept.sum())

    def _fields_at(self, solution: IterativeSolution, sites: Sites) -> Array:
        return solution.fields_at(sites)


def _as_setting(name: str, value: object) -> float:
    # No array is made: a config builds its engine before JAX is told which devices to start.
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


@eqx.filter_jit
def _log_determinant(system: System, n_probes: int) -> Array:
    return jnp.mean(system.log_determinant(n_probes))
