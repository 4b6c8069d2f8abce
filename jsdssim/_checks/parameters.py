"""Which numbers of a model a fit may vary, and the map that keeps them within their ranges."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jsdssim._checks.arrays import constant, readable, require, require_float64
from jsdssim.errors import InputError

BOUNDS = "jsdssim_bounds"
SETTINGS_ARE_FIXED = (
    "A setting, such as a degree or the smoothness of a model of the arc, has no gradient: fit at "
    "a few values of it, and compare the losses."
)

_FREE_REMEDY = "free must return stored fields or parts of the model, as `lambda m: m.taper` does"

Bounds = tuple[float, float]
_UNBOUNDED = (-math.inf, math.inf)


def parameter(low: float = -math.inf, high: float = math.inf, **options: Any) -> Any:
    """Declare a field of an Equinox module as a parameter that stays between `low` and `high`."""
    if not low < high:
        raise InputError(f"A parameter needs low < high, but they are {low} and {high}.")
    return eqx.field(metadata={BOUNDS: (low, high)}, **options)


def setting() -> Any:
    """Declare a static field. Unlike `eqx.field`, mypy lets it follow a `parameter`."""
    return eqx.field(static=True)


class Setting(float):
    """A number in a `parameter`'s field that is static: it is no leaf, and no fit varies it."""


class Held(Setting):
    """A number that is static until the `free` of a fit names it."""


for _kind in (Setting, Held):
    jax.tree_util.register_pytree_node(_kind, lambda number: ((), number), lambda number, _: number)


def is_held(node: Any) -> bool:
    return isinstance(node, Held)


