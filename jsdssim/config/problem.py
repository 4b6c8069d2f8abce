"""The objects that a config describes, and the way from their fields to the user's values."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from jsdssim.config import outcomes
from jsdssim.config.schema import Config
from jsdssim.config.sources import SyntheticCore
from jsdssim.engines import Engine, Exact
from jsdssim.inference import Posterior, condition
from jsdssim.model import Observations, Prior
from jsdssim.transforms import Transform

if TYPE_CHECKING:
    from jsdssim.points import CellMeans, Directions

_COARSE = 8_000  # nodes


@dataclasses.dataclass(frozen=True)
class Problem:
    """The objects that a config describes. All but `truth` are in the units of the simulation.

    Attributes
    ----------
    observations, held_out
        The data to condition on, and those kept back to test the result, by name.
    truth
        The field from which synthetic data were made.
    training
        The training fields on the grid, where they were given by their coefficients.
    transform
        The map from the user's units to those of the simulation, if they differ.
    notes
        What a reader of the result should know: the config's notes, fitted values and credits.
    cells
        If the config asks for cell means, or has angles or classes: what turns simulated fields
        into them. The prior and the observations are then theirs.
    censored_nodes
        The values of the nodes that lie under exact, censored data.
    lines
        For each set of `observations` from a file, the line of each datum.
    time_units
        "year" if the times of a field in time are known to be decimal years.
    """

    config: Config
    prior: Prior
    observations: dict[str, Observations]
    held_out: dict[str, Observations]
    truth: np.ndarray | None
    training: np.ndarray | None
    transform: Transform | None
    notes: list[str]
    cells: "CellMeans | Directions | outcomes.Classes | None" = None
    censored_nodes: dict[int, float] = dataclasses.field(default_factory=dict)
    lines: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    time_units: str = ""

    @property
    def magnetic(self) -> bool | dict[str, bool]:
        """Whether the field, or each layer, is a radial magnetic field with a Lowes spectrum."""
        names = self.config.layer_names
        sets = [s for s in self.config.observations if s.rules.is_magnetic]
        if names:
            return {name: any(name in (s.layers or names) for s in sets) for name in names}
        from_core = isinstance(self.config.truth, SyntheticCore) and self.transform is None
        return bool(sets) or from_core or self.training is not None

    @property
    def data_units(self) -> dict[str, str]:
        """The units of each set of data by name; empty where they are not known."""
        if self.config.period:
            return dict.fromkeys(self.observations, "")
        units, sets = self.config.label("units"), self.config.data_sets.items()
        return {
            name: "" if self.transform else data.data_units(units, self.time_units)
            for name, data in sets
        }

    def in_users_units(self, fields: np.ndarray) -> np.ndarray:
        """Simulated fields mapped back. An exact, censored datum on a node sets that node."""
        if self.config.period:
            return self.cells(fields, self._mean)  # type: ignore[misc, call-arg]
        if self.cells is not None:
            return self.cells(fields)
        if self.transform is None:
            return fields
        fields = self.transform.back(fields)
        flat = fields if self.config.times is None else fields.reshape(*fields.shape[:-2], -1)
        flat[..., list(self.censored_nodes)] = list(self.censored_nodes.values())
        return flat.reshape(fields.shape)

    @functools.cached_property
    def _mean(self) -> np.ndarray:
        return np.asarray(self.condition().mean)

    @property
    def engine(self) -> Engine | None:
        """The one that the config names, or None for the automatic choice.

        Synthetic integral data are sums over the nodes. On a grid that may be coarse, they stay on
        the exact engine, which sums them likewise.
        """
        sets, named = self.config.observations, self.config.simulation.chosen_engine()
        are_sums = any(data.synthetic and not data.rules.are_values for data in sets)
        return named or (Exact() if are_sums and self.prior.grid.size <= _COARSE else None)

    def condition(self) -> Posterior:
        """The posterior, on `engine`."""
        options: dict[str, Any] = self.config.simulation.conditioning() | {"engine": self.engine}
        options |= {"optimise_each": self.config.simulation.optimise_each}
        return condition(self.prior, *self.observations.values(), **options)
