"""Weighted least squares between a covariance model and an empirical variogram."""

import warnings
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, PyTree
from scipy.optimize import least_squares

from jsdssim._checks.arrays import as_non_negative, constant
from jsdssim._checks.parameters import FreeParameters
from jsdssim.covariance import Covariance
from jsdssim.errors import ConvergenceError, InputError, JsdssimWarning

Model = TypeVar("Model", bound=Covariance)
Weights = Literal["cressie", "count", "equal"]


class Misfit(eqx.Module):
    """The weighted mean squared misfit of a model's variogram, as a JAX function of the model.

    Parameters
    ----------
    empirical
        A result of `empirical`; that of an ensemble is averaged. Bins that are empty, or hold only
        pairs at one point, are left out.
    weights
        "cressie" weights a bin by its pair count over the model's squared semivariance, which
        favours short lags; "count" by its pair count; "equal" weights all alike. The last two
        measure misfit against the mean semivariance, so that none has a unit.

    Attributes
    ----------
    lag, semivariance, share
        Those of the bins that count. The shares of the weight sum to 1.
    relative
        Whether each bin's misfit is measured against the model's semivariance there.
    """

    lag: Float[Array, " bins"]
    semivariance: Float[Array, " bins"]
    share: Float[Array, " bins"]
    relative: bool = eqx.field(static=True)

    def __init__(self, empirical: xr.Dataset, weights: Weights = "cressie") -> None:
        if not isinstance(weights, str) or weights not in ("cressie", "count", "equal"):
            raise InputError(f'weights must be "cressie", "count" or "equal", not {weights!r}.')
        names = empirical.variables if isinstance(empirical, xr.Dataset) else ()
        if any(name not in names for name in ("lag", "semivariance", "count")):
            raise InputError(
                "The empirical variogram must be a Dataset with lag, semivariance and count, as "
                f"variogram.empirical returns, not this {type(empirical).__name__}."
            )
        if "azimuth" in empirical.dims:
            raise InputError(
                "This variogram has several directions. Fit each, as with .sel(azimuth=90), or "
                "fit a covariance.Anisotropic to the data with js.fit."
            )
        if "mean_lag" in empirical.coords:
            empirical = empirical.assign_coords(lag=empirical["mean_lag"].values)
        used = empirical.isel(lag=(empirical["count"].values > 0) & (empirical.lag.values > 1e-9))
        if used.lag.size == 0:
            raise InputError("Every bin of the variogram is empty. Give a larger cutoff.")
        values = used["semivariance"].transpose(..., "lag").values.reshape(-1, used.lag.size)
        if not values.any():
            raise InputError("The variogram is zero at every lag: the values are all equal.")
        share = np.ones(used.lag.size) if weights == "equal" else used["count"].values
        self.lag = as_non_negative("lag", used.lag.values, 1)
        self.semivariance = as_non_negative("semivariance", values.mean(axis=0), 1)
        self.share = constant(share / share.sum())
        self.relative = weights == "cressie"

    def residuals(self, model: Covariance) -> Float[Array, " bins"]:
        """The terms whose squares add up to the misfit."""
        curve = model.variogram(self.lag)
        typical = self.semivariance.mean()
        # A very smooth model can round to zero at the shortest lag.
        unit = jnp.maximum(curve, 1e-14 * typical) if self.relative else typical
        return jnp.sqrt(self.share) * (self.semivariance - curve) / unit

    def __call__(self, model: Covariance) -> Float[Array, ""]:
        return jnp.sum(self.residuals(model) ** 2)


