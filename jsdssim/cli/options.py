"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jsdssim.errors import InputError

Out = Annotated[
    Path | None,
    Option("--out", "-o", metavar="DIR", help="Where to write; by default jsdssim-NAME."),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
Realizations = Annotated[
    int | None, Option("--realizations", "-n", metavar="N", min=1, help="How many to draw.")
]
Seed = Annotated[int | None, Option(metavar="N", min=0, help="The seed of the ensemble.")]
Devices = Annotated[
    int | None,
    Option(metavar="N", min=1, help="Use N accelerators, or split the CPU into N devices."),
]


def default_folder(name: str) -> Path:
    """Where a command writes if it is not told: `jsdssim-<name>` in the working folder."""
    return Path(f"jsdssim-{name}")


def as_times(texts: list[str] | None) -> list[float] | None:
    """Numbers as they are, and dates as decimal years."""
    from jsdssim._checks.times import dates_as_years

    try:
        return [float(dates_as_years(text)) for text in texts] if texts else None
    except ValueError:
        raise InputError(
            f"--time takes a number or a date such as 2016-08-04, not {texts}."
        ) from None
