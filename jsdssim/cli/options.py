"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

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
