"""`jsdssim inspect`: how a file is understood."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jsdssim import io
from jsdssim.cli import console, reading

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def inspect(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A table, a coefficient file, or a run's result.")
    ],
    value: reading.Value = None,
    column: reading.Column = None,
    unit: reading.Unit = None,
    missing: reading.Missing = None,
    encoding: reading.Encoding = None,
    separator: reading.Separator = None,
    decimal: reading.Decimal = None,
    skip: reading.Skip = None,
    sheet: reading.Sheet = None,
    member: reading.Member = None,
    day_first: reading.DayFirst = None,
    date_format: reading.DateFormat = None,
    first_year: reading.FirstYear = None,
    component: reading.Component = None,
    frame: reading.Frame = None,
    ellipsoid: reading.Ellipsoid = None,
    fill: reading.Fill = None,
    convert_to: reading.ConvertTo = None,
    sparse: Annotated[bool, Option("--sparse", help="Take absent coefficients as zero.")] = False,
    crs: reading.Crs = None,
    quality: reading.Quality = None,
) -> None:
    """Show how a file is understood, or what an ensemble holds."""
    text = {"encoding": encoding, "separator": separator, "decimal": decimal, "skip": skip}
    dates = {"day_first": day_first, "date_format": date_format, "first_year": first_year}
    vectors = {"component": component, "frame": frame, "convert_to": convert_to}
    places = {"ellipsoid": ellipsoid, "fill": fill, "crs": crs, "quality": quality}
    options = reading.reader_options(
        column, unit, missing, sheet=sheet, member=member, **text, **dates, **vectors, **places
    )
    with reading.naming_options():
        found = io.describe(file, value, sparse=sparse, **options)
    width = max(map(len, found))
    for label, entry in found.items():
        is_advice = label.startswith(("observations", "warning"))
        line = f"{label:<{width}}  {reading.as_options(entry) if is_advice else entry}"
        console.say(_CONTROL.sub(" ", line))
