"""Measurements of a field, with their noise."""

import copy
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import (
    array_module,
    as_floats,
    as_host_floats,
    as_positions,
    as_rows,
    as_symmetric,
    as_vector,
    constant,
    is_concrete,
    require,
)
from jsdssim._checks.missing import mask_unseen, warn_of_codes
from jsdssim._checks.parameters import parameter
from jsdssim.errors import InputError, NotPositiveDefiniteError, UnsupportedError
from jsdssim.geometry.sites import first_at_place, unit_vectors
from jsdssim.geometry.timing import Timing
from jsdssim.likelihoods import Likelihood
from jsdssim.likelihoods.heavy_tails import HeavyTails
from jsdssim.noise.gaussian import Noise, as_noise
from jsdssim.noise.student import StudentT
from jsdssim.operators import NonLinear, Operator, as_operator
from jsdssim.operators.base import ObservationOperator
from jsdssim.operators.points import Points


class Observations(eqx.Module):
    """Data that depend on the field: `values = operator(field) + noise`.

    Parameters
    ----------
    operator
        A linear or non-linear operator, or a plain `(n_data, n_nodes)` array.
    values
        One value per datum. Masked entries are left out.
    noise
        A standard deviation, one for all or one per datum, or a full covariance matrix. For
        heavy tails, a `noise.StudentT`, whose scale then becomes the attribute `noise`.
    nuisance
        An `(n_data, p)` matrix. The data also hold an unknown multiple of each column, such as an
        external field or one station's offset.
    nuisance_deviation
        A Gaussian prior of mean 0 on those multiples: one standard deviation, or one per column.
        The operator's own nuisance terms come last. By default the prior is flat, as is inf.
    likelihood
        One of `jsdssim.likelihoods`, for data that are not the latent value itself. That value is
        `operator(field) + noise`, and the noise may be 0.
    start
        For a non-linear operator: the field at which it is first linearised; by default that of
        another data set, or the prior mean.
    time, time_error
        For a prior in time: when each datum was taken, and the standard deviation of that date.
        Numbers are in the covariance's unit; dates become decimal years. An operator's data with
        the same place, time and error are one record, which has one true date. The same element or
        component once more starts another.
    interval
        The length of time, centred on `time`, of which each datum is the mean.
    derivative
        1 for data of the field's rate. Over an interval, that is the difference over its length.
    """

    operator: Operator | NonLinear | Points
    values: Float[Array, " n"]
    noise: Array = parameter(0)
    nuisance: Float[Array, "n p"] | None = None
    nuisance_deviation: Array | None = parameter(0, default=None)
    likelihood: Likelihood | None = None
    start: Float[Array, " n_nodes"] | None = None
    timing: Timing | None = None

    def __init__(
        self,
        operator: Operator | NonLinear | Points | ArrayLike,
        values: ArrayLike,
        noise: ArrayLike | StudentT,
        *,
        nuisance: ArrayLike | None = None,
        start: ArrayLike | None = None,
        nuisance_deviation: ArrayLike | None = None,
        likelihood: Likelihood | None = None,
        time: Any = None,
        time_error: Any = None,
        interval: Any = None,
        derivative: int = 0,
    ) -> None:
        if not isinstance(operator, ObservationOperator):
            operator = as_operator(operator)
        if start is not None and not isinstance(operator, NonLinear):
            raise InputError("start= is for a non-linear operator, but this one is linear.")
        self.start = None if start is None else as_floats("start", start, 1)
        likelihood = _as_likelihood(likelihood, noise, operator.shape[0])
        noise = noise.scale if isinstance(noise, StudentT) else noise
        count = operator.shape[0]
        values = mask_unseen("values", values)
        kept = _unmasked(count, values, noise, time, time_error)
        timing = Timing.of(count, _filled(time), derivative, interval, _filled(time_error))
        if timing is not None and not isinstance(operator, Points):
            timing = timing.in_records(operator.positions, operator._quantities)
        if derivative and isinstance(operator, NonLinear):
            raise UnsupportedError(
                "The rate of non-linear data depends on the field and its rate at once. Give the "
                "values at their dates, or the rates of linear data such as X, Y and Z."
            )
        values = as_vector("values", _filled(values))
        if values.size != count:
            raise InputError(f"There are {values.size} values for {count} data. Give one each.")
        noise = _as_noise(_filled(noise), count)
        if nuisance is not None:
            nuisance = as_floats("nuisance", nuisance, 2)
            if len(nuisance) != count:
                raise InputError(f"nuisance has {len(nuisance)} rows for {count} data.")
        self.nuisance_deviation = _as_deviation(nuisance_deviation, nuisance, operator)
        if likelihood is not None:
            likelihood.check(values)
        elif isinstance(operator, Points):
            kept &= _without_exact_repeats(operator, timing, values, noise, nuisance, kept)
        if is_concrete(values):
            warn_of_codes("values", np.asarray(values)[kept])
        parts = operator, values, noise, nuisance, likelihood, timing
        self.operator, self.values, self.noise, self.nuisance, self.likelihood, self.timing = (
            parts if kept.all() else _take_parts(*parts, np.flatnonzero(kept))
        )

    @classmethod
    def points(
        cls,
        lat: ArrayLike,
        lon: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike | StudentT = 0.0,
        *,
        layer: str | None = None,
        nuisance: ArrayLike | None = None,
        nuisance_deviation: ArrayLike | None = None,
        likelihood: Likelihood | None = None,
        time: Any = None,
        time_error: Any = None,
        interval: Any = None,
        derivative: int = 0,
    ) -> "Observations":
        """Values of the field itself, on or off the nodes. They are never moved to a node.

        Equal exact values at one point and time merge into one datum; unequal ones are an error.
        With a layered prior, `layer` names the layer that was measured.
        """
        places = Points(*as_positions(_filled(lat), _filled(lon)), layer)
        placed = _unmasked(places.lat.size, lat, lon)
        if not placed.all() and np.shape(values) == placed.shape:
            values = np.ma.masked_where(~placed, values)
        options = {"nuisance_deviation": nuisance_deviation, "likelihood": likelihood}
        options |= {"time": time, "time_error": time_error}
        options |= {"interval": interval, "derivative": derivative}
        return cls(places, values, noise, nuisance=nuisance, **options)  # type: ignore[arg-type]

    @property
    def size(self) -> int:
        """The number of data."""
        return self.values.size

    @property
    def time(self) -> Float[Array, " n"] | None:
        """The time of each datum."""
        return None if self.timing is None else self.timing.time

    @property
    def time_error(self) -> Float[Array, " n"] | None:
        """The standard deviation of each time, or None if all are exact."""
        return None if self.timing is None else self.timing.error

    @property
    def interval(self) -> Float[Array, " n"] | None:
        """The length of time that each datum covers, or None if all are of an instant."""
        return None if self.timing is None else self.timing.interval

    @property
    def derivative(self) -> int:
        """1 if the data are rates, and else 0."""
        return int(self.timing is not None and self.timing.derivative is not None)

    @property
    def _link(self) -> Any:
        """The operator. Points carry their times with them."""
        if not isinstance(self.operator, Points):
            return self.operator
        return Points(*self.operator.positions, self.operator.layer, self.timing)

    @property
    def is_linear(self) -> bool:
        """Whether the data depend linearly on the field."""
        return not isinstance(self.operator, NonLinear)

    @property
    def is_linear_gaussian(self) -> bool:
        """Whether their noise is Gaussian as well, so that kriging needs no iteration."""
        return self.is_linear and self.likelihood is None

    @property
    def _n_nuisance(self) -> int:
        return 0 if self.nuisance is None else self.nuisance.shape[1]

    @property
    def _is_matched(self) -> bool:
        """Whether their likelihood calls for expectation propagation."""
        return self.likelihood is not None and not self.likelihood._is_noise

    @property
    def degrees_of_freedom(self) -> Array | float | None:
        """Those of Student's t noise, or None for any other."""
        return (
            self.likelihood.degrees_of_freedom if isinstance(self.likelihood, HeavyTails) else None
        )

    @property
    def heavy_tails(self) -> StudentT | None:
        """The noise with one scale per datum if it is Student's t, and else None."""
        if self.degrees_of_freedom is None:
            return None
        scale = array_module(self.noise).broadcast_to(self.noise, (self.size,))
        return StudentT(scale, self.degrees_of_freedom)

    @property
    def noise_model(self) -> Noise:
        """The noise as an object that can whiten, draw and take a subset.

        It is Gaussian. With `heavy_tails`, its standard deviation is their scale.
        """
        return as_noise(self.noise, self.size)

    @property
    def noise_variance(self) -> Float[Array, " n"]:
        """The noise variance of each datum."""
        return self.noise_model.variance

    @property
    def noise_covariance(self) -> Float[Array, "n n"]:
        """The noise as a covariance matrix."""
        return self.noise_model.matrix()

    def take(self, index: ArrayLike) -> "Observations":
        """Some of the data, given by their numbers or by a Boolean mask."""
        names = "operator", "values", "noise", "nuisance", "likelihood", "timing"
        parts = _take_parts(*(getattr(self, name) for name in names), as_rows(index, self.size))
        return self._with(**dict(zip(names, parts, strict=True)))

    def _with(self, **parts: Any) -> "Observations":
        """A copy with other parts, which are not checked."""
        changed = copy.copy(self)
        for name, part in parts.items():
            object.__setattr__(changed, name, part)
        return changed


