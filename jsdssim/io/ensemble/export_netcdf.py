"""Fields as CF netCDF on a regular raster, in the form that GDAL and GMT look for."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from jsdssim._version import __version__
from jsdssim.diagnostics._epochs import DATED_YEARS, as_dates, calendar_dates
from jsdssim.errors import OutputError
from jsdssim.io.ensemble.fields import REALIZATIONS, Fields
from jsdssim.io.ensemble.raster import Raster
from jsdssim.io.ensemble.store import REALIZATION_AXIS
from jsdssim.io.source import warn

_CF_TIME = {
    "standard_name": "time",
    "long_name": "time",
    "units": "seconds since 1970-01-01",
    "calendar": "proleptic_gregorian",
    "axis": "T",
}
_WGS84 = {
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "crs_wkt": (
        'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
        'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
    ),
}


def write_netcdf(path: Path, fields: Fields, names: Sequence[str], raster: Raster) -> None:
    try:
        with netCDF4.Dataset(path, "w") as file:
            _describe(file, fields, raster)
            _write_fields(file, fields, names, raster)
    except RuntimeError as error:  # netCDF's only report of a failed write
        raise OutputError(
            f"The netCDF file could not be written ({error}). Is the disk full?"
        ) from error
    if 1 in raster.shape:
        warn(
            "GMT cannot read a raster of one row or column, though GDAL and xarray can. For GMT, "
            f"give step={raster.step / 2:g}."
        )


def _write_fields(file: Any, fields: Fields, names: Sequence[str], raster: Raster) -> None:
    axes = () if fields.times is None else ("time",)
    if fields.times is not None:
        _write_time(file, fields.times, fields.ensemble["time"].attrs)
    for name in (name for name in names if name != REALIZATIONS):
        _variable(file, fields, name, *axes)
    if REALIZATIONS in names:
        file.createDimension("realization", fields.numbers.size)
        numbers = file.createVariable("realization", "i4", ("realization",))
        numbers.setncatts(REALIZATION_AXIS)
        numbers[:] = fields.numbers
        _variable(file, fields, REALIZATIONS, "realization", *axes)
    ends: dict[str, list[float]] = {name: [] for name in names}

    def write(name: str, field: np.ndarray, *index: int) -> None:
        file[name][(*index, ...)] = cells = raster(field)
        ends[name] += [np.nanmin(cells), np.nanmax(cells)]

    for number, epoch in enumerate(fields.epochs()):
        index = (number,) * len(axes)
        for name, field in epoch.statistics(names).items():
            write(name, field, *index)
        blocks = epoch.by_realizations() if REALIZATIONS in names else ()
        for row, field in enumerate(field for block in blocks for field in block):
            write(REALIZATIONS, field, row, *index)
    for name, values in ends.items():
        file[name].actual_range = [min(values), max(values)]


def _write_time(file: Any, times: np.ndarray, attributes: dict[str, Any]) -> None:
    """As CF's dates where the times are years that every reader's dates reach."""
    file.createDimension("time", times.size)
    variable = file.createVariable("time", "f8", ("time",))
    is_year = attributes.get("units") == "year" or calendar_dates(times) is not None
    if is_year and DATED_YEARS[0] <= times[0] <= times[-1] < DATED_YEARS[1]:
        times, attributes = as_dates(times).astype(float) / 1000, _CF_TIME
    _label(variable, attributes)
    variable[:] = times


def _describe(file: Any, fields: Fields, raster: Raster) -> None:
    radius, given = float(fields.grid.radius), fields.ensemble.attrs
    _label(
        file,
        {
            "Conventions": "CF-1.10",
            "source": f"jsdssim {__version__}"
            + f", from {fields.numbers.size} realizations" * bool(fields.numbers.size),
            "title": "Fields of an ensemble",
            "history": raster.in_words,
            **{key: given[key] for key in ("title", "comment", "config") if given.get(key)},
            **({"layer": fields.layer} if fields.layer else {}),
            "radius_km": radius,
            "node_offset": np.int32(1),  # Tells GMT that the coordinates are the centres of cells.
        },
    )
    for name, centres, edges, (standard, units, axis) in (
        ("lat", raster.lat, raster.box[:2], ("latitude", "degrees_north", "Y")),
        ("lon", raster.lon, raster.box[2:], ("longitude", "degrees_east", "X")),
    ):
        file.createDimension(name, centres.size)
        variable = file.createVariable(name, "f8", (name,))
        variable.setncatts({"standard_name": standard, "long_name": standard, "units": units})
        # GMT takes the outer edges from here. CF keeps actual_range for the values themselves.
        variable.setncatts({"axis": axis, "valid_range": np.array(edges, float)})
        variable[:] = centres
    crs = file.createVariable("crs", "i4")
    crs.grid_mapping_name = "latitude_longitude"
    crs.setncatts(_WGS84 if fields.is_on_earth else {"earth_radius": 1000 * radius})
    if 1 in raster.shape:  # GDAL otherwise takes the size of the cells from the coordinates.
        crs.GeoTransform = " ".join(map(repr, raster.geotransform))
    crs.assignValue(0)


def _variable(file: Any, fields: Fields, name: str, *leading: str) -> Any:
    variable = file.createVariable(name, "f8", (*leading, "lat", "lon"), fill_value=np.nan)
    units = {"units": fields.units_of(name)} if fields.units_of(name) else {}
    if fields.has_classes and name in (REALIZATIONS, "most_probable"):
        units |= {key: fields.ensemble[name].attrs[key] for key in ("flag_values", "flag_meanings")}
    _label(variable, {"long_name": fields.long_name(name), "grid_mapping": "crs", **units})
    return variable


def _label(target: Any, attributes: dict[str, Any]) -> None:
    """GMT reads only text of the type char, which netCDF4 gives to ASCII and to bytes."""
    target.setncatts({k: v.encode() if isinstance(v, str) else v for k, v in attributes.items()})