class _Function(eqx.Module):
    function: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(*arguments, **options)


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a plain function so that a module that holds it can pass through `jax.jit`."""
    return _Function(function) if jax.tree_util.all_leaves([function]) else function


def in_range(**models: Any) -> Any:
    """Whether every declared parameter is within its range. If one is known not to be, raise."""
    is_valid: Any = np.True_
    for name, model in models.items():
        leaves = jax.tree.leaves_with_path(model)
        for (path, leaf), ((low, high), _) in zip(leaves, _marks(model), strict=True):
            if (low, high) == _UNBOUNDED:
                continue
            if (known := readable(leaf)) is None:
                is_valid = is_valid & jnp.all((low <= leaf) & (leaf <= high))
                continue
            require(
                name + jax.tree_util.keystr(path),
                known,
                lambda x, low=low, high=high: (low <= x) & (x <= high),  # type: ignore[misc]
                f"between {low:g} and {high:g}" if high < math.inf else f"at least {low:g}",
                "If an optimiser moved it there, let it vary the values of jsdssim.unconstrain.",
            )
    return is_valid


class FreeParameters(eqx.Module):
    """The free numbers of a pytree as one vector, every value of which gives a valid model.

    Parameters
    ----------
    model
        Any pytree with concrete leaves.
    free
        Takes the model and returns the leaves or parts to vary; by default the whole model. A leaf
        is varied as it is. Of a part, the fields declared with `parameter` are varied, and all
        floats in plain containers and in users' modules that declare none.

    Attributes
    ----------
    start
        The vector that gives the model back: the log of the distance to a single bound, the logit
        between two, and otherwise the value over its typical size.
    names
        The path of each entry, such as "taper.rates[0]".
    held
        Entries that start on a bound, such as a power of zero. They stay there.
    by_leaf
        For each leaf that was chosen: its path, its shape and its number of entries in the vector.
    """

    model: Any
    start: Float[Array, " n"]
    names: tuple[str, ...] = eqx.field(static=True)
    held: tuple[str, ...] = eqx.field(static=True)
    by_leaf: tuple[tuple[str, tuple[int, ...], int], ...] = eqx.field(static=True)
    _leaves: tuple[int, ...] = eqx.field(static=True)
    _entries: Int[Array, " n"]
    _low: Float[Array, " n"]
    _high: Float[Array, " n"]
    _unit: Float[Array, " n"]

    def __init__(self, model: Any, free: Callable[[Any], Any] | None = None) -> None:
        require_float64()
        model = _released(model, free)
        chosen = _choose(model, free)
        names = np.array([name for leaf in chosen for name in leaf.names()], dtype=object)
        rows = [(x, *leaf.bounds, leaf.unit) for leaf in chosen for x in np.ravel(leaf.value)]
        table = np.array(rows, dtype=float).reshape(-1, 4)
        value, low, high, _ = table.T
        for i in np.flatnonzero(~((low <= value) & (value <= high) & np.isfinite(value))):
            raise InputError(
                f"{names[i]} is {value[i]:g}, but must be finite and lie between {low[i]:g} and "
                f"{high[i]:g}. Start it inside that range."
            )
        inside = (low < value) & (value < high)
        if not inside.any():
            raise InputError(_nothing_free(list(names)))
        value, low, high, unit = table[inside].T
        rise = np.log(np.where(np.isfinite(low), value - low, 1.0))
        fall = np.log(np.where(np.isfinite(high), high - value, 1.0))
        self.model = jax.tree.map(_as_array, model)
        self.start = constant(np.where(np.isinf(low) & np.isinf(high), value / unit, rise - fall))
        self.names, self.held = tuple(names[inside]), tuple(names[~inside])
        counts = np.split(inside, np.cumsum([np.size(leaf.value) for leaf in chosen])[:-1])
        self.by_leaf = tuple(
            (leaf.path, np.shape(leaf.value), int(own.sum()))
            for leaf, own in zip(chosen, counts, strict=True)
        )
        self._leaves = tuple(leaf.number for leaf in chosen)
        self._entries = constant(np.flatnonzero(inside))
        self._low, self._high, self._unit = constant(low), constant(high), constant(unit)

    def natural(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        """The entries in the model's own units, each a rising function of its own number."""
        below, above = jnp.isfinite(self._low), jnp.isfinite(self._high)
        low, high = jnp.where(below, self._low, 0.0), jnp.where(above, self._high, 0.0)
        sign = 1.0 * below - 1.0 * above
        one_sided = low + high + sign * jnp.exp(sign * vector)
        two_sided = low + (high - low) * jax.nn.sigmoid(vector)
        return jnp.where(sign != 0, one_sided, jnp.where(below, two_sided, self._unit * vector))

    def build(self, vector: Float[Array, " n"]) -> Any:
        """The model at `vector`."""
        leaves, structure = jax.tree.flatten(self.model)
        flat = jnp.concatenate([jnp.ravel(leaves[i]) for i in self._leaves]).astype(float)
        return jax.tree.unflatten(
            structure, self._scatter(flat.at[self._entries].set(self.natural(vector)), leaves)
        )

    def arrange(self, entries: Float[Array, " n"], fill: float = math.nan) -> Any:
        """Put one number per entry, such as its standard error, in the shape of the model.

        Held entries get `fill`, and leaves that are not free get None.
        """
        leaves, structure = jax.tree.flatten(self.model)
        flat = jnp.full(len(self.names) + len(self.held), fill).at[self._entries].set(entries)
        placed = self._scatter(flat, leaves)
        return jax.tree.unflatten(
            structure, [x if i in self._leaves else None for i, x in enumerate(placed)]
        )

    def _scatter(self, flat: Array, leaves: list[Any]) -> list[Any]:
        placed, first = list(leaves), 0
        for i in self._leaves:
            size = np.size(leaves[i])
            placed[i] = flat[first : first + size].reshape(np.shape(leaves[i]))
            first += size
        return placed


@dataclasses.dataclass(eq=False)
class _Leaf:
    """Stands in for a leaf while `free` picks from the model."""

    number: int
    path: str
    value: Any
    bounds: Bounds
    by_default: bool

    def names(self) -> list[str]:
        return [f"{self.path}{list(at) if at else ''}" for at in np.ndindex(np.shape(self.value))]

    @functools.cached_property
    def unit(self) -> float:
        return float(np.abs(np.asarray(self.value)).max(initial=1.0))


