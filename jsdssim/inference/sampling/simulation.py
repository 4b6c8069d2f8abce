"""Drawing realizations: one, or an ensemble in batches over devices."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float, Key

from jsdssim._checks.arrays import (
    array_module,
    as_count,
    as_fields,
    is_concrete,
    is_eager,
    require_float64,
)
from jsdssim._checks.limits import check_limit
from jsdssim._runtime.batching import few_keys_at_once
from jsdssim._runtime.memory import default_device, require_memory
from jsdssim._runtime.programs import make_room_for_programs
from jsdssim.errors import ConvergenceError, InputError
from jsdssim.inference.gaussian.accuracy import warn_if_draws_are_far
from jsdssim.inference.posterior import Posterior
from jsdssim.inference.sampling.dispatch import dispatched
from jsdssim.inference.sampling.paths import (
    PerPath,
    as_path,
    on_each_path,
    random_routes,
    value_keys,
    warn_of_wasted_paths,
)
from jsdssim.inference.sampling.precision import as_dtype, warn_if_too_coarse
from jsdssim.inference.sampling.schedule import Devices, MemoryBudget, Schedule, side_by_side

_BRIEF = 10_000_000  # So few steps of a walk take less time than to compile it well.


class Batch(NamedTuple):
    """Consecutive realizations, the first of which has the number `start`.

    `status` is empty for sequential simulation. For a `CopulaPrior` it holds, by name, one array
    with an entry per realization; `"converged"` is one of them.
    """

    start: int
    fields: np.ndarray
    status: dict[str, np.ndarray]


def sample(
    key: Key[Array, ""], posterior: Posterior, *, path: ArrayLike | None = None
) -> Float[Array, " n_nodes"]:
    """One realization on its own random path, or on the `path` given.

    It is pure, and works under `jit`, `vmap` and `grad`. It is the first realization that
    `simulate` gives for the same key. Under `vmap`, so few keys are taken at a time that memory
    stays bounded.
    """
    key = _as_key(key, posterior)
    if path is not None and not posterior._takes_path:
        raise InputError("This posterior draws all nodes at once, along no path. Leave path= out.")
    route = None if path is None else posterior.route(as_path(path, posterior.size))
    if route is None and (is_concrete(key) or posterior._draws_on_host):
        route = random_routes(key, np.array(0), posterior)
    if posterior._draws_on_host:
        return posterior._finite(_sample(key, (posterior, route))).reshape(posterior.shape)
    floats = posterior.floats_per_plan + posterior.floats_per_realization
    at_once = max(MemoryBudget.on([default_device()], threads=False).dispatch // floats, 1)
    field = posterior._finite(_compiled_sample(key, (posterior, route), at_once))
    return field.reshape(posterior.shape)


def simulate(
    key: Key[Array, ""],
    posterior: Posterior,
    n: int,
    per_path: PerPath = 1,
    *,
    start: int = 0,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
    dtype: DTypeLike = np.float64,
) -> Float[Array, "n n_nodes"]:
    """An ensemble of `n` realizations, of shape `(n, n_nodes)`, or in time `(n, n_times, n_nodes)`.

    Realization i depends on `key` and `per_path` alone: not on `n`, `start`, the batch size or
    the devices, up to rounding.

    Parameters
    ----------
    key
        A JAX random key.
    posterior
        From `condition`.
    n
        The number of realizations.
    per_path
        How many realizations share each random path. A new path costs far more than another
        realization on it. `"auto"` takes one path where the distribution does not depend on it,
        and otherwise one for every 100.
    start
        The number of the first realization, to continue an ensemble or to share one out.
    batch_size
        The most realizations in a device's batch; by default, what suits its memory.
    devices
        The devices to share the work; all local ones by default.
    progress
        Called with the number done and `n` after each batch, such as `jsdssim.ProgressBar()`.
    dtype
        `np.float32` halves the memory and speeds up the draws; kriging stays in float64. It warns
        if it cannot resolve the posterior, except under `jit`, `vmap` or `grad`.
    """
    dtype = as_dtype(dtype)
    if not is_eager(key, posterior):
        if devices is not None or progress is not None:
            raise InputError("devices and progress cannot be used under jit, vmap or grad.")
        key, budget = _as_key(key, posterior), MemoryBudget.on([default_device()], threads=False)
        schedule = _schedule(posterior, n, per_path, start, batch_size, budget)
        return _simulate_traced(posterior, key, schedule, dtype).reshape(n, *posterior.shape)
    batches = _started(key, posterior, n, per_path, start, batch_size, devices, False, dtype)
    require_memory(
        n * posterior.size * dtype.itemsize // 4,
        f"An ensemble of {n:,} realizations of {posterior.size:,} nodes",
        "Take it piece by piece from simulate_batches, or let `jsdssim run` stream it to disk.",
    )
    fields, done = np.empty((n, *posterior.shape), dtype), 0
    for batch in batches:
        fields[done : done + len(batch.fields)] = batch.fields
        done += len(batch.fields)
        if progress is not None:
            progress(done, n)
    return jax.device_put(fields)


def simulate_batches(
    key: Key[Array, ""],
    posterior: Posterior,
    n: int,
    per_path: PerPath = 1,
    *,
    start: int = 0,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    keep_failed: bool = False,
    dtype: DTypeLike = np.float64,
) -> Iterator[Batch]:
    """The ensemble of `simulate` one `Batch` at a time, so that it need not fit in memory.

    A realization that did not converge is an error, unless `keep_failed` is set: then its
    `status["converged"]` is False.
    """
    options = start, batch_size, devices, keep_failed, as_dtype(dtype)
    return _started(key, posterior, n, per_path, *options)


def replay(
    posterior: Posterior, path: ArrayLike, values: ArrayLike
) -> tuple[Float[Array, " n_nodes"], Float[Array, " n_nodes"]]:
    """The kriging mean and variance at each step of `path`, for a realization in node order."""
    _require_posterior(posterior)
    if np.shape(values) == posterior.shape:
        values = array_module(values).ravel(values)
    values = as_fields("values", values, posterior.size)
    if values.ndim != 1:
        raise InputError(f"values must be one realization, but have shape {values.shape}.")
    mean, variance = _replay(posterior, posterior.route(as_path(path, posterior.size)), values)
    return posterior._finite(mean), variance


def _started(
    key: Array,
    posterior: Posterior,
    n: int,
    per_path: PerPath,
    start: int,
    batch_size: int | None,
    devices: Sequence[Any] | None,
    keep_failed: bool,
    dtype: np.dtype,
) -> Iterator[Batch]:
    """The batches, after the checks that must not wait for the first of them."""
    key, group = _as_key(key, posterior), Devices.on(devices)
    budget = MemoryBudget.on(group.devices, posterior._path_cost > 0)
    schedule = _schedule(posterior, n, per_path, start, batch_size, budget)
    _ = posterior.shape  # A prior in time may have no epochs.
    warn_of_wasted_paths(posterior, n, on_each_path(posterior, per_path))
    warn_if_draws_are_far(posterior)
    if dtype != np.float64:
        warn_if_too_coarse(posterior)
    return _batches(key, posterior, schedule, group, keep_failed, dtype)


def _batches(
    key: Array,
    posterior: Posterior,
    schedule: Schedule,
    group: Devices,
    keep_failed: bool,
    dtype: np.dtype,
) -> Iterator[Batch]:
    planning, drawing = group.replicate((posterior._for_planning, posterior._for_drawing))
    is_brief = posterior._path_cost > 0 and schedule.indices.size * posterior.size <= _BRIEF

    def plan(paths: np.ndarray) -> Any:
        routes = random_routes(key, paths, posterior)
        if group.is_default and (plans := posterior._plans_on_host(routes)) is not None:
            return plans if dtype == np.float64 else planning._in_float32(plans)
        return group.map(_plan, (planning, dtype), (routes,), quick=True)

    def draw(plans: Any, indices: np.ndarray) -> Any:
        if posterior._draws_on_host:
            plan = jax.tree.map(lambda leaf: leaf[0], plans)  # There is but one path.
            drawn = _realize(drawing, dtype, plan, value_keys(key, indices.ravel()))
            return jax.tree.map(lambda x: np.reshape(x, (*indices.shape, *x.shape[1:])), drawn)
        return jax.device_get(realize(plans, indices))

    def realize(plans: Any, indices: np.ndarray) -> Any:
        return group.map(_realize, (drawing, dtype), (plans, value_keys(key, indices)), is_brief)

    def compile_ahead() -> None:
        if is_brief and group.is_default and dtype == np.float64 and (one := posterior._rehearse()):
            count = schedule.paths.shape[1]
            plans = jax.tree.map(lambda x: x.update(shape=(count, *x.shape)), one)
            realize(plans, schedule.indices[0])

    drawn = dispatched(schedule, plan, draw, compile_ahead)
    for (fields, status), indices, wanted in zip(
        drawn, schedule.indices, schedule.wanted, strict=True
    ):
        fields = fields.reshape(-1, posterior.size) if wanted.all() else fields[wanted]
        status = {name: values[wanted] for name, values in status.items()}
        converged = status.get("converged", np.True_)
        if not (keep_failed or converged.all()):
            raise ConvergenceError(
                f"Realization {indices[wanted][~converged][0]} did not converge. "
                f"{posterior.failure()}"
            )
        posterior._finite(fields if converged.all() else fields[converged])
        yield Batch(int(indices[0, 0]), fields.reshape(len(fields), *posterior.shape), status)


def _simulate_traced(
    posterior: Posterior, key: Array, schedule: Schedule, dtype: np.dtype
) -> Array:
    def one_path(route: Any, indices: Array) -> Array:
        plan = _plan(posterior, dtype, route)
        return posterior.realize(plan, value_keys(key, indices)).astype(dtype)

    @jax.checkpoint
    def one_dispatch(inputs: Any) -> Array:
        return side_by_side(one_path, *inputs)

    routes = random_routes(key, schedule.paths, posterior)
    return jax.lax.map(one_dispatch, (routes, schedule.indices))[schedule.wanted]


def _plan(posterior: Posterior, dtype: np.dtype, route: Any) -> Any:
    plan = posterior.plan(route)
    return plan if dtype == np.float64 else posterior._in_float32(plan)


def _realize(posterior: Posterior, dtype: np.dtype, plan: Any, keys: Array) -> tuple[Array, dict]:
    fields, status = posterior.realize_with_status(plan, keys)
    return fields.astype(dtype), status


def _sample(key: Array, given: tuple[Posterior, Any]) -> Array:
    posterior, route = given
    route = random_routes(key, np.array(0), posterior) if route is None else route
    return posterior.realize(posterior.plan(route), value_keys(key, jnp.zeros(1, int)))[0]


@eqx.filter_jit
def _compiled_sample(key: Array, given: tuple[Posterior, Any], at_once: int) -> Array:
    # Keys that share a path share its plan, too, which a loop would make again for each.
    if given[1] is not None:
        return _sample(key, given)
    return few_keys_at_once(_sample, key, given, at_once)


@eqx.filter_jit
def _replay(posterior: Posterior, route: Any, values: Array) -> tuple[Array, Array]:
    return posterior.kriging_moments(posterior.plan(route), values)


def _schedule(
    posterior: Posterior,
    n: int,
    per_path: PerPath,
    start: int,
    batch_size: int | None,
    budget: MemoryBudget,
) -> Schedule:
    n, start = as_count("n", n), as_count("start", start, least=0)
    check_limit("realizations", start + n)
    return Schedule.of(
        range(start, start + n),
        on_each_path(posterior, per_path),
        None if batch_size is None else as_count("batch_size", batch_size),
        budget,
        posterior.floats_per_plan,
        posterior.floats_per_realization,
    )


def _require_posterior(posterior: Any) -> None:
    require_float64()
    make_room_for_programs()
    if not isinstance(posterior, Posterior):
        raise InputError(
            f"Expected a posterior, but got {type(posterior).__name__}. Make one with "
            "condition(prior, data), or condition(prior) for no data."
        )


def _as_key(key: Any, posterior: Any) -> Array:
    _require_posterior(posterior)
    if getattr(key, "dtype", None) == jnp.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed or key.shape != ():
        raise InputError("key must be one JAX random key, such as jax.random.key(0).")
    return key
