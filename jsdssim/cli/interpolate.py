"""`jsdssim interpolate`: from a table of points to an ensemble, maps and a report."""

import contextlib
from pathlib import Path
from time import monotonic
from typing import Annotated, Any

from typer import Argument, Option

from jsdssim.cli import console, options, reading
from jsdssim.cli.run import show_summary


def interpolate(
    file: Annotated[Path, Argument(metavar="FILE", help="A table of positions and values.")],
    value: reading.Value = None,
    out: options.Out = None,
    step: Annotated[
        float | None, Option(metavar="DEGREES", help="The size of the grid's cells.")
    ] = None,
    bounds: Annotated[
        tuple[float, float, float, float] | None,
        Option(metavar="S N W E", help="The grid's edges; by default around the sites."),
    ] = None,
    at: Annotated[
        Path | None, Option(metavar="FILE", help="A table of points to simulate, for no grid.")
    ] = None,
    time: Annotated[
        str | None,
        Option(metavar="COLUMN", help="Dates or numbers, for a field that changes; or auto."),
    ] = None,
    times: Annotated[
        list[str] | None,
        Option(metavar="WHEN", help="The maps' epochs: A,B,C or START/STOP/STEP or all."),
    ] = None,
    noise: Annotated[
        float | None, Option(metavar="SIGMA", help="The standard deviation of each row's error.")
    ] = None,
    transform: Annotated[
        str, Option(metavar="NAME", help="auto, none, log, logit or normal_scores.")
    ] = "auto",
    drift: Annotated[
        list[str] | None,
        Option(
            metavar="FILE|COLUMN",
            help="What the mean depends on: a raster, or a column that --at has too. Repeatable.",
        ),
    ] = None,
    classes: Annotated[
        list[str] | None,
        Option(metavar="FILE|COLUMN", help="A drift whose numbers are classes. Repeatable."),
    ] = None,
    mask: Annotated[
        str | None,
        Option(metavar="FILE", help="Polygons to keep, or a raster whose empty and 0 cells go."),
    ] = None,
    limits: Annotated[
        tuple[float, float] | None,
        Option(metavar="LOW HIGH", help="The ends of the possible values, such as 0 inf."),
    ] = None,
    period: Annotated[
        float | None, Option(metavar="TURN", help="For angles, such as 360; 0 for plain numbers.")
    ] = None,
    likelihood: Annotated[
        str,
        Option(metavar="NAME", help="auto, gaussian, censored, bernoulli, poisson or categorical."),
    ] = "auto",
    trials: Annotated[
        str | None, Option(metavar="COLUMN", help="The trials that the values are cases among.")
    ] = None,
    exposure: Annotated[
        str | None, Option(metavar="COLUMN", help="The area or time that the values are counts in.")
    ] = None,
    cell_means: Annotated[
        bool, Option("--cell-means", help="Give the means over the cells, not point values.")
    ] = False,
    exceed: Annotated[
        list[float] | None,
        Option(metavar="VALUE", help="Map the probability of exceeding this. Repeatable."),
    ] = None,
    drop_outliers: Annotated[
        bool, Option("--drop-outliers", help="Leave out the suspect sites.")
    ] = False,
    robust: Annotated[
        bool, Option("--robust", help="Weight wild values down, by noise with heavy tails.")
    ] = False,
    hold_out: Annotated[
        float, Option(metavar="SHARE", help="Keep this share of the sites only as a test.")
    ] = 0.0,
    region_size: Annotated[
        float | None,
        Option(metavar="DEGREES", help="Cross-validate, and hold out, regions of this size."),
    ] = None,
    realizations: options.Realizations = 100,
    seed: options.Seed = 0,
    coastlines: Annotated[bool, Option(help="Draw the Earth's coasts.")] = True,
    overwrite: options.Overwrite = False,
    column: reading.Column = None,
    unit: reading.Unit = None,
    component: reading.Component = None,
    frame: reading.Frame = None,
    convert_to: reading.ConvertTo = None,
    missing: reading.Missing = None,
    encoding: reading.Encoding = None,
    separator: reading.Separator = None,
    decimal: reading.Decimal = None,
    skip: reading.Skip = None,
    sheet: reading.Sheet = None,
    member: reading.Member = None,
    day_first: reading.DayFirst = None,
    date_format: reading.DateFormat = None,
    crs: reading.Crs = None,
    quality: reading.Quality = None,
) -> None:
    """Interpolate a table of points, with no config.

    It chooses a model, cross-validates it, and writes an ensemble, maps, a report and the config.
    """
    from jsdssim.workflow import interpolation

    started, out = monotonic(), out or options.default_folder(file.stem)
    text = {"encoding": encoding, "separator": separator, "decimal": decimal, "skip": skip}
    settings: dict[str, Any] = {"realizations": realizations, "seed": seed}
    vectors = {"component": component, "frame": frame, "convert_to": convert_to}
    settings |= reading.reader_options(
        column,
        unit,
        missing,
        sheet=sheet,
        member=member,
        day_first=day_first,
        date_format=date_format,
        crs=crs,
        quality=quality,
        **text,
        **vectors,
    )
    epochs = [part for given in times or () for part in given.split(",")]
    with reading.naming_options(), contextlib.closing(console.Terminal()) as terminal:
        summary = interpolation.interpolate(
            file,
            out,
            value,
            step=step,
            bounds=bounds,
            at=at,
            time=int(time) if time and time.isdecimal() else time,
            times=epochs[0] if len(epochs) == 1 else epochs or None,
            noise=noise,
            transform=transform,
            drift=drift or (),
            classes=classes or (),
            mask=mask,
            limits=limits,
            period=period,
            likelihood=likelihood,
            trials=trials,
            exposure=exposure,
            cell_means=cell_means,
            exceed=exceed or (),
            drop_outliers=drop_outliers,
            robust=robust,
            hold_out=hold_out,
            region_size=region_size,
            coastlines=coastlines,
            overwrite=overwrite,
            listener=terminal,
            **settings,
        )
    show_summary(summary)
    if "predictions.csv" in summary["files"]:
        console.say(f"The values at your positions are in {out / 'predictions.csv'}")
    console.say(f"Done in {monotonic() - started:.1f} s. Open {out / 'report.html'}")
