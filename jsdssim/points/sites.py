"""From the rows of a table to distinct sites, and the grid around them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jsdssim._checks.arrays import (
    as_floats,
    as_non_negative,
    as_one_or_each,
    as_positions,
    as_positive,
)
from jsdssim._checks.missing import warn_of_codes
from jsdssim._checks.times import dates_as_years
from jsdssim.errors import InputError
from jsdssim.geometry import Grid
from jsdssim.geometry.box import GLOBE, Box, round_step
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.sites import first_at_place
from jsdssim.points.directions import as_angles, as_vectors, nearest_turn

FEWEST_SITES = 5

_NODES_PER_SITE, _FEWEST_NODES, _MOST_NODES = 20, 2_600, 65_000
_MARGIN = 0.05
_NEARLY_ALL_LATITUDES = 120


@dataclasses.dataclass(frozen=True)
class SiteTable:
    """Distinct points with a value and its noise, from `merge`. Index it by numbers or a mask.

    The sites keep the order of the rows. Each stands for `rows` rows, the first on `line`. With a
    `time`, a site is a place at one time, which is a decimal year if the times `are_dates`.
    """

    lat: np.ndarray
    lon: np.ndarray
    value: np.ndarray
    noise: np.ndarray
    rows: np.ndarray
    line: np.ndarray
    time: np.ndarray | None = None
    are_dates: bool = False

    def __len__(self) -> int:
        return self.value.size

    def __getitem__(self, chosen: np.ndarray) -> "SiteTable":
        taken: dict[str, Any] = {name: column[chosen] for name, column in self.columns.items()}
        return dataclasses.replace(self, **taken)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The attributes that have an entry for each site."""
        return {name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)}

    @property
    def places(self) -> "SiteTable":
        """The first site at each place."""
        return self if self.time is None else self[np.unique(first_at_place(self.xyz))]

    @property
    def xyz(self) -> np.ndarray:
        """The sites' unit vectors."""
        return host_vectors(self.lat, self.lon)

    @property
    def box(self) -> Box:
        """The smallest box that holds the sites, with a margin."""
        box = Box.around(self.lat, self.lon)
        across = box.width * math.cos(math.radians(abs(self.lat).min()))
        box = box.padded(_MARGIN * max(box.height, across))
        return GLOBE if box.width == 360 and box.height > _NEARLY_ALL_LATITUDES else box


def merge(
    lat: ArrayLike,
    lon: ArrayLike,
    values: ArrayLike,
    noise: ArrayLike = 0.0,
    line: ArrayLike | None = None,
    *,
    period: float | None = None,
    time: Any = None,
) -> SiteTable:
    """One site per point: the weighted mean of rows with noise, or the median of exact ones.

    Parameters
    ----------
    lat, lon, values
        One entry for each row.
    noise
        The standard deviation of the rows' errors: one number, or one each.
    line
        A label for each row, such as its line in a file; by default its number from 0.
    period
        If the values are angles, a whole turn. Repeats are then merged on the circle.
    time
        A date or a number for each row. Only rows at one place and time are then merged.
    """
    import pandas as pd

    lat, lon = map(np.asarray, as_positions(lat, lon))
    value = np.asarray(as_floats("values", values, 1))
    warn_of_codes("values", value)
    line = np.arange(lat.size) if line is None else np.asarray(line)
    if not (lat.size and value.shape == line.shape == lat.shape):
        raise InputError(
            f"There are {lat.size:,} sites, {value.size:,} values and {line.size:,} lines. Give "
            "at least one place, and one of each for every place."
        )
    noise = np.asarray(
        as_one_or_each("noise", as_non_negative("noise", noise, None), lat.size, "row")
    )
    years = dates_as_years(time)
    are_dates = years is not time
    if time is not None:
        time = np.asarray(as_one_or_each("time", years, lat.size, "row"))
    repeated = first_at_site(host_vectors(lat, lon), time)
    first, site, rows = np.unique(repeated, return_inverse=True, return_counts=True)
    is_positive = value.min() >= 0
    if period is not None:
        value = _about_their_means(value, site, float(as_positive("period", period)))
    exact = noise == 0
    median = pd.Series(np.where(exact, value, np.nan)).groupby(site).median().to_numpy()
    unit = noise.max() or 1.0
    weight = (unit / np.where(exact, unit, noise)) ** 2
    total = np.bincount(site, weight)
    mean = value[first] + np.bincount(site, weight * (value - value[first][site])) / total
    is_noisy = np.isnan(median)
    combined = np.where(is_noisy, mean, median), np.where(is_noisy, unit / np.sqrt(total), 0.0)
    if period is not None and is_positive:
        combined = combined[0] % period, combined[1]
    when = None if time is None else time[first]
    return SiteTable(lat[first], lon[first], *combined, rows, line[first], when, are_dates)


def first_at_site(xyz: np.ndarray, time: np.ndarray | None) -> np.ndarray:
    """For each row, the first with its place and its time."""
    repeated = first_at_place(xyz)
    if time is None:
        return repeated
    keys = np.column_stack([repeated, time])
    _, first, site = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return first[site.ravel()]


def _about_their_means(angles: np.ndarray, site: np.ndarray, period: float) -> np.ndarray:
    """Each angle within half a turn of its site's mean direction."""
    vectors = as_vectors(angles, period)
    means = as_angles(
        np.bincount(site, vectors.real) + 1j * np.bincount(site, vectors.imag), period
    )
    return nearest_turn(angles, means[site], period)


def as_sites(sites: SiteTable) -> SiteTable:
    if not isinstance(sites, SiteTable):
        raise InputError(
            f"sites must be a SiteTable, not {type(sites).__name__}. Make one with "
            "points.merge(lat, lon, values)."
        )
    return sites


def require_enough(sites: SiteTable, which: str) -> None:
    if len(sites) < FEWEST_SITES:
        raise InputError(
            f"Fitting a covariance takes at least {FEWEST_SITES} distinct sites, but there are "
            f"{len(sites)} {which}. With fewer, state the covariance in a config."
        )
    if sites.time is not None and (not np.ptp(sites.time) or len(sites.places) < 2):
        raise InputError(
            f"The sites {which} all have the same {'place' if np.ptp(sites.time) else 'time'}. A "
            "model in space and time needs several of both. For one date, leave out time=."
        )
    if np.ptp(sites.value) == 0:
        raise InputError(
            f"All sites {which} have the value {sites.value[0]:g}, so there is nothing to "
            "interpolate. Is it the right column?"
        )


def covering_grid(
    sites: SiteTable, step: float | None = None, bounds: Sequence[float] | None = None
) -> Grid:
    """A regular grid of whole cells that covers the sites, or `bounds` as in `Grid.regular`.

    By default `step` is a round number of degrees that gives about 20 cells for each site, and
    from 2,600 to 65,000 in all.
    """
    step, box = covering_cells(sites, step, bounds)
    return Grid.regular(step, bounds=box)


def covering_cells(
    sites: SiteTable, step: float | None, bounds: Sequence[float] | None, n_epochs: int = 1
) -> tuple[float, Box]:
    box = as_sites(sites).box if bounds is None else Box.of(bounds)
    if step is None:
        nodes = max(min(_NODES_PER_SITE * len(sites.places), _MOST_NODES / n_epochs), _FEWEST_NODES)
        step = round_step(math.sqrt(box.height * box.width / nodes))
    step = float(as_positive("step", step))
    counts = np.array([box.height, box.width]) / step
    if bounds is None or not np.allclose(counts, counts.round(), rtol=1e-9, atol=0):
        box = box.snapped(step)
    return step, box
