"""The stated limits. They lie above real work, and stop a slip before it fills the memory."""

from typing import NamedTuple

from jsdssim.errors import TooLargeError


class Limit(NamedTuple):
    most: int
    unit: str
    remedy: str


LIMITS = {
    "file_size": Limit(10**9, "bytes in a file", "Split the file, or thin its rows."),
    "unpacked_size": Limit(10**9, "bytes when unpacked", "Split the file, or thin its rows."),
    "columns": Limit(20_000, "columns", "Keep only the columns that are needed."),
    "cells": Limit(100_000_000, "cells (rows times columns)", "Split the table, or thin it."),
    "degree": Limit(3_000, "as harmonic degree", "Cut the model at a lower degree."),
    "nodes": Limit(20_000_000, "nodes", "Use a coarser grid, or a region."),
    "realizations": Limit(1_000_000, "realizations", "Make several runs with different seeds."),
}


def check_limit(what: str, amount: float, source: str = "") -> None:
    """Raise `TooLargeError` if `amount` is past `LIMITS[what]`. `source` names a file or key."""
    most, unit, remedy = LIMITS[what]
    if amount > most:
        where = f"{source}: " if source else ""
        shown = f"{int(amount):,}" if amount < 1e18 else "More than 1e18"
        raise TooLargeError(f"{where}{shown} {unit} is past the limit of {most:,}. {remedy}")
