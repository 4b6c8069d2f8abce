"""The parts of a report on one layer."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jsdssim import diagnostics, plot
from jsdssim._checks.arrays import as_host_floats
from jsdssim.diagnostics._chance import chance_shift
from jsdssim.diagnostics._coefficients import highest_host_degree
from jsdssim.diagnostics._ensemble import Ensemble
from jsdssim.diagnostics._epochs import epoch_labels
from jsdssim.diagnostics._subject import Subject
from jsdssim.model import Histogram
from jsdssim.patterns import PatternPrior
from jsdssim.plot._colours import colour_limits
from jsdssim.report import _magnetic, verdicts
from jsdssim.report._shapes import shapes_part
from jsdssim.report._time import History, time_sections
from jsdssim.report.figures import blank_figure, colorbar_below, map_figure, new_figure
from jsdssim.report.page import Picture, Section, shown
from jsdssim.report.scales import deviation_limits, fenced, spread_style
from jsdssim.report.verdicts import Verdict

_MOST_DOTS = 2_000  # More would hide the map.
_FAINT_MEAN = 0.4
_MOST_CURVES = 100
_FEWEST_FOR_MARGINALS = 100
_MOST_DEGREE = 200
_TRANSFORM_WORK = 1e10
_BAND = "The band holds 90\u00a0% of the realizations."


@dataclass
class LayerReport:
    """Builds a layer's sections, and gathers its `verdicts` and `summary` on the way.

    `fields` are all realizations, and `sample` those that fit in memory. In time they are of one
    epoch, and `history` has all.
    """

    subject: Subject
    fields: Ensemble
    sample: Ensemble
    quantity: str
    units: str
    back_transform: Callable[[np.ndarray], Any] | None
    coastlines: bool
    cmap: Any
    history: History | None = None
    suffix: str = ""
    smooth: bool = True
    magnetic: bool = False
    truth: Ensemble | None = None
    training: Ensemble | None = None
    exceed: list[float] = field(default_factory=list)
    verdicts: list[Verdict] = field(default_factory=list)
    summary: dict[str, Any] = field(default_factory=dict)

    def sections(self, shown: "LayerReport") -> list[Section]:
        """`shown` has the values that the user gets: these, or their means over cells."""
        maps, *others = shown._of_values()
        maps = replace(maps, pictures=[*maps.pictures, *self._reduction(shown)])
        reproduction = [self._histograms(), *self._variogram(), *self._spectra()]
        agreement = Section(self._titled("Agreement with the prior"), self._basis(), reproduction)
        return [maps, *time_sections(shown), agreement, *self._shapes(), *others]

    def _of_values(self) -> list[Section]:
        mean, deviation = self.moments
        self.summary |= {"n_nodes": mean.size, "quantity": self.quantity, "units": self.units}
        limits, mean_limits = self.limits, self.mean_limits
        pictures = self._maps(mean, deviation, limits, mean_limits) + self._exceedance()
        return [
            Section(self._titled("Maps"), self._monte_carlo_error(), pictures),
            *self._marginals(deviation, mean_limits),
            *_magnetic.sections(self, mean, mean_limits),
        ]

    def _maps(
        self, mean: np.ndarray, deviation: np.ndarray, limits: Any, mean_limits: Any
    ) -> list[Picture]:
        n, areas = len(self.fields), abs(np.asarray(self.subject.grid.weights))
        typical = float(np.sqrt(np.average(deviation**2, weights=areas)))
        self.summary["mean"] = float(np.average(mean, weights=areas))
        self.summary["rms_deviation"] = typical if n > 1 else None
        points = [
            data
            for data in getattr(self.subject.model, "observations", ())
            if data.size and data.operator.gives_values_of(self.subject.layer)
        ]
        caption = "The spread of the realizations." if n > 1 else "One realization has no spread."
        points = points if sum(data.size for data in points) <= _MOST_DOTS else []
        caption += " Dots mark the point data." * bool(points)
        of_mean = f"The mean of {n:,} realizations." if n > 1 else "The only realization."
        if mean_limits != limits:
            of_mean += " Its colour scale is narrower than theirs."
        spread = {"data": points or None, "limits": deviation_limits(deviation, n)}
        spread |= spread_style(deviation)
        pictures = [
            self._map("mean", "Ensemble mean", mean, of_mean, limits=mean_limits),
            self._map("deviation", "Standard deviation", deviation, caption, **spread),
            self._realizations(limits),
        ]
        if self.truth is not None:
            truth = self.shown(self.truth).read()[0]
            error = float(np.sqrt(np.average((mean - truth) ** 2, weights=areas)))
            self.summary["rms_error_of_mean"] = error
            caption = f"The known true field. The ensemble mean is {self._amount(error)} from it"
            caption += f" (rms), and the spread is {self._amount(typical)}." if n > 1 else "."
            pictures.append(self._map("truth", "Truth", truth, caption, limits=limits))
        return pictures

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation of all realizations, in the user's units."""
        found = diagnostics.moments(self.subject.grid, self.shown(self.fields))
        return found["mean"].values, found["deviation"].values

    @cached_property
    def limits(self) -> tuple[float, float]:
        """Those of the realizations' colour scale."""
        return colour_limits(fenced(self.shown(self.sample).thinned(20).read()))

    @cached_property
    def mean_limits(self) -> tuple[float, float]:
        """A mean that is much weaker than the realizations would be blank on their scale."""
        own = colour_limits(self.moments[0])
        return own if np.ptp(own) < _FAINT_MEAN * np.ptp(self.limits) else self.limits

    def _monte_carlo_error(self) -> str:
        if (n := len(self.fields)) < 2:
            return ""
        of_mean, share = self.summary["rms_deviation"] / n**0.5, (2 * n - 2) ** -0.5
        self.summary["monte_carlo_error"] = {"mean": of_mean, "deviation_share": share}
        return (
            f"With {n:,} realizations, the Monte Carlo error of the mean at a node is "
            f"{self._amount(of_mean)} (rms), and that of the standard deviation about "
            f"{100 * share:.2g} %. Four times as many would halve both."
        )

    def _reduction(self, shown: "LayerReport") -> list[Picture]:
        """How much of the spread is only the prior's."""
        has_data = any(data.size for data in getattr(self.subject.model, "observations", ()))
        sites = self.subject.sites()
        if not has_data or len(self.sample) < 2:
            return []
        if not (before := np.sqrt(self.subject.covariance(sites, sites))).all():
            return []
        as_simulated = shown is self and self.back_transform is None
        spread = self.moments[1] if as_simulated else self.sample.read().std(axis=0, ddof=1)
        ratio, areas = spread / before, abs(np.asarray(self.subject.grid.weights))
        typical = float(np.sqrt(np.average(ratio**2, weights=areas)))
        self.summary["deviation_over_prior"] = typical
        caption = "Near 0 the data fix the field, and near 1 the spread is only the prior's."
        caption += f" The rms is {typical:.2g}."
        if self.subject.prior.trend is not None:
            caption += " The trend's own uncertainty can take it above 1."
        caption += " It is of the simulated values." * (not as_simulated)
        style = {"limits": (0, 1), "cmap": "viridis", "label": ("Ratio", "")}
        return [self._map("deviation_ratio", "Deviation over the prior's", ratio, caption, **style)]

    def _exceedance(self) -> list[Picture]:
        if not self.exceed:
            return []
        grid, pictures = self.subject.grid, []
        shares = diagnostics.exceedance(grid, self.shown(self.fields), self.exceed).values
        areas = np.average(shares, axis=1, weights=abs(np.asarray(grid.weights)))
        self.summary["exceedance"] = [
            {"threshold": value, "share_of_area": float(area)}
            for value, area in zip(self.exceed, areas, strict=True)
        ]
        for i, (value, share, area) in enumerate(zip(self.exceed, shares, areas, strict=True), 1):
            title = f"Probability above {value:g} {self.units}".strip()
            caption = (
                f"The share of {len(self.fields):,} realizations. On average {100 * area:.3g} % of "
                "the map is above this value."
            )
            style = {"limits": (0, 1), "cmap": "YlOrRd", "label": ("Probability", "")}
            pictures.append(self._map(f"exceedance_{i}", title, share, caption, **style))
        return pictures

    def _map(self, name: str, title: str, values: Any, caption: str, **options: Any) -> Picture:
        figure, ax = map_figure(self._is_global)
        label, options = options.pop("label", None), self._style | options
        plot.field_map(self.subject.grid, values, title=self._titled(title), ax=ax, **options)
        colorbar_below(figure, values, *(label or (self.quantity, self.units)))
        return Picture(name + self.suffix, figure, caption)

    def _realizations(self, limits: Any) -> Picture:
        first = self.shown(self.fields).take(slice(4))
        values, side = first.read(), 1 if len(first) == 1 else 2
        rows, figure = -(-len(first) // side), blank_figure()
        gap = 0.01 if self._is_global else 0.05
        for i, number in enumerate(first.rows):
            left, bottom = i % side / side + gap, 0.995 - (i // side + 1) * 0.83 / rows
            ax = figure.add_axes((left, bottom, 1 / side - 2 * gap, 0.83 / rows - 0.065))
            plot.field_map(
                self.subject.grid,
                values[i],
                limits=limits,
                title=f"Realization {number}",
                ax=ax,
                **self._style,
            )
            ax.title.set_fontsize(9)
            ax.set_axis_off()
        colorbar_below(figure, values, self.quantity, self.units)
        caption = "Equally likely fields. What they share is known; where they differ is not."
        return Picture("realizations" + self.suffix, figure, caption)

    def _histograms(self) -> Picture:
        histogram = self.subject.prior.histogram
        if histogram is None and self.training is not None:
            values = self.training.thinned(max(1, 2**22 // self.subject.grid.size)).read()
            histogram = Histogram(values) if np.ptp(values) else None
        if histogram is not None and self.back_transform is not None:
            values = self.back_transform(np.asarray(histogram.values))
            histogram = Histogram(as_host_floats("back_transform", values), histogram.weights)
        result = diagnostics.histogram_reproduction(
            self.subject.grid,
            self.shown(self.sample),
            histogram,
            truth=None if self.truth is None else self.shown(self.truth),
            units=self.units,
        )
        error = self.summary["histogram_error"] = _error(result)
        chance = 0.0 if error is None else chance_shift(self.subject, len(self.sample))
        self.verdicts.append(verdicts.on_histogram(self._of, error, self._n_values, chance))
        caption = f"The distribution of values over the nodes. {_BAND}"
        return self._chart("histograms", plot.histograms, result, caption, quantity=self.quantity)

    def _variogram(self) -> list[Picture]:
        xyz, pictures, error, excess = np.asarray(self.subject.sites().xyz), [], None, None
        above, ratios = 0.0, []
        if np.ptp(xyz, axis=0).max() > 1e-9:
            sample = self.sample.thinned(_MOST_CURVES)
            result = diagnostics.variogram_reproduction(
                self.subject.model, sample, truth=self.truth, **self._as_simulated
            )
            error = _error(result)
            excess, prior = float(result["excess"]), result["prior"]
            over = result["semivariance"].mean("realization") - prior - result["chance"]
            above = float((over.clip(min=0) / prior.where(prior > 0)).fillna(0).mean())
            ratios = (result["semivariance"].mean("realization") / prior).values[prior > 0].tolist()
            caption = f"From {int(result['count'].sum()):,} pairs of nodes{self._used(sample)}."
            caption += f" {_BAND} The grey one is what chance and the data allow their mean."
            pictures.append(self._chart("variogram", plot.variogram, result, caption))
        self.summary["variogram_error"] = error
        self.verdicts.append(verdicts.on_variogram(self._of, excess, self._n_values, above, ratios))
        return pictures

    def _spectra(self) -> list[Picture]:
        grid = self.subject.grid
        if not self._is_global or (resolved := grid.max_degree) < 2:
            return []
        result = diagnostics.spectra(
            self.subject.model,
            self.sample,
            top := min(resolved, self._affordable_degree),
            lowes=self.magnetic,
            truth=self.truth,
            training=None if self.training is None else self.training.thinned(len(self.sample)),
            **self._as_simulated,
        )
        caption = (
            f"Power at a radius of {float(grid.radius):,g} km. {_BAND} Where that of their mean "
            "falls away, the data no longer constrain the field. Power finer than the grid folds "
            "into the highest degrees."
        )
        if top < resolved:
            caption += f" The grid resolves degree {resolved}; these stop at {top}."
        # Past the end of a spectrum there is only rounding, which would flatten the rest.
        power = result["power"].values.max(axis=0)
        held = result.isel(
            degree=slice(max(np.flatnonzero(power >= 1e-20 * power.max())[-1], 2) + 1)
        )
        pictures = [self._chart("spectra", plot.spectra, held, caption)]
        if self.truth is not None:
            found = result["correlation"].values
            self.summary["degree_correlation"] = [None if np.isnan(x) else float(x) for x in found]
            caption = "Where the two curves agree, the spread is a fair measure of the error."
            pictures.append(self._chart("correlation", plot.degree_correlation, result, caption))
        return pictures

    def _shapes(self) -> list[Section]:
        if not isinstance(prior := self.subject.prior, PatternPrior):
            return []
        units = self._as_simulated["units"]
        section, answers, self.summary["shapes"] = shapes_part(
            prior, self.sample, self.truth, units
        )
        self.verdicts += answers
        return [section]

    def _marginals(self, deviation: np.ndarray, limits: Any) -> list[Section]:
        grid, sample = self.subject.grid, self.shown(self.sample)
        if len(sample) < _FEWEST_FOR_MARGINALS:
            return []
        divergence = diagnostics.gaussian_divergence(grid, sample)
        share = float(np.mean(divergence.values > divergence.attrs["significant"]))
        self.summary["non_gaussian_share"] = share
        order = np.argsort(-divergence.values)
        # A node that a datum pins down would be drawn as a bare line.
        order = order[deviation[order] >= 0.3 * np.quantile(deviation, 0.9)]
        nodes = order[
            np.unique(np.rint(np.array([0, 0.02, 0.5, 1]) * (order.size - 1))).astype(int)
        ]
        lat, lon = np.asarray(grid.lat)[nodes], np.asarray(grid.lon)[nodes]
        result = diagnostics.marginals(grid, sample, lat, lon, units=self.units)
        peaks = diagnostics.most_probable(grid, sample).values
        of_peaks = "The peak of each node's distribution. Together they are not a realization."
        of_nodes = "From the least Gaussian node, at the top, to the most Gaussian."
        pictures = [
            self._map("most_probable", "Most probable value", peaks, of_peaks, limits=limits),
            self._chart("marginals", plot.marginals, result, of_nodes, quantity=self.quantity),
        ]
        text = (
            f"At {100 * share:.0f} % of the nodes the distribution departs significantly from a "
            "Gaussian, by its Kullback-Leibler divergence; chance alone gives 5 %."
        )
        return [Section(self._titled("Distributions at the nodes"), text, pictures)]

    def _chart(self, name: str, draw: Any, result: Any, caption: str, **options: Any) -> Picture:
        figure, ax = new_figure()
        draw(result, title=self._titled(name.capitalize()), ax=ax, **options)
        return Picture(name + self.suffix, figure, caption)

    def shown(self, fields: Ensemble) -> Ensemble:
        return fields.transformed(self.back_transform)

    def _titled(self, title: str) -> str:
        if self.history is not None:
            title += f" at {epoch_labels(self.history.times)[self.subject.epoch or 0]}"
        return title if self.subject.layer is None else f"{title}: {self.subject.layer}"

    def _amount(self, value: float) -> str:
        return f"{shown(float(f'{value:.3g}'))} {self.units}".strip()

    def _used(self, sample: Ensemble) -> str:
        return f" in {len(sample):,} realizations" if len(sample) < len(self.fields) else ""

    def _basis(self) -> str:
        text = (
            "Realizations that share data describe one field, and one field strays from the "
            "prior's averages by chance. The verdicts allow for that."
        )
        if self.back_transform is not None:
            text += " The variogram and spectra are of the simulated values, before they are "
            text += "transformed back."
        return text

    @cached_property
    def _is_global(self) -> bool:
        return self.subject.grid.is_global

    @property
    def _affordable_degree(self) -> int:
        grid = self.subject.grid
        if grid.kind == "gauss_legendre":
            return _MOST_DEGREE
        # Other grids need a least-squares fit, whose matrix costs nodes x coefficients².
        fitted = min(50, int((_TRANSFORM_WORK / grid.size) ** 0.25) - 1)
        return max(fitted, highest_host_degree(grid))

    @property
    def _style(self) -> dict[str, Any]:
        own = {"coastlines": self.coastlines, "cmap": self.cmap, "smooth": self.smooth}
        return {"colorbar": False, **own}

    @property
    def _as_simulated(self) -> dict[str, Any]:
        time = self.history and self.history.times[self.subject.epoch]
        units = "" if self.back_transform else self.units
        return {"layer": self.subject.layer, "time": time, "units": units}

    @property
    def _of(self) -> str:
        return "" if self.subject.layer is None else f" of {self.subject.layer}"

    @property
    def _n_values(self) -> int:
        return len(self.sample) * self.subject.grid.size


def _error(result: Any) -> float | None:
    return float(result["error"]) if "error" in result else None