def require_linear_gaussian(observations: tuple[Observations, ...], subject: str) -> None:
    """Raise unless all data are linear with Gaussian noise, which is all that `subject` honours."""
    if not all(data.is_linear_gaussian for data in observations):
        raise UnsupportedError(
            f"{subject} takes only linear data with Gaussian noise, and not non-linear, "
            "Student's t or censored data. Condition a Prior on these data: it takes a lookup "
            "table, and its posterior's `linearised` holds Gaussian pseudo-data for them."
        )


def _take(array: Array, index: Any) -> Array:
    return constant(np.asarray(array)[index]) if is_concrete(array) else array[index]


def _take_parts(*parts: Any) -> tuple:
    operator, values, noise, nuisance, likelihood, timing, index = parts
    if noise.ndim:
        noise = _take(noise, np.ix_(*[index] * noise.ndim))
    nuisance = None if nuisance is None else _take(nuisance, index)
    likelihood = None if likelihood is None else likelihood._take(index)
    timing = None if timing is None else timing[index]
    return operator.take(index), _take(values, index), noise, nuisance, likelihood, timing


def _as_likelihood(likelihood: Any, noise: Any, count: int) -> Likelihood | None:
    if likelihood is None:
        return noise._shape if isinstance(noise, StudentT) else None
    if not isinstance(likelihood, Likelihood):
        raise InputError(
            f"likelihood must be one such as likelihoods.Censored(below=0.5), not {likelihood!r}. "
            "Student's t goes in as the noise."
        )
    if isinstance(noise, StudentT):
        raise UnsupportedError("Data with a likelihood take only Gaussian noise, not Student's t.")
    likelihood._require_size(count)
    return likelihood


