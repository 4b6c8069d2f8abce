"""Costly attributes of immutable objects, computed on first use."""

from collections.abc import Callable
from typing import Any, TypeVar

from jsdssim._checks.arrays import is_concrete

Value = TypeVar("Value")


class Memoised:
    """For Equinox modules. What they keep is in a slot, so no copy or tree map carries it on."""

    __slots__ = ("_memo",)

    def _once(self, name: str, compute: Callable[[], Value]) -> Value:
        """`compute()`, once for this object. A traced value is never kept."""
        if name in getattr(self, "_memo", ()):
            return getattr(self, "_memo")[name]  # noqa: B009
        value = compute()
        if is_concrete(value):
            object.__setattr__(self, "_memo", getattr(self, "_memo", {}) | {name: value})
        return value

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)
