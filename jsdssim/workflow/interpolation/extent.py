"""Where values are simulated: the cells or targets that the mask and the drift's rasters leave."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jsdssim import io
from jsdssim.errors import InputError
from jsdssim.geometry import Grid, Raster
from jsdssim.io.source import Data, warn
from jsdssim.io.tables.maps import Selection, inherited_crs
from jsdssim.points.sites import SiteTable, covering_cells
from jsdssim.workflow.interpolation import dates, lattice
from jsdssim.workflow.interpolation.drift import Source, as_names, file_of
from jsdssim.workflow.interpolation.targets import Targets

TARGETS, MASK = "targets.csv", "mask.nc"

_MOST_FINE_CELLS = 16_000  # Up to here, a cell mean takes 16 points, and beyond it 9.
_MOST_TRIED, _MOST_IN_TIME = 20_000, 2_000_000


@dataclasses.dataclass(frozen=True)
class Extent:
    """The `places` to simulate, their `keys` in a config, and which cells are kept, if not all.

    `points` are the columns of the file of nodes, if there is one. In time, either those have a
    `time`, or all places are simulated at the `epochs`.
    """

    places: tuple[np.ndarray, np.ndarray]
    keys: dict[str, Any]
    mask: Raster | None = None
    notes: Sequence[str] = ()
    points: dict[str, np.ndarray] | None = None
    epochs: np.ndarray | None = None

    @property
    def size(self) -> int:
        return self.places[0].size * (1 if self.epochs is None else self.epochs.size)

    @property
    def targets(self) -> tuple[np.ndarray, ...]:
        """For `choose_model`: the places, and in time the nodes or a sample of them."""
        if self.epochs is None:
            return self.places if self.points is None else tuple(self.points.values())
        chosen = np.random.default_rng(0).permutation(self.size)[:_MOST_TRIED]
        epoch, place = np.divmod(chosen, self.places[0].size)
        return self.places[0][place], self.places[1][place], self.epochs[epoch]

    def prior_keys(self, sites: SiteTable) -> dict[str, Any]:
        """Those of a config's prior that say when the nodes are."""
        if self.epochs is not None:
            return {"times": dates.as_written(sites, self.epochs).tolist()}
        return {} if sites.time is None else {"node_times": {"file": TARGETS, "column": "time"}}


def read_mask(mask: Data | None, crs: Any) -> tuple[Selection | None, Path | None]:
    """Which places the mask selects, and its file if it has one."""
    if mask is None:
        return None, None
    (name,) = as_names(mask)
    path, variable = (isinstance(name, str) and file_of(name)) or (None, None)
    return io.read_mask(path or name, variable, **inherited_crs(path or name, crs)), path


def of_targets(targets: Targets, sources: list[Source], mask: Selection | None) -> Extent:
    """Marks the targets that are simulated."""
    targets.simulated, causes = _kept(targets.rows.lat, targets.rows.lon, sources, mask, False)
    if causes:
        warn(f"There is no prediction for {targets.rows.where(~targets.simulated)}: {causes}.")
    return _of_points(targets.places)


def _of_points(points: dict[str, np.ndarray]) -> Extent:
    keys = {"grid": {"kind": "from_file", "file": TARGETS}}
    return Extent((points["lat"], points["lon"]), keys, points=points)


def of_epochs(
    sites: SiteTable,
    step: float | None,
    bounds: Sequence[float] | None,
    times: Any,
    sources: list[Source],
    mask: Selection | None,
) -> tuple[Extent, SiteTable]:
    """Maps of dated sites. Those of a raster come back on its cells, which are then the default."""
    cells = lattice.cells_of(sites) if step is None and bounds is None else None
    epochs, notes = dates.epochs(sites, times, cells is not None)
    if cells is None:
        step, bounds = covering_cells(sites, step, bounds, epochs.size)
    else:
        sites, (step, bounds) = cells.sites, cells.square or (None, None)
        notes.append("The sites are the cells of a raster, and so are those of the maps.")
    if cells is None or step is not None:
        found = of_cells(sites, step, bounds, False, sources, mask)
    else:
        lat, lon = (axis.ravel() for axis in np.meshgrid(cells.lat, cells.lon, indexing="ij"))
        kept = _kept(lat, lon, sources, mask, True)[0]
        found = _of_points({"lat": lat[kept], "lon": lon[kept]})
    found = dataclasses.replace(found, epochs=epochs, notes=[*found.notes, *notes])
    if found.size > _MOST_IN_TIME:
        raise InputError(
            f"{found.places[0].size:,} cells at {epochs.size:,} epochs are more than the "
            f"{_MOST_IN_TIME:,} nodes that one run takes. Choose fewer times=, or a larger step=."
        )
    return found, sites


def of_cells(
    sites: SiteTable,
    step: float | None,
    bounds: Sequence[float] | None,
    cell_means: bool,
    sources: list[Source],
    mask: Selection | None,
) -> Extent:
    step, box = covering_cells(sites, step, bounds)
    cells, columns = Grid.regular(step, bounds=box), round(box.width / step)
    lat, lon = np.asarray(cells.lat), np.asarray(cells.lon)
    keys: dict[str, Any] = {"grid": {"kind": "regular", "step": step, "bounds": list(box)}}
    kept, causes = _kept(lat, lon, sources, mask, True)
    if cell_means:
        side = keys["cell_means"] = 4 if lat.size <= _MOST_FINE_CELLS else 3
        offsets = step * ((np.arange(side) + 0.5) / side - 0.5)
        for source in sources:
            whole = [source.covers(lat + a, lon + b) for a in offsets for b in offsets]
            if (kept & ~np.all(whole, axis=0)).any():
                kept, causes = kept & np.all(whole, axis=0), causes or _no_drift(source)
    if kept.all():
        return Extent((lat, lon), keys)
    _require_some(kept, causes)
    keys["grid"]["mask"] = {"file": MASK}
    # A raster needs two rows and two columns, so a single one is halved.
    parts = 2 if min(columns, kept.size // columns) < 2 else 1
    fine = Grid.regular(step / parts, bounds=box)
    rows, across = np.asarray(fine.lat)[:: parts * columns], np.asarray(fine.lon)[: parts * columns]
    raster = Raster(rows, across, np.kron(kept.reshape(-1, columns), np.ones((parts, parts))))
    note = f"{np.sum(~kept):,} of the {kept.size:,} cells were left out of the map: {causes}."
    return Extent((lat[kept], lon[kept]), keys, raster, [note])


def _kept(
    lat: np.ndarray, lon: np.ndarray, sources: list[Source], mask: Selection | None, strictly: bool
) -> tuple[np.ndarray, str]:
    """Which points are kept, and why not the others. `strictly`, no next cell lends its value."""
    tests = {} if mask is None else {"the mask excludes them": mask(lat, lon)}
    for source in sources:
        if source.raster is not None:
            own = np.isfinite(source.raster.in_cell(lat, lon)) if strictly else True
            tests[_no_drift(source)] = source.covers(lat, lon) & own
    kept = np.all([np.ones(lat.size, bool), *tests.values()], axis=0)
    causes = ", or ".join(cause for cause, passed in tests.items() if not passed.all())
    _require_some(kept, causes)
    return kept, causes


def _no_drift(source: Source) -> str:
    is_raster = isinstance(source.covariate, Raster)
    return f"{source.name} has no {'value' if is_raster else 'class that was measured'} there"


def _require_some(kept: np.ndarray, causes: str) -> None:
    if not kept.any():
        raise InputError(f"No place is left to simulate: {causes}. Is it of this region?")
