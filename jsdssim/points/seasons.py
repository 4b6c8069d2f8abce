"""The terms in time that a model's trend may take: cycles, and a steady change."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import fft, optimize

from jsdssim.geometry.sites import first_at_place
from jsdssim.model import Cycle, Elapsed, Plane
from jsdssim.points.declustering import cells
from jsdssim.points.sites import SiteTable

_DAY = 1 / 365.25
_FEWEST_TURNS = 2  # of a cycle whose period is not known
_REGIONS = 6  # along one side
_LEAST_SPREAD = 0.2  # Evenly spread dates give a wave the variance 0.5.
_MOST_BINS, _FINER = 2**15, 8

Offer = Callable[[str, list[Any]], bool]
"""Tries the trend with these covariates, under a name, and says whether they were taken."""


def choose_terms(
    sites: SiteTable,
    plane: Plane,
    offer: Offer,
    residuals: Callable[[], np.ndarray],
) -> list[Cycle | Elapsed]:
    """Each cycle that is taken may then get a second harmonic, and vary over the map."""
    assert sites.time is not None
    taken: list[Cycle | Elapsed] = []
    for name, period in _periods(sites, plane, residuals):
        cycle = None
        if offer(name, [*taken, plain := Cycle(period)]):
            cycle = plain
        if offer(f"{name}, varying in space", [*taken, tilted := Cycle(period, 1, plane)]):
            cycle = tilted
        if cycle is not None:
            richer = Cycle(period, 2, cycle.plane)
            taken.append(richer if offer(f"{name}, second harmonic", [*taken, richer]) else cycle)
    steady = Elapsed(float(sites.time.min()))
    return [*taken, steady] if offer("Trend in time", [*taken, steady]) else taken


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
