"""The fields that can be taken from a stored ensemble, read a block at a time."""

import functools
import json
import re
import tomllib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jsdssim._runtime.compiling import chunks
from jsdssim.diagnostics._epochs import epoch_index
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.io.ensemble.opening import ensemble_grid
from jsdssim.io.ensemble.store import OWN_MAP, exceedance_name

REALIZATIONS = "realizations"
BLOCK_FLOATS = 2**23

_STORED = {"mean": "mean", "deviation": "standard deviation", "truth": "synthetic truth"}
_QUANTILE = re.compile(r"q(\d\d?(\.\d+)?)")
_ABOVE = re.compile(r"p_above_(-?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)")


class Fields:
    """Statistics and realizations of one layer. Those that did not converge are left out.

    In time, they are read through `epochs`.
    """

    def __init__(self, ensemble: xr.Dataset, layer: str | None = None) -> None:
        self.ensemble, self.layer = ensemble, layer
        (described,) = json.loads(ensemble.attrs["grids"])
        self.kind, self.quantity, self.units = (described[k] for k in ("kind", "quantity", "units"))
        self.is_magnetic = described.get("magnetic", False)
        self.title = str(ensemble.attrs.get("title", ""))
        self.size, count = ensemble.sizes["node"], ensemble.sizes["realization"]
        good = ensemble["converged"].values if "converged" in ensemble else np.ones(count, bool)
        self.numbers, self.failed = np.flatnonzero(good), int(count - np.count_nonzero(good))

    @property
    def times(self) -> np.ndarray | None:
        return np.atleast_1d(self.ensemble["time"].values) if "time" in self.ensemble else None

    @property
    def time(self) -> float | None:
        """That of one of the `epochs`."""
        return None if self.times is None else self.times.item()

    def at(self, times: Any) -> "Fields":
        """Only these epochs."""
        if not np.size(times):
            raise InputError("time is empty. Give at least one epoch, or leave it out.")
        chosen = {epoch_index(self.times, time) for time in np.ravel(times)}
        return Fields(self.ensemble.isel(time=sorted(chosen)), self.layer)

    def epochs(self) -> list["Fields"]:
        """The fields of each epoch; these alone if there is no time."""
        if self.times is None:
            return [self]
        return [Fields(self.ensemble.isel(time=i), self.layer) for i in range(self.times.size)]

    @functools.cached_property
    def grid(self) -> Grid:
        grid = ensemble_grid(self.ensemble)
        assert isinstance(grid, Grid)
        return grid

    @property
    def config(self) -> dict[str, Any]:
        return tomllib.loads(self.ensemble.attrs.get("config", ""))

    @property
    def is_on_earth(self) -> bool:
        return bool(self.config.get("coastlines", True))

    @property
    def own_maps(self) -> list[str]:
        return [
            str(name) for name, x in self.ensemble.items() if OWN_MAP.items() <= x.attrs.items()
        ]

    @property
    def has_classes(self) -> bool:
        return "flag_values" in self.ensemble[REALIZATIONS].attrs

    def units_of(self, name: str) -> str:
        return "1" if name.startswith(("p_", "probability")) else self.units

    def checked(self, names: Sequence[str] | None) -> list[str]:
        """`names` without repeats; by default the usual statistics."""
        stored = [name for name in _STORED if name in self.ensemble] + self.own_maps
        if not names and self.has_classes:
            return self.own_maps
        if not names:
            usual = stored + ["median", "q05", "q95"] * (self.numbers.size > 1)
            asked = np.ravel(self.config.get("exceed", ()))
            return list(dict.fromkeys([*usual, *map(exceedance_name, asked)]))
        for name in names:
            is_derived = _probability(name) is not None or _ABOVE.fullmatch(name)
            if name not in (*stored, REALIZATIONS) and not is_derived:
                raise InputError(
                    f"The ensemble has no field {name!r}. Choose from {', '.join(stored)}, median, "
                    f"a percentile such as q05, a probability such as p_above_2.5, "
                    f"or {REALIZATIONS}."
                )
            if name not in stored and not self.numbers.size:
                raise InputError(f"{name} needs realizations. Give them with the posterior.")
        return list(dict.fromkeys(names))

    def long_name(self, name: str) -> str:
        what = _STORED.get(name, name)
        if name in self.own_maps:
            what = self.ensemble[name].attrs["long_name"]
        elif found := _ABOVE.fullmatch(name):
            what = f"probability above {found[1]}"
        if found := _QUANTILE.fullmatch(name):
            what = f"{float(found[1]):g} % quantile"
        return f"{self.quantity}, {what}" if self.quantity else what

    def statistics(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """One value per node for each of `names` but the realizations."""
        stored = *_STORED, *self.own_maps
        found = {name: self.ensemble[name].values for name in names if name in stored}
        for name in names:
            if name not in stored and (above := _ABOVE.fullmatch(name)):
                shares = [(block > float(above[1])).mean(axis=0) for _, block in self.by_nodes()]
                found[name] = np.concatenate(shares)
        levels = {name: p for name in names if (p := _probability(name)) is not None}
        if levels:
            parts = [np.quantile(b, list(levels.values()), axis=0) for _, b in self.by_nodes()]
            found |= dict(zip(levels, np.hstack(parts), strict=True))
        return {name: found[name] for name in names if name in found}

    def by_nodes(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Some nodes at a time, with all their realizations."""
        for nodes in chunks(self.size, BLOCK_FLOATS // self.ensemble.sizes["realization"]):
            yield (
                nodes,
                self.ensemble[REALIZATIONS][:, nodes]
                .values[self.numbers]
                .astype(float, copy=False),
            )

    def by_realizations(self) -> Iterator[np.ndarray]:
        """Some whole realizations at a time."""
        for rows in chunks(self.ensemble.sizes["realization"], BLOCK_FLOATS // self.size):
            own = self.numbers[(self.numbers >= rows.start) & (self.numbers < rows.stop)]
            if own.size:
                block = self.ensemble[REALIZATIONS][rows].values
                yield block[own - rows.start].astype(float, copy=False)


def layer_names(ensemble: xr.Dataset) -> list[str]:
    return [own["layer"] for own in json.loads(ensemble.attrs["grids"]) if own["layer"]]


def _probability(name: str) -> float | None:
    found = _QUANTILE.fullmatch(name)
    return float(found[1]) / 100 if found else 0.5 if name == "median" else None
