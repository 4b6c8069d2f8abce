"""The `fit` function: its checks, and its verdict on where the descent ended."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, PyTree

from jsdssim._checks.arrays import as_count, as_positive
from jsdssim.errors import InputError, JsdssimWarning
from jsdssim.fitting.curvature import MOST_PARAMETERS, standard_errors
from jsdssim.fitting.descent import Descent, Status
from jsdssim.fitting.problem import Loss, Point, Problem
from jsdssim.fitting.result import Estimate, Fit, Model

if TYPE_CHECKING:
    import optax

_VERDICTS = {
    "converged": "Converged after {steps}.",
    "max_steps": "Stopped at the limit of {steps}. Raise max_steps, or go on from this model.",
    "stalled": (
        "Stalled after {steps}: the gradient is not zero, but no step lowers the loss. The loss "
        "may be rough here, or lost in rounding. This is the best model so far."
    ),
    "not_finite": (
        "Stopped after {steps}, because the loss or its gradient became NaN or infinite. This is "
        "the best model so far. Bound the parameters, or take smaller steps."
    ),
}


def fit(
    loss: Callable[[Model], ArrayLike],
    model: Model,
    free: Callable[[Model], PyTree] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    max_steps: int = 300,
    tolerance: float | None = None,
    likelihood: bool | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Fit[Model]:
    """Minimise `loss(model)` by gradient. Each parameter stays within its valid range.

    Parameters
    ----------
    loss
        A JAX function from a model to one number, such as one of `jsdssim.objectives`.
    model
        The start: any pytree, such as a prior, a taper, `(prior, data)` or a dict of floats.
    free
        Returns the leaves or parts to vary, such as `lambda m: m.covariance.taper`. Of a part, and
        by default of the whole model, all declared parameters and plain floats vary. Grids,
        operators, data values, tables, mean fields and per-datum noise vary only if named.
    optimizer
        Any optax optimiser; L-BFGS by default. It sees bounded parameters as logarithms or logits.
    max_steps
        The most steps to take.
    tolerance
        The change of the loss that counts as none. For a log likelihood it is absolute, and by
        default 1e-4; for other losses it is relative, and by default 1e-5.
    likelihood
        Whether the loss is a negative log likelihood, and so yields standard errors. By default it
        is one if it is `-log_evidence(...)`, with or without penalties added.
    progress
        Called with the steps done and the most to do, such as `jsdssim.ProgressBar("Fitting")`.

    Warns
    -----
    JsdssimWarning
        If the fit stalls or meets a NaN that it cannot get round.
    """
    _check_arguments(loss, free, optimizer)
    max_steps = as_count("max_steps", max_steps)
    problem = Problem(loss, model, free, likelihood)
    start = problem.at(problem.start)
    _require_usable(start, problem, loss)
    likelihood = start.is_evidence if likelihood is None else likelihood
    if tolerance is None:
        tolerance = 1e-4 if likelihood else 1e-5
    tolerance = float(as_positive("tolerance", tolerance))
    descent = Descent(problem, start, likelihood, max_steps, tolerance, progress)
    status = descent.by_lbfgs() if optimizer is None else descent.by_optimizer(optimizer)
    if progress is not None:
        progress(len(descent.losses) - 1, len(descent.losses) - 1)
    result = _conclude(descent, status, likelihood)
    if status in ("stalled", "not_finite"):
        warnings.warn(result.message, JsdssimWarning, stacklevel=2)
    return result


def _check_arguments(loss: object, free: object, optimizer: object) -> None:
    if not callable(loss):
        raise InputError(
            f"loss must be a function of the model, not a {type(loss).__name__}. Call "
            "fit(loss, model), as in fit(lambda prior: -log_evidence(prior, data), prior)."
        )
    if free is not None and not callable(free):
        raise InputError(
            f"free must be a function that picks parts of the model, such as "
            f"`lambda m: m.covariance`, not {free!r}."
        )
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer must be like optax.adam(0.05), not {optimizer!r}.")


def _require_usable(start: Point, problem: Problem, loss: Loss) -> None:
    if not np.isfinite(start.loss):
        cause = "Start from other values, or evaluate loss(model) to see where it arises."
        try:
            loss(problem.build(start.x))  # With nothing traced, the input checks can speak.
        except InputError as error:
            cause = str(error)
        found = "NaN" if np.isnan(start.loss) else "infinite"
        raise InputError(f"The loss is {found} at the start. {cause}")
    if not start.is_finite:
        names = problem.names[~np.isfinite(start.gradient)]
        raise InputError(
            f"The gradient is NaN or infinite at the start, for {_listed(names)}. Look in the "
            "loss for a root, norm or logarithm of zero, or start from other values."
        )


def _conclude(descent: Descent, status: Status, likelihood: bool) -> Fit:
    problem, steps = descent.problem, len(descent.losses) - 1
    names = problem.names
    values, slopes = problem.natural(descent.best.x)
    failures = problem.failures
    vague, errors = np.zeros(names.size, dtype=bool), None
    if status == "converged" and descent.curvature is not None:
        covariance = descent.curvature.covariance
        vague = np.isinf(np.diag(covariance))
        if likelihood:
            errors = standard_errors(problem, descent.best, covariance)
            vague = np.isinf(errors)
            errors[~vague] *= slopes[~vague]

    notes = [_VERDICTS[status].format(steps=f"{steps} step{'s' * (steps != 1)}")]
    if failures and status != "not_finite":
        notes.append(f"The loss was not finite at {failures} trial points on the way.")
    if vague.any():
        subject = "data do" if likelihood else "loss does"
        notes.append(f"The {subject} not determine {_listed(names[vague])}.")
    if problem.held.size:
        notes.append(f"Held on the bound where it started: {_listed(problem.held)}.")
    if likelihood and names.size > MOST_PARAMETERS:
        notes.append(f"Standard errors are given for at most {MOST_PARAMETERS} parameters.")

    each_error = [None] * names.size if errors is None else errors.tolist()
    starts = problem.natural(problem.start)[0]
    estimates = map(Estimate, starts.tolist(), values.tolist(), each_error)
    return Fit(
        model=problem.build(descent.best.x),
        losses=np.array(descent.losses),
        status=status,
        message=" ".join(notes),
        standard_errors=None if errors is None else problem.arrange(errors),
        undetermined=tuple(names[vague]),
        parameters=dict(zip(names, estimates, strict=True)),
        evaluations=problem.evaluations,
    )


def _listed(names: np.ndarray, most: int = 6) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
