"""`jsdssim predict`: what a stored ensemble predicts for the rows of a table."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from jsdssim.cli import console, options, reading
from jsdssim.errors import OutputError


def predict(
    result: Annotated[
        Path, Argument(metavar="RESULT", help="A run's folder, or an ensemble's file.")
    ],
    at: Annotated[
        Path,
        Option(metavar="FILE", help="A table that is laid out like the run's data, or polygons."),
    ],
    out: Annotated[Path, Option("--out", "-o", metavar="CSV", help="The file to write.")] = Path(
        "predictions.csv"
    ),
    like: Annotated[
        str | None,
        Option(metavar="NAME", help="The data set that FILE is like, or field for the field."),
    ] = None,
    layer: Annotated[
        str | None, Option(metavar="NAME", help="Give this layer's own values.")
    ] = None,
    quantile: Annotated[
        list[float] | None,
        Option(metavar="P", help="A probability. Repeatable; by default 0.05, 0.5 and 0.95."),
    ] = None,
    inputs: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="Where the run's config lay, if it is not found."),
    ] = None,
    overwrite: options.Overwrite = False,
    crs: reading.Crs = None,
    time: Annotated[
        list[str] | None,
        Option(
            metavar="WHEN", help="In time: predict every row at this number or date. Repeatable."
        ),
    ] = None,
    derivative: Annotated[
        int | None, Option(metavar="N", min=0, max=1, help="In time: 1 for the rate of change.")
    ] = None,
    interval: Annotated[
        float | None, Option(metavar="LENGTH", help="In time: the mean over so long a time.")
    ] = None,
) -> None:
    """Predict data at new points and times from a stored ensemble, with their uncertainty."""
    from jsdssim.io.ensemble.export_tables import write_rows
    from jsdssim.io.ensemble.store import FILE_NAME
    from jsdssim.io.writing import whole_file
    from jsdssim.workflow import prediction

    if out.resolve() in (at.resolve(), result.resolve(), (result / FILE_NAME).resolve()):
        raise OutputError(f"{out} is an input. Choose another file with --out.")
    if out.is_dir():
        raise OutputError(f"{out} is a folder. Name a file with --out.")
    asked: dict[str, Any] = {"quantiles": quantile} if quantile else {}
    asked |= {"time": options.as_times(time), "derivative": derivative, "interval": interval}
    with reading.naming_options(), whole_file(out, overwrite=overwrite) as partial:
        found = prediction.predict(
            result, at, like=like, layer=layer, inputs=inputs, crs=crs, **asked
        )
        names = [str(name) for name in (*found.coords, *found.data_vars)]
        out.parent.mkdir(parents=True, exist_ok=True)
        write_rows(
            partial, names, zip(*(_cells(found[name].values) for name in names), strict=True)
        )
    count, scores = found.sizes["datum"], found.attrs
    console.say(
        f"Wrote {count:,} predictions from {scores['realizations']:,} realizations to {out}."
    )
    if "rms" in scores:
        console.say(_in_words(scores))
    elif "remark" in scores:
        console.say(f"  No observed values were read: {scores['remark']}")


def _cells(column: np.ndarray) -> list:
    from jsdssim.workflow.as_typed import for_csv

    if column.dtype.kind != "M":
        return list(map(for_csv, column.tolist()))
    return np.where(np.isnat(column), "", np.datetime_as_string(column, "ms")).tolist()


def _in_words(scores: dict[str, Any]) -> str:
    rms = f"{scores['rms']:,.4g} {scores['units']}".strip()
    each = [f"{x:,.4g} in {key[4:]}" for key, x in scores.items() if key.startswith("rms_")]
    rms = ", ".join(each) or rms
    of_vectors = f"; {scores['vector_rms']:,.4g} as vectors" if "vector_rms" in scores else ""
    text = (
        f"  The mean misses {scores['n_observed']:,} observed values by {rms} (rms{of_vectors}). "
    )
    text += f"The central 90 % intervals hold {scores['coverage_90']:.0%} of them"
    if "coverage_90_with_noise" in scores:
        text += f", and {scores['coverage_90_with_noise']:.0%} with the run's noise added"
    return f"{text}."
