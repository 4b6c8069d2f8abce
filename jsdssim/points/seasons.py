"""The terms in time that a model's trend may take: cycles, and a steady change."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
from scipy import fft, optimize

from jsdssim.geometry.sites import first_at_place
from jsdssim.model import Cycle, Elapsed, Plane
from jsdssim.points.declustering import cells
from jsdssim.points.search.design import is_determined, orthonormal
from jsdssim.points.sites import SiteTable

_DAY = 1 / 365.25
_FEWEST_TURNS = 2  # of a cycle whose period is not known
_REGIONS = 6  # along one side
_LEAST_SPREAD = 0.2  # Evenly spread dates give a wave the variance 0.5.
_MOST_BINS, _FINER = 2**15, 8


class Search(Protocol):
    def add_trend(self, name: str, design: np.ndarray, *, least_gain: float) -> bool: ...

    def residuals(self) -> np.ndarray: ...


@dataclasses.dataclass
class TermsInTime:
    """Those `taken` so far. They join the trend's other columns, `design`, in the `search`."""

    search: Search
    sites: SiteTable
    design: np.ndarray
    plane: Plane
    taken: list[Cycle | Elapsed] = dataclasses.field(default_factory=list)
    _names: list[str] = dataclasses.field(default_factory=list)

    @property
    def columns(self) -> np.ndarray:
        return self._columns(self.taken)

    def add_cycles(self) -> None:
        """These come before the structures, which would else take their place."""
        for name, period in _periods(self.sites, self.plane, self.search.residuals):
            before = self.taken
            self._offer(name, [*before, Cycle(period)])
            self._offer(f"{name}, varying in space", [*before, Cycle(period, 1, self.plane)])
            self._names += [name] * (self.taken is not before)

    def refine(self) -> None:
        """These come after the structures, without which a wide anomaly would pass for one."""
        for number, name in enumerate(self._names):
            terms: list[Any] = list(self.taken)
            terms[number] = Cycle(terms[number].period, 2, terms[number].plane)
            self._offer(f"{name}, second harmonic", terms)
        self._offer("Trend in time", [*self.taken, Elapsed(np.asarray(self.sites.time).min())])

    def _offer(self, name: str, terms: list[Cycle | Elapsed]) -> None:
        wider = np.c_[self.design, self._columns(terms)]
        # Other places at the same date hide such a term from the trial, which need only not lose.
        if is_determined(wider) and self.search.add_trend(name, orthonormal(wider), least_gain=-2):
            self.taken = terms

    def _columns(self, terms: list[Cycle | Elapsed]) -> np.ndarray:
        rows = (term(self.sites.lat, self.sites.lon, self.sites.time) for term in terms)
        return np.vstack([np.zeros((0, len(self.sites))), *rows]).T


def _periods(
    sites: SiteTable, plane: Plane, residuals: Callable[[], np.ndarray]
) -> Iterator[tuple[str, Any]]:
    """Those of the calendar that the dates cover, and last the strongest that is left."""
    assert sites.time is not None
    span, known = np.ptp(sites.time), []
    for name, length, period in (("Yearly cycle", 1.0, 1.0), ("Daily cycle", _DAY, "day")):
        if sites.are_dates and span > 0.9 * length and _covers(Cycle(period), sites):
            known.append(length)
            yield name, period
    found = _strongest_period(sites, residuals(), plane)
    is_new = found and all(abs(span / found - span / length) > 1 for length in known)
    if found and is_new and _covers(Cycle(found), sites):
        days = f"{found / _DAY:.4g} days" if found < 1 else f"{found:.4g} years"
        yield f"Cycle of {days if sites.are_dates else f'{found:.4g}'}", found


def _covers(cycle: Cycle, sites: SiteTable) -> bool:
    """Whether regions are seen in all parts of a cycle: not so a yearly survey, or an orbit."""
    waves = np.asarray(cycle(sites.lat, sites.lon, sites.time))
    size = np.degrees(np.linalg.norm(np.ptp(sites.xyz, axis=0))) / _REGIONS
    region = cells(sites.xyz, size, np.random.default_rng(0))
    means = np.array([np.bincount(region, wave) for wave in waves]) / np.bincount(region)
    return bool(np.linalg.eigvalsh(np.cov(waves - means[:, region]))[0] > _LEAST_SPREAD)


def _strongest_period(sites: SiteTable, values: np.ndarray, plane: Plane) -> float | None:
    """The peak of the periodogram, if it stands out of the frequencies around it."""
    assert sites.time is not None
    dates, date = np.unique(sites.time, return_inverse=True)
    span, place = np.ptp(dates), first_at_place(sites.xyz)
    turns, counts = (dates - dates[0]) / span, np.bincount(place)
    bins = min(round(span / np.median(np.diff(dates))), _MOST_BINS)
    if bins < 6 * _FEWEST_TURNS:
        return None
    values = values - np.where(
        counts[place] > 4, np.bincount(place, values)[place] / counts[place], 0
    )
    patterns = np.linalg.qr(np.vstack([1 + 0 * values, plane(sites.lat, sites.lon)]).T)[0]
    sums = np.array([np.bincount(date, values * pattern) for pattern in patterns.T])
    binned = [np.bincount(np.rint(turns * bins).astype(int), row) for row in sums]
    power = np.sum(abs(fft.rfft(binned, _FINER * bins)) ** 2, axis=0)
    first = _FINER * _FEWEST_TURNS
    peak = first + power[first : _FINER * bins // 3].argmax()
    around = power[peak // 2 : 2 * peak]
    if power[peak] < 2 * np.log(bins) * np.median(around):
        return None

    def unexplained(frequency: float) -> float:
        wave, weights = np.exp(2j * np.pi * frequency * turns), np.bincount(date)
        wave -= np.average(wave, weights=weights)
        waves = np.array([wave.real, wave.imag])
        seen = waves @ sums.T
        return -np.sum(seen * np.linalg.lstsq(weights * waves @ waves.T, seen)[0])

    frequency = optimize.minimize_scalar(unexplained, bounds=peak / _FINER + np.r_[-0.3, 0.3]).x
    return float(f"{span / frequency:.6g}")
