"""What is known of a field before the data."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any, Literal, overload

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim import harmonics
from jsdssim._checks.arrays import (
    array_module,
    as_count,
    as_fields,
    as_floats,
    constant,
    is_concrete,
    on_device,
)
from jsdssim._checks.parameters import parameter
from jsdssim.covariance import Covariance, Dense, ExponentialTaper, Independent, Layered, Spectral
from jsdssim.covariance.layers import layer_count
from jsdssim.covariance.spectral import Taper
from jsdssim.covariance.time import require_rate
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Grid, Sites
from jsdssim.geometry.sites import OFF_NODE, node_at
from jsdssim.geometry.timing import Timing
from jsdssim.harmonics.coefficients import Coefficients, as_gauss
from jsdssim.model import summaries
from jsdssim.model.layered_grid import LayeredGrid
from jsdssim.model.patterns import PlaceFunction, as_harmonics, evaluate
from jsdssim.model.prior_parts import as_mean, as_node_times, as_table, as_times, as_trend, by_layer
from jsdssim.model.trend import LocalHarmonics, Trend
from jsdssim.operators import NonLinear, Operator, Stack, as_operator
from jsdssim.operators.base import fits_grid
from jsdssim.operators.epochs import BETWEEN, epoch_at
from jsdssim.operators.layers import Same
from jsdssim.operators.points import Points
from jsdssim.transforms.histogram import Histogram
from jsdssim.transforms.table import EpochTable, LayerTables, LookupTable, Table

Mean = ArrayLike | PlaceFunction


class Prior(eqx.Module):
    """A grid, a covariance, a mean and, for direct simulation, a lookup table.

    Parameters
    ----------
    grid
        The nodes to simulate.
    covariance
        A covariance model, or a matrix with a row and a column per node.
    mean
        A number, a field, or a function of `lat` and `lon` in degrees, with longitudes that run
        as the grid's do. Point data between the nodes need a number, a function, or a field that
        is a sum of harmonics up to degree 50.
    table
        A `LookupTable` or `RegionalTable`. Without one, the simulation is Gaussian.
    trend
        An unknown part of the mean, such as `Trend.constant()` for ordinary kriging.
    times
        For a covariance in time: the epochs of the posterior's mean and of realizations, as numbers
        or dates. Data may lie at any time. A mean or trend function may then take `time` too.
    node_times
        In place of `times`, one time for each node, as along a track. Fields then have no axis of
        epochs, and only point data can be used.

    In a prior from `stack` or `correlated`, `mean`, `table` and `trend` are dicts by layer name.
    """

    grid: Grid | LayeredGrid
    covariance: Covariance
    mean: Array | PlaceFunction | dict[str, Array | PlaceFunction] = parameter()
    table: Table | dict[str, Table | None] | None = None
    trend: Trend | dict[str, Trend | None] | None = None
    times: Float[Array, " times"] | None = None
    node_times: Float[Array, " n"] | None = None

    def __init__(
        self,
        grid: Grid | LayeredGrid,
        covariance: Covariance | ArrayLike,
        mean: Mean | Mapping[str, Mean] = 0.0,
        table: Table | Mapping[str, Table | None] | None = None,
        *,
        trend: Trend | Mapping[str, Trend | None] | None = None,
        times: Any = None,
        node_times: Any = None,
    ) -> None:
        if not isinstance(grid, Grid | LayeredGrid):
            raise InputError(f"grid must be a Grid, not {type(grid).__name__}.")
        self.grid = grid
        self.covariance = covariance if isinstance(covariance, Covariance) else Dense(covariance)
        self.times = as_times(times, self.covariance)
        self.node_times = as_node_times(node_times, times, grid, self.covariance)
        n_layers = len(self._layout.grids)
        if layer_count(self.covariance) != n_layers:
            raise InputError(
                f"The covariance has {layer_count(self.covariance)} layers, but the prior has "
                f"{n_layers}. Use Prior.correlated with one name per layer."
            )
        for i, own in enumerate(self._layout.grids):
            _marginal(self.covariance, i).check_grid(own)
        if isinstance(grid, Grid):
            self.mean = as_mean(mean, grid)
            self.table = as_table(table, grid)
            self.trend = as_trend(trend, grid)
            return
        self.mean = by_layer("mean", mean, 0.0, grid, as_mean)
        self.table = by_layer("table", table, None, grid, as_table)
        self.trend = by_layer("trend", trend, None, grid, as_trend)

    @classmethod
    def from_gauss(
        cls,
        grid: Grid,
        coefficients: Coefficients,
        max_degree: int | None = None,
        *,
        taper: Taper | Literal["paper"] | None = "paper",
        lookup: Literal["smooth", "nearest"] | None = "smooth",
        area_weighted: bool = False,
        reference_radius: float | None = None,
    ) -> "Prior":
        """The prior of a radial magnetic field that is like one or many training models.

        The covariance comes from their mean Lowes spectrum at the grid's radius, the histogram from
        their radial fields on the grid, and the mean is 0.

        Parameters
        ----------
        coefficients
            Gauss coefficients of shape `(..., 2, L + 1, L + 1)`, or pyshtools objects.
        max_degree
            The degree at which to cut the models; by default, they are used whole.
        taper
            Continues the spectrum; by default, `ExponentialTaper()`.
        lookup
            As in `LookupTable.from_training`, or None for Gaussian simulation.
        area_weighted
            Whether each node counts in the histogram by its area. The paper counts them alike.
        reference_radius
            As in `harmonics.from_gauss`.
        """
        gauss, radius = as_gauss(coefficients, reference_radius)
        if max_degree is not None:
            size = as_count("max_degree", max_degree) + 1
            if size > gauss.shape[-1]:
                raise InputError(
                    f"max_degree is {max_degree}, but the training models end at degree "
                    f"{gauss.shape[-1] - 1}. Lower it, or leave it out."
                )
            gauss = gauss[..., :size, :size]
        spectra = harmonics.lowes_spectrum(gauss, grid.radius, radius)
        power = spectra.reshape(-1, spectra.shape[-1]).mean(axis=0)
        model = Spectral.from_lowes(power, ExponentialTaper() if taper == "paper" else taper)
        if lookup is None:
            return cls._trained(grid, model, None, None)
        fields = harmonics.from_gauss(grid, gauss, radius)
        histogram = Histogram.from_fields(grid, fields, area_weighted=area_weighted)
        return cls._trained(grid, model, histogram, lookup)

    @classmethod
    def _trained(
        cls, grid: Grid, model: Covariance, histogram: Histogram | None, lookup: Any
    ) -> "Prior":
        table = None if histogram is None else LookupTable.from_training(histogram, lookup=lookup)
        return cls(grid, model, table=table)

    @classmethod
    def stack(cls, **layers: "Prior") -> "Prior":
        """Independent layers on one path, with their nodes in the order given.

        The layers of a layered prior within the stack get the names `"outer.inner"`.
        """
        if not layers or not all(type(layer) is Prior for layer in layers.values()):
            raise InputError(
                "Prior.stack takes one Prior per name, as in stack(core=a, crust=b). A CopulaPrior "
                "or PatternPrior cannot be a layer: give the layer a lookup table instead."
            )
        own = [layer.node_times for layer in layers.values() if layer.node_times is not None]
        if 0 < len(own) < len(layers):
            raise UnsupportedError("Give node_times to all layers, or give times= instead.")
        times = [layer.times for layer in layers.values() if layer.times is not None]
        if is_concrete(times) and not all(np.array_equal(own, times[0]) for own in times):
            raise InputError("The layers have different times. Give all the same epochs.")
        flat: dict[str, Prior] = {}
        for name, layer in layers.items():
            flat |= {f"{name}.{n}": p for n, p in layer.layers.items()} or {name: layer}
        return cls(
            LayeredGrid({name: layer._layout.grids[0] for name, layer in flat.items()}),
            Independent(tuple(layer.covariance for layer in layers.values())),
            {name: layer._each(layer.mean)[0] for name, layer in flat.items()},
            {name: layer._each(layer.table)[0] for name, layer in flat.items()},
            trend={name: layer._each(layer.trend)[0] for name, layer in flat.items()},
            times=times[0] if times else None,
            node_times=array_module(own).concatenate(own) if own else None,
        )

    @classmethod
    def correlated(
        cls,
        grid: Grid,
        covariance: Layered,
        names: Sequence[str],
        mean: Mean | Mapping[str, Mean] = 0.0,
        table: Table | Mapping[str, Table | None] | None = None,
        *,
        trend: Trend | Mapping[str, Trend | None] | None = None,
        radii: ArrayLike | None = None,
        times: Any = None,
    ) -> "Prior":
        """Layers on one grid with a covariance between them: variables, shells or epochs.

        `mean`, `table` and `trend` are each one for all layers, or a dict by name. `radii` gives
        each layer its own radius in km.
        """
        if isinstance(names, str) or len(set(names)) != len(names):
            raise InputError(f"names must be a list of different names, but is {names!r}.")
        grids = [grid] * len(names)
        if radii is not None:
            each = as_floats("radii", radii, 1)
            if each.size != len(names):
                raise InputError(f"There are {each.size} radii for {len(names)} layers.")
            grids = [eqx.tree_at(lambda g: g.radius, grid, radius) for radius in each]
        layered = LayeredGrid(dict(zip(names, grids, strict=True)))
        return cls(layered, covariance, mean, table, trend=trend, times=times)

    def __repr__(self) -> str:
        rows: dict[str, str | None] = {}
        parts = map(self._each, (self.mean, self.table, self.trend))
        for name, grid, mean, table, trend in zip(
            self._layout.names, self._layout.grids, *parts, strict=True
        ):
            words = [summaries.of_grid(grid), f"mean {summaries.of_numbers(mean)}"]
            words += ["a trend"] * (trend is not None) + ["a lookup table"] * (table is not None)
            rows[name or "field"] = ", ".join(words)
        if self.times is not None:
            rows["times"] = f"{self.times.size:,}, {summaries.of_numbers(self.times)}"
        covariance = re.sub(r"(?<=\() | (?=\))", "", " ".join(repr(self.covariance).split()))
        return summaries.block(type(self).__name__, rows | {"covariance": covariance})

    @property
    def layers(self) -> dict[str, "Prior"]:
        """Each layer's own prior, by name; empty for a prior without layers."""
        if isinstance(self.grid, Grid):
            return {}
        parts = map(self._each, (self.mean, self.table, self.trend))
        layers = zip(self.grid.names, self.grid.grids, *parts, strict=True)
        found = {}
        for i, (name, grid, mean, table, trend) in enumerate(layers):
            model = _marginal(self.covariance, i)
            when = {"times": self.times} if model.in_time else {}
            if when and self.node_times is not None:
                when = {"node_times": self.node_times[self.grid.slices[name]]}
            found[name] = Prior(grid, model, mean, table, trend=trend, **when)
        return found

    @property
    def in_time(self) -> bool:
        """Whether the field changes in time, so that data need dates."""
        return self.covariance.in_time

    @property
    def histogram(self) -> Histogram | None:
        """The training histogram, if one table holds for all nodes."""
        return self.table.histogram if isinstance(self.table, LookupTable) else None

    @property
    def has_trend(self) -> bool:
        """Whether part of the mean is unknown."""
        return any(trend is not None for trend in self._each(self.trend))

    def without_table(self) -> "Prior":
        """The same prior for Gaussian simulation."""
        none = None if isinstance(self.grid, Grid) else dict.fromkeys(self.grid.names)
        return eqx.tree_at(lambda p: p.table, self, none, is_leaf=lambda leaf: leaf is None)

    def split(self, fields: ArrayLike) -> dict[str, Array]:
        """Cut fields of shape `(..., n_nodes)` into one array per layer."""
        if isinstance(self.grid, Grid):
            raise InputError("This prior has no layers to split. Build it with Prior.stack.")
        fields = as_fields("fields", fields, self.grid.size)
        return {name: fields[..., nodes] for name, nodes in self.grid.slices.items()}

    @overload
    def align(self, operator: Operator | ArrayLike) -> Operator: ...
    @overload
    def align(self, operator: Same) -> Same: ...
    def align(self, operator: Any) -> Any:
        """`operator` on all of this prior's nodes, with its layers matched by name."""
        if isinstance(operator, NonLinear):
            return operator._with_parts(self.align)
        return self._aligned(operator)[0]

    def _aligned(self, operator: Operator | ArrayLike) -> tuple[Operator, Any]:
        """Also whether it was built on the prior's grids, as from `fits_grid`."""
        if self.node_times is not None:
            raise UnsupportedError("An operator needs all nodes at one time. Use Prior(times=).")
        operator, layout = as_operator(operator), self._layout
        if isinstance(operator, Stack) and isinstance(self.grid, LayeredGrid):
            operator = operator.aligned({name: grid.size for name, grid in layout.layers.items()})
            pairs = list(zip(operator.parts, layout.grids, strict=True))
        elif operator.shape[1] == layout.size:
            pairs = [(operator, layout.grids[0])] if len(layout.grids) == 1 else []
        else:
            raise InputError(
                f"The operator is for {operator.shape[1]} nodes, but the prior has "
                f"{self.grid.size}. Build it on the prior's grid; with layers, use operators.stack."
            )
        fits = np.True_
        for part, grid in pairs:
            fits = fits & fits_grid(part, grid)
        return operator, fits

    def _resolved(self, link: Any, on_nodes: bool = True) -> tuple[Sites | Operator, Any]:
        """A linear operator as engines take it, sites or rows, and whether it suits this prior."""
        if not isinstance(link, Points):
            return self._aligned(link)
        sites = self.locate(link) if on_nodes else self._sites_of(link)
        return sites, self._knows(sites)

    def _sites_of(self, points: Points) -> Sites:
        self._check_timing(points.timing)
        return Sites.at(*points.positions, self._layer_of(points)).when(points.timing)

    def _check_timing(self, timing: Timing | None) -> None:
        if timing is None and self.in_time:
            raise InputError("The prior changes in time, so a date is needed. Give time=.")
        if timing is not None and not self.in_time:
            raise InputError(
                "A time was given, but the prior does not change in time. Use a covariance such as "
                "covariance.Evolving(model, length), or leave time= out to pool all dates."
            )
        if timing is not None and is_concrete(is_rate := timing.is_instant_rate) and is_rate.any():
            require_rate(self.covariance)

    def _layer_of(self, points: Points) -> int:
        names = self.grid.names if isinstance(self.grid, LayeredGrid) else (None,)
        name = names[0] if points.layer is None and len(names) == 1 else points.layer
        if name not in names:
            remedy = f"Set layer= to one of {list(names)}." if names[0] else "Leave layer= out."
            raise InputError(f"The points are in the layer {points.layer!r}. {remedy}")
        return names.index(name)

    def locate(self, points: Points) -> Sites:
        """The sites of point data: their layer, and the node that each lies on, if any."""
        layer, sites = self._layer_of(points), self._sites_of(points)
        nodes = node_at(self._layout.grids[layer].sites.xyz, sites.xyz)
        if is_concrete(nodes) and (between := np.asarray(nodes) == OFF_NODE).any():
            for what, remedy in self._only_at_nodes(layer):
                raise UnsupportedError(
                    f"{between.sum()} points (first, row {between.argmax()}) lie between the "
                    f"nodes, but {what} is known only at the nodes. {remedy}"
                )
        if self.node_times is not None:
            nodes = constant(np.full(sites.shape, OFF_NODE))
        elif points.timing is not None:
            epoch = epoch_at(self._layout.times, points.timing)  # type: ignore[arg-type]
            xp = array_module(nodes, epoch)
            is_on = (xp.asarray(nodes) != OFF_NODE) & (epoch != BETWEEN)
            nodes = on_device(xp.where(is_on, xp.add(nodes, epoch * self.grid.size), OFF_NODE))
        return sites.replace(node=nodes)

    def _only_at_nodes(self, layer: int) -> Iterator[tuple[str, str]]:
        """The parts of a layer that have no values between its nodes, each with a remedy."""
        mean, trend = self._each(self.mean)[layer], self._each(self.trend)[layer]
        if _marginal(self.covariance, layer).nodes_only:
            yield "the prior's covariance", "Give it as a covariance model."
        grid = self._layout.grids[layer]
        if _varies_by_node(mean) and as_harmonics(mean, grid) is None:
            yield "the prior's mean", "Give it as a number or a function of lat and lon."
        if (
            trend is not None
            and not callable(own := trend.patterns)
            and as_harmonics(own, grid) is None
        ):
            yield "the prior's trend", "Give it as a function of lat and lon."

    def _knows(self, sites: Sites) -> Any:
        """Whether the covariance is known at all of these sites."""
        layers = range(len(self._layout.grids))
        limited = [_marginal(self.covariance, i).nodes_only for i in layers]
        if is_concrete(sites) or not any(limited):
            return np.True_  # `locate` has seen to it.
        return ~jnp.any((sites.node == OFF_NODE) & jnp.array(limited)[sites.layer])

    def mean_at(self, sites: Sites) -> Float[Array, " n"]:
        """The prior mean at 1-D sites."""
        means = map(evaluate, self._each(self.mean), self._layout.grids, repeat(sites))
        first, *others = (_within(sites, i, mean) for i, mean in enumerate(means))
        return on_device(sum(others, first))

    def trend_at(self, sites: Sites) -> Float[Array, "n p"]:
        """The patterns of all layers' trends at 1-D sites, one column each."""
        return self._trend_at(sites, {})

    def _trend_at(self, sites: Sites, local: Mapping[int, LocalHarmonics]) -> Float[Array, "n p"]:
        """As `trend_at`, but the layers in `local` have those patterns instead."""
        rows = self._trend_rows(sites, local)
        return on_device(array_module(rows).vstack(rows).T)

    def _trend_rows(self, sites: Sites, local: Mapping[int, LocalHarmonics]) -> list[Any]:
        """For each layer, its patterns as rows."""
        rows = []
        for i, trend in enumerate(self._each(self.trend)):
            patterns: Any = np.zeros((0, sites.size))
            if i in local:
                patterns = local[i](sites.xyz)
            elif trend is not None:
                patterns = evaluate(trend.patterns, self._layout.grids[i], sites)
            rows.append(array_module(sites, patterns).atleast_2d(_within(sites, i, patterns)))
        return rows

    def covariance_matrix(self) -> Float[Array, "n n"]:
        """The covariance among all nodes."""
        return self._layout.covariance_matrix(self.covariance)

    @property
    def node_table(self) -> Table | None:
        """One table for all nodes, or None if all of them are Gaussian."""
        tables = self._each(self.table)
        table = tables[0]
        if isinstance(self.grid, LayeredGrid) and any(own is not None for own in tables):
            table = LayerTables(tables, tuple(nodes.start for nodes in self.grid.slices.values()))
        return EpochTable(table, self.grid.size) if table is not None and self.in_time else table

    @property
    def _layout(self) -> LayeredGrid:
        """The grid as layers, of which a plain grid has one, and with its epochs."""
        layers = self.grid.layers if isinstance(self.grid, LayeredGrid) else {"": self.grid}
        if self.node_times is not None:
            return LayeredGrid(layers, node_times=self.node_times)
        # Engines need some nodes, even if the user wants none.
        is_open = self.times is None and self.in_time
        return LayeredGrid(layers, constant(np.zeros(1)) if is_open else self.times)

    def _each(self, part: Any) -> tuple:
        """The mean, table or trend of each layer."""
        return (part,) if isinstance(self.grid, Grid) else tuple(part[n] for n in self.grid.names)


def _marginal(covariance: Covariance, layer: int) -> Covariance:
    return covariance.marginal(layer) if isinstance(covariance, Layered) else covariance


def _within(sites: Sites, layer: int, values: Any) -> Any:
    xp = array_module(sites, values)
    return xp.where(xp.asarray(sites.layer) == layer, values, 0.0)


def _varies_by_node(mean: Any) -> bool:
    if callable(mean) or mean.ndim == 0:
        return False
    return not is_concrete(mean) or bool(np.ptp(np.asarray(mean)))