def _released(model: Any, free: Callable[[Any], Any] | None) -> Any:
    """The model in which the held numbers that `free` names are leaves."""
    if free is None or not any(map(is_held, jax.tree.leaves(model, is_leaf=is_held))):
        return model
    distinct = jax.tree.map(lambda x: Held(x) if is_held(x) else x, model, is_leaf=is_held)
    picked = _picked(free, distinct)
    named = {id(part) for part in picked if is_held(part)}
    return jax.tree.map(lambda x: float(x) if id(x) in named else x, distinct, is_leaf=is_held)


def _picked(free: Callable[[Any], Any], model: Any) -> list[Any]:
    try:
        picked = free(model)
    except (AttributeError, TypeError, KeyError, IndexError) as error:
        raise InputError(f"{_FREE_REMEDY}, but it failed: {error}.") from error
    return jax.tree.leaves(picked, is_leaf=lambda x: _is_module(x) or isinstance(x, Setting))


def _choose(model: Any, free: Callable[[Any], Any] | None) -> list[_Leaf]:
    flat, structure = jax.tree.flatten_with_path(model)
    leaves = [
        _Leaf(i, jax.tree_util.keystr(path).lstrip(".") or "value", value, *marks)
        for i, ((path, value), marks) in enumerate(zip(flat, _marks(model), strict=True))
    ]
    if free is None:
        return [leaf for leaf in leaves if leaf.by_default and _is_float(leaf.value)]
    numbers = set()
    for part in _picked(free, jax.tree.unflatten(structure, leaves)):
        if _is_module(part):
            inner = (leaf for leaf in jax.tree.leaves(part) if isinstance(leaf, _Leaf))
            numbers |= {leaf.number for leaf in inner if leaf.by_default and _is_float(leaf.value)}
        elif not isinstance(part, _Leaf):
            raise InputError(
                f"{_FREE_REMEDY}, but it returned {part!r}, a setting or a derived value. "
                f"{SETTINGS_ARE_FIXED}"
            )
        elif not _is_float(part.value):
            raise InputError(f"{part.path} cannot be varied: it must be a float, such as 1.0.")
        else:
            numbers.add(part.number)
    return [leaves[i] for i in sorted(numbers)]


def _marks(
    node: Any, bounds: Bounds = _UNBOUNDED, by_default: bool = True
) -> Iterator[tuple[Bounds, bool]]:
    """For each leaf in order: its bounds, and whether it varies without being asked for by name."""
    if jax.tree_util.all_leaves([node]):
        yield bounds, by_default
        return
    children = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
    if not _is_module(node):
        for _, child in children:
            yield from _marks(child, bounds, by_default)
        return
    declared = {
        f.name: f.metadata[BOUNDS] for f in dataclasses.fields(node) if BOUNDS in f.metadata
    }
    all_free = not declared and not type(node).__module__.startswith("jsdssim.")
    for (key,), child in children:
        name = getattr(key, "name", "")
        yield from _marks(child, declared.get(name, _UNBOUNDED), all_free or name in declared)


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


def _is_float(value: Any) -> bool:
    return isinstance(value, float) or (
        eqx.is_array(value) and jnp.issubdtype(value.dtype, jnp.floating)
    )


def _as_array(value: Any) -> Any:
    """Plain floats would be compiled in as constants."""
    return constant(value) if isinstance(value, float) else value


def _nothing_free(held: list[str]) -> str:
    if held:
        return (
            f"There are no free parameters: every chosen number ({', '.join(held[:5])}) starts on "
            "a bound of its range, where it stays. Start it inside the range."
        )
    return (
        "There are no free parameters. Choose some, as with `free=lambda model: model.taper`, or "
        "declare fields of your own module with `jsdssim.parameter()`."
    )
