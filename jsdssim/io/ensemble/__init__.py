"""Stored ensembles, and their export to the formats of other programs."""

from jsdssim.io.ensemble.store import (
    FILE_NAME,
    FORMAT_VERSION,
    engine_attributes,
    stored_realizations,
    write_batches,
)

__all__ = [
    "FILE_NAME",
    "FORMAT_VERSION",
    "engine_attributes",
    "stored_realizations",
    "write_batches",
]
