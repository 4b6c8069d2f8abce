"""`jsdssim export`: from an ensemble to the formats of other programs."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jsdssim import io
from jsdssim.cli import console, options, reading


def export(
    ensemble: Annotated[
        Path, Argument(metavar="ENSEMBLE", help="A run's folder, or an ensemble's file.")
    ],
    out: Annotated[
        Path | None,
        Option("--out", "-o", metavar="FILE", help="The file: .nc, .tif, .csv, .gslib or .shc."),
    ] = None,
    format: Annotated[
        str | None,
        Option(metavar="NAME", help="netcdf, geotiff, csv, gslib or shc; by default as FILE ends."),
    ] = None,
    field: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="mean, deviation, median, a percentile such as q05, a probability such as "
            "p_above_2, truth or realizations. May be repeated. By default the statistics; "
            "for SHC, the mean.",
        ),
    ] = None,
    layer: Annotated[str | None, Option(metavar="NAME", help="One of several layers.")] = None,
    step: Annotated[
        float | None, Option(metavar="DEGREES", help="Rasters: the size of the cells.")
    ] = None,
    bounds: Annotated[
        tuple[float, float, float, float] | None,
        Option(metavar="S N W E", help="Rasters: the outer edges."),
    ] = None,
    method: Annotated[
        str | None, Option(metavar="NAME", help="Rasters: nearest (the default) or smooth.")
    ] = None,
    max_degree: Annotated[
        int | None, Option(metavar="N", min=1, help="SHC: the highest degree.")
    ] = None,
    coefficients: Annotated[
        str | None,
        Option(metavar="KIND", help="SHC: gauss, as for a magnetic field by default, or surface."),
    ] = None,
    epoch: Annotated[
        float | None, Option(metavar="YEAR", help="SHC: the date of the fields.")
    ] = None,
    time: Annotated[
        list[str] | None,
        Option(metavar="EPOCH", help="In time: an epoch to write. Repeatable; by default all."),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write an ensemble as netCDF or GeoTIFF, as CSV or GSLIB, or as SHC coefficients."""
    from jsdssim.io.ensemble.export import SUFFIXES

    if out is None:
        suffix = SUFFIXES.get((format or "netcdf").lower(), ("",))[0]
        out = (ensemble if ensemble.is_dir() else ensemble.parent) / f"export{suffix}"
    raster: dict[str, Any] = {"step": step, "bounds": bounds, "method": method}
    shc: dict[str, Any] = {"max_degree": max_degree, "coefficients": coefficients, "epoch": epoch}
    shc["time"] = options.as_times(time)
    with reading.naming_options():
        done = io.export_ensemble(
            ensemble, out, field, format=format, layer=layer, overwrite=overwrite, **raster, **shc
        )
    console.say(done)