def fit(
    model: Model,
    empirical: xr.Dataset,
    *,
    weights: Weights = "cressie",
    free: Callable[[Model], PyTree] | None = None,
) -> Model:
    """Fit an isotropic model to an empirical variogram by weighted least squares.

    Parameters
    ----------
    model
        The starting point, such as `Exponential(1, 20) + Nugget(0.1)`. Its variances may be in the
        wrong units altogether; its scales should lie among the lags.
    empirical, weights
        As for `Misfit`.
    free
        Picks the fields or parts to vary, such as `lambda m: m.scale`; by default all parameters.

    Returns
    -------
    Covariance
        A model of the same structure, with every parameter in its valid range.
    """
    if not isinstance(model, Covariance):
        raise InputError(
            "The first argument must be a covariance model to start from, such as "
            f"covariance.Exponential(1.0, 20.0), not this {type(model).__name__}."
        )
    misfit = Misfit(empirical, weights)
    parameters = FreeParameters(model, free)
    names = np.array(parameters.names)
    if names.size > misfit.lag.size:
        raise InputError(
            f"{names.size} free parameters cannot be fitted to {misfit.lag.size} bins that hold "
            "pairs. Use more bins, or choose fewer parameters with `free`."
        )
    if stuck := [name for name in parameters.held if not name.endswith("]")]:
        _warn(f"{', '.join(stuck)} starts on a bound and stays there. Start it inside its range.")

    def solve(misfit: Misfit, start: np.ndarray) -> Any:
        return least_squares(
            lambda x: np.array(_linearise(x, parameters, misfit)[1]),
            start,
            lambda x: np.array(_linearise(x, parameters, misfit)[0]),
            ftol=1e-12,
            xtol=1e-12,
            gtol=1e-12,
            max_nfev=1000,
        )

    result = solve(misfit, _rescaled_start(parameters, misfit))
    if result.status <= 0:
        _warn("The variogram fit stopped before it converged. Try a simpler model or fewer bins.")
    if not np.isfinite(np.asarray(parameters.natural(result.x))).all():
        raise ConvergenceError("A parameter ran off to infinity. Try another model or start.")
    if vague := _undetermined(result.jac, result.x - np.asarray(parameters.start), names):
        _warn(
            f"The variogram does not determine {', '.join(vague)}. Start the scales among the "
            "lags, use bins that show both the rise and the sill, or fix some with `free`."
        )
    return parameters.build(result.x)


def _warn(message: str) -> None:
    warnings.warn(message, JsdssimWarning, stacklevel=3)


@eqx.filter_jit
def _linearise(x: Any, parameters: FreeParameters, misfit: Misfit) -> tuple[Array, ...]:
    """The Jacobian of the residuals, the residuals, and the same two of the model's curve."""

    def both(x: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        model = parameters.build(x)
        outputs = misfit.residuals(model), model.variogram(misfit.lag)
        return outputs, outputs

    slopes, values = jax.jacfwd(both, has_aux=True)(x)
    return slopes[0], values[0], slopes[1], values[1]


def _rescaled_start(parameters: FreeParameters, misfit: Misfit) -> np.ndarray:
    """Bring the model to the level of the data, where its free variances can do so by themselves.

    From a start in the wrong units, the search would otherwise make up the level with the scales,
    and end where they have no effect.
    """
    start = np.asarray(parameters.start)
    _, residuals, slopes, curve = map(np.asarray, _linearise(start, parameters, misfit))
    if not (np.isfinite(residuals).all() and curve.max() > 0):
        raise InputError("The model's variogram is zero or not finite. Give another start.")
    # The curve is in proportion to some combination of the parameters if it lies in their span.
    direction = np.linalg.lstsq(slopes, curve, rcond=1e-12)[0]
    step = np.log(np.mean(np.asarray(misfit.semivariance)) / curve.mean())
    candidates = [start, start + step * np.round(direction).clip(0, 1), start + step * direction]

    def mismatch(x: np.ndarray) -> float:
        moved = np.asarray(_linearise(x, parameters, misfit)[3])
        return np.abs(moved * np.exp(-step) - curve).max() / curve.max()

    return next((x for x in candidates if mismatch(x) < 1e-3), start)


def _undetermined(jacobian: np.ndarray, moved: np.ndarray, names: np.ndarray) -> list[str]:
    """Parameters that can change together with next to no effect, bar those that fell to zero."""
    vanished = (np.linalg.norm(jacobian, axis=0) < 1e-5) & (moved < -3)
    vanished &= np.char.endswith(names, "variance")
    _, strength, directions = np.linalg.svd(jacobian[:, ~vanished], full_matrices=False)
    return list(names[~vanished][(directions[strength < 1e-5] ** 2).sum(axis=0) > 0.05])
