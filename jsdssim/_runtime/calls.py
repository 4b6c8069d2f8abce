"""Calling compiled programs by their arguments, from memory or from whoever keeps them on disk."""

import functools
import threading
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import equinox as eqx
import jax

_UNSEEN_SETTINGS = ("cache", "log")
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


class Keeper(Protocol):
    def key(self, name: str, signature: Any) -> str | None:
        """The name of this call's program, or None if it may not be kept."""

    def program(self, key: str, lower: Callable[[], tuple[Any, Any]]) -> tuple[Any, Any]:
        """The compiled program and its results' layout. `lower` gives them if they are not kept."""


class Program:
    """`equinox.filter_jit` for calls outside any trace, but it does not wait for the results.

    If a `jax.ShapeDtypeStruct` stands for any array, the call only compiles, and returns None.
    """

    keeper: ClassVar[Keeper | None] = None
    _used: ClassVar[set["Program"]] = set()

    def __init__(self, function: Callable[..., Any], options: dict[str, Any] | None) -> None:
        self._function, self._name = function, f"{function.__module__}.{function.__qualname__}"
        self._options, self._lock = options, threading.Lock()
        self._kept: dict[Any, _Once] = {}

    @functools.cached_property
    def _jitted(self) -> Any:
        def flat(arrays: list, layout: tuple) -> Any:
            found, own = _split(self._function(*_joined(arrays, layout)))
            return found, _Static(own)

        flat.__name__ = self._function.__name__
        return jax.jit(flat, static_argnums=1, compiler_options=self._options)

    def __call__(self, *arguments: Any) -> Any:
        Program._used.add(self)
        arrays, layout = _split(arguments)
        is_ahead = any(isinstance(array, jax.ShapeDtypeStruct) for array in arrays)
        if (kept := self._from_keeper(arrays, layout)) is not None:
            return None if is_ahead else _joined(kept[0](arrays)[0], kept[1])
        if is_ahead:
            self._jitted.lower(arrays, layout).compile()
            return None
        found, own = self._jitted(arrays, layout)
        return _joined(found, own.layout)

    @classmethod
    def drop_all(cls) -> None:
        for program in list(cls._used):
            program._jitted.clear_cache()
            program._kept.clear()

    def _from_keeper(self, arrays: list, layout: tuple) -> tuple[Any, Any] | None:
        keeper = Program.keeper
        if keeper is None or "<" in self._name or not _is_on_one_cpu():
            return None
        values = jax.config.values
        if any(values[name] for name in _DEBUGGING):
            return None
        settings = [x for x in values.items() if not any(w in x[0] for w in _UNSEEN_SETTINGS)]
        shapes = [(x.shape, str(x.dtype), getattr(x, "weak_type", False)) for x in arrays]
        signature = layout, tuple(shapes), repr((sorted(settings), self._options))

        def lower() -> tuple[Any, Any]:
            lowered = self._jitted.lower(arrays, layout)
            return lowered, lowered.out_info[1].layout

        def find() -> tuple[Any, Any] | None:
            key = keeper.key(self._name, signature)
            return None if key is None else keeper.program(key, lower)

        with self._lock:
            once = self._kept.setdefault(signature, _Once())
        return once.get(find)


class _Once:
    """A value that one thread makes, while others that want it wait."""

    def __init__(self) -> None:
        self._lock, self._made = threading.Lock(), list[Any]()

    def get(self, make: Callable[[], Any]) -> Any:
        with self._lock:
            if not self._made:
                self._made.append(make())
        return self._made[0]


class _Static(eqx.Module):
    layout: tuple = eqx.field(static=True)


def _split(tree: Any) -> tuple[list, tuple]:
    """The arrays, and the layout of all else. Its types count, since 1 equals 1.0 and True."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf for leaf in leaves if _is_array(leaf)]
    return arrays, (
        structure,
        tuple(None if _is_array(x) else (type(x).__name__, x) for x in leaves),
    )


def _joined(arrays: list, layout: tuple) -> Any:
    (structure, others), each = layout, iter(arrays)
    return jax.tree.unflatten(structure, [next(each) if x is None else x[1] for x in others])


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _is_on_one_cpu() -> bool:
    """With several devices, where the arrays lie would decide the program too."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1
