"""Tables in CDF files."""

import math
import tempfile
import traceback
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jsdssim._checks.limits import check_limit
from jsdssim.errors import FileFormatError
from jsdssim.io import numbers
from jsdssim.io.source import Source, reading
from jsdssim.io.tables.cdf_records import check_records
from jsdssim.io.tables.table import Table, TableOptions, of_arrays
from jsdssim.io.tables.variables import plain


class _Column(NamedTuple):
    values: np.ndarray
    unit: str
    remarks: str


def open_cdf(source: Source, options: TableOptions) -> Table:
    # cdflib reads only from a path, and the content may have come out of an archive.
    with reading(source.name, "CDF"), tempfile.TemporaryDirectory() as folder:
        check_records(source)
        path = Path(folder) / "table.cdf"
        path.write_bytes(source.content)
        try:
            columns = _read(path, source.name)
        except BaseException as error:
            # cdflib closes a file only when it is let go, and Windows deletes no open file.
            traceback.clear_frames(error.__traceback__)
            raise
    arrays, units, remarks = zip(*columns.values(), strict=True)
    table = of_arrays(source.name, list(columns), units, arrays, {"format": "CDF"}, options)
    table.remarks = dict(enumerate(remarks))
    if {"B_CF", "B_SV", "Timestamp_SV"} <= columns.keys():
        _as_virtual_observatories(table)
    return table


def _as_virtual_observatories(table: Table) -> None:
    """Their vectors are r, theta and phi, though described as NEC. Rates have their own times."""
    for column, name in enumerate(table.names):
        if table.is_vector(column):
            table.remarks[column] = "rtp"
        if name.endswith("_SV") and table.units[column] == "nT":
            table.units[column] = "nT/yr"
        if name.startswith("B_") and (sigma := table.matches(f"sigma{name[1:]}")):
            table.linked[column] = {"noise": sigma[0]}
    table.linked.setdefault(table.find("B_SV"), {})["time"] = table.find("Timestamp_SV")


def _read(path: Path, source: str) -> dict[str, _Column]:
    """The variables that have a value for each record, or one for all."""
    import cdflib

    file = cdflib.CDF(path, string_encoding="latin-1")
    info = file.cdf_info()
    variables = [file.varinq(name) for name in (*info.zVariables, *info.rVariables)]
    check_limit("columns", len(variables), source)
    count = max((variable.Last_Rec + 1 for variable in variables), default=0)
    if count <= 0:
        raise FileFormatError(f"{source} holds no data: it has no records.")
    sizes = [math.prod(variable.Dim_Sizes) for variable in variables]
    check_limit("cells", count * sum(sizes), source)
    columns = {}
    for variable, size in zip(variables, sizes, strict=True):
        name = variable.Variable
        if variable.Last_Rec + 1 != count and (variable.Rec_Vary or size > 1):
            continue
        check_limit("unpacked_size", count * size * variable.Num_Elements, source)
        attributes = {key.upper(): value for key, value in file.varattsget(name).items()}
        raw = np.asarray(file.varget(name)).reshape(-1, size)
        if variable.Data_Type_Description.startswith(("CDF_EPOCH", "CDF_TIME")):
            # The fill and pad values of all three types of time are 0 or vastly negative.
            is_gap = (raw.real <= (-9e18 if raw.dtype.kind == "i" else 0)).ravel()
            known = np.where(is_gap, raw.ravel()[is_gap.argmin()], raw.ravel())
            values = np.full((raw.size, 1), np.datetime64("NaT", "us"))
            if not is_gap.all():
                values[~is_gap, 0] = cdflib.cdfepoch.to_datetime(known)[~is_gap]
        elif (values := plain(raw)).dtype.kind == "U":
            if size > 1:  # A name may be stored letter by letter.
                joint = "" if variable.Num_Elements == 1 else " "
                values, size = np.array([[joint.join(map(str, row))] for row in values.tolist()]), 1
            values = np.strings.strip(values.astype(numbers.TEXT))
        else:
            values = np.where(_is_declared_gap(raw, attributes), np.nan, values)
        values = np.broadcast_to(values, (count, size))
        said = " ".join(str(attributes.get(key, "")) for key in ("CATDESC", "DESCRIPTION"))
        unit = str(attributes.get("UNITS", "")).strip("- ")
        columns[name] = _Column(values[:, 0] if size == 1 else values, unit, said)
    return columns


def _is_declared_gap(raw: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    is_gap = np.zeros(raw.shape, bool)
    for key, test in (("FILLVAL", np.equal), ("VALIDMIN", np.less), ("VALIDMAX", np.greater)):
        limit = np.ravel(attributes.get(key, []))
        if limit.dtype.kind in "iuf" and limit.size in (1, raw.shape[1]):
            # The attribute and the variable may differ in precision.
            is_single = np.float32 in (raw.dtype, limit.dtype)
            with np.errstate(over="ignore"):
                is_gap |= test(
                    *(x.astype(np.float32 if is_single else float) for x in (raw, limit))
                )
    return is_gap