def _as_deviation(deviation: Any, nuisance: Array | None, operator: Any) -> Array | None:
    if deviation is None:
        return None
    columns = nuisance, getattr(operator, "nuisance", None)
    count = sum(own.shape[1] for own in columns if own is not None)
    if not count or np.shape(deviation) not in ((), (count,)):
        raise InputError(
            f"nuisance_deviation has shape {np.shape(deviation)}, but there are {count} nuisance "
            "columns. Give nuisance=, and one standard deviation or one per column."
        )
    if not is_concrete(deviation):
        return jnp.asarray(deviation, float)
    deviation = as_host_floats("nuisance_deviation", deviation)
    require("nuisance_deviation", deviation, lambda s: s > 0, "positive", "For no prior, give inf.")
    return constant(deviation)


def _filled(array: Any) -> Any:
    """Put a harmless number under the mask of a per-datum array, whose rows are dropped later."""
    return array.filled(0) if np.ma.isMaskedArray(array) and array.ndim == 1 else array


def _unmasked(count: int, *arrays: Any) -> np.ndarray:
    kept = np.ones(count, dtype=bool)
    for array in arrays:
        if np.ma.isMaskedArray(array) and array.shape == (count,):
            kept &= ~np.ma.getmaskarray(array)
    return kept


def _as_noise(value: Any, count: int) -> Array:
    noise = as_floats("noise", value, (0, 1, 2))
    if noise.shape != (count,) * noise.ndim:
        raise InputError(
            f"noise has shape {noise.shape}, but there are {count} data. Give one standard "
            f"deviation, one per datum, or a {count} x {count} covariance matrix."
        )
    if noise.ndim < 2:
        require("noise", noise, lambda s: s >= 0, "zero or positive", "It is a standard deviation.")
        return noise
    noise = as_symmetric("The noise covariance", noise)
    if is_concrete(noise):
        host = np.asarray(noise)
        try:
            np.linalg.cholesky(host + np.diag(1e-10 * np.diag(host) + np.finfo(float).tiny))
        except np.linalg.LinAlgError:
            raise NotPositiveDefiniteError(
                "The noise covariance is not positive definite. Check its correlations, or give "
                "one standard deviation per datum."
            ) from None
    return noise


def _without_exact_repeats(
    places: Points,
    timing: Timing | None,
    values: Array,
    noise: Array,
    nuisance: Array | None,
    given: np.ndarray,
) -> np.ndarray:
    """Mark all but the first of the exact data at each point; refuse them if they disagree."""
    kept = np.ones(values.size, dtype=bool)
    if nuisance is not None or not is_concrete(places, timing, values, noise):
        return kept
    exact = np.flatnonzero((np.asarray(as_noise(noise, values.size).variance) == 0) & given)
    first = first_at_place(np.asarray(unit_vectors(places.lat, places.lon))[exact])
    if timing is not None:
        # A datum whose date is uncertain repeats no other.
        apart = 0 if timing.error is None else (np.asarray(timing.error)[exact] > 0) * (exact + 1)
        keys = np.column_stack(np.broadcast_arrays(first, apart, *jax.tree.leaves(timing[exact])))
        _, heads, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        first = heads[group.ravel()]
    first = exact[first]
    host = np.asarray(values)
    clashes = np.flatnonzero(~np.isclose(host[exact], host[first], rtol=1e-12, atol=0))
    if clashes.size:
        a, b = first[clashes[0]], exact[clashes[0]]
        raise InputError(
            f"Rows {a} and {b} (counted from 0) are exact data at one place, "
            f"({places.lat[a]:g}, {places.lon[a]:g}), with different values, {host[a]:g} and "
            f"{host[b]:g}. Give the data noise, or average them."
        )
    kept[exact[exact != first]] = False
    return kept
