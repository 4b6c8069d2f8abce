"""The table that `--at` names: its positions, and a copy of it with the predictions."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from jsdssim import io
from jsdssim._checks.times import dates_as_years
from jsdssim.config.outcomes import Classes
from jsdssim.errors import FileFormatError
from jsdssim.io.ensemble import FILE_NAME
from jsdssim.io.ensemble.export_tables import write_rows
from jsdssim.io.ensemble.fields import Fields
from jsdssim.io.source import Data
from jsdssim.io.tables.maps import inherited_crs
from jsdssim.points import Model
from jsdssim.workflow.as_typed import columns_as_typed, for_csv, without_clashes
from jsdssim.workflow.interpolation import dates
from jsdssim.workflow.interpolation.rows import Rows, quietly

PREDICTIONS = "predictions.csv"


@dataclasses.dataclass
class Targets:
    """The `rows`, the user's `own` columns, and which rows are `simulated`."""

    rows: Rows
    own: dict[str, list[Any]]
    simulated: np.ndarray

    @classmethod
    def read(cls, path: Data, kept: list[str], values: Rows, reading: dict[str, Any]) -> "Targets":
        """Beside `values`, which were read with the options `reading`, and may have times."""
        options = {"keep": kept, "ellipsoid": False, **inherited_crs(path, reading.get("crs"))}
        unused = dict.fromkeys(("value", "time", "radius"), False)
        with quietly(".*: dropped "):
            if values.time is None:
                data = io.read_observations(path, None, unused, **options)
            else:
                with quietly(dates.PLAIN_NUMBERS), quietly(dates.UNREADABLE):
                    data = dates.of_targets(path, values.data, options, reading)
        if data.attrs["rows_dropped"]:
            raise FileFormatError(
                f"{data.attrs['source']} has rows that give no position: {data.attrs['dropped']}. "
                "Fill them in, or remove them."
            )
        rows = Rows(data, kept, None if values.time is None else dates.of_rows(data))
        own = columns_as_typed(path, rows.line) or {
            "lat": rows.lat.tolist(),
            "lon": rows.lon.tolist(),
            **({} if rows.time is None else {"time": rows.time.astype(str).tolist()}),
        }
        return cls(rows, own, np.ones(rows.line.size, bool))

    @property
    def places(self) -> dict[str, np.ndarray]:
        found = {"lat": self.rows.lat, "lon": self.rows.lon, "time": dates_as_years(self.rows.time)}
        return {name: own[self.simulated] for name, own in found.items() if own is not None}

    def write(
        self, folder: Path, model: Model | None = None, classes: Classes | None = None
    ) -> None:
        """The user's columns, and the statistics of the ensemble in `folder`."""
        with io.open_ensemble(folder / FILE_NAME) as ensemble:
            fields = Fields(ensemble)
            found = fields.statistics(fields.checked(None))
        if model is not None and model.period and model.sites.value.min() >= 0:
            turns = found["mean"] - found["mean"] % model.period
            found = {name: x if name == "deviation" else x - turns for name, x in found.items()}
        table = np.full((len(found), self.simulated.size), np.nan)
        table[:, self.simulated] = list(found.values())
        header = [*without_clashes(self.own, found), *found]
        own = (map(for_csv, column) for column in self.own.values())
        columns = table.tolist()
        if classes is not None:
            names = dict(zip(classes.codes.tolist(), classes.names, strict=True))
            columns[0] = [names.get(code, "") for code in columns[0]]
        write_rows(folder / PREDICTIONS, header, zip(*own, *columns, strict=True))
