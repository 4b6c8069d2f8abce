"""Costly attributes that are computed on first use, and kept outside their immutable owner."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from jsdssim._checks.arrays import is_concrete

Value = TypeVar("Value")

_kept: dict[int, dict[str, Any]] = {}


def remembered(owner: object, name: str, compute: Callable[[], Value]) -> Value:
    """`compute()`, once for as long as `owner` lives. A traced value is never kept."""
    if name in _kept.get(id(owner), ()):
        return _kept[id(owner)][name]
    value = compute()
    if is_concrete(value):
        if id(owner) not in _kept:
            weakref.finalize(owner, _kept.pop, id(owner), None)
        _kept.setdefault(id(owner), {})[name] = value
    return value
