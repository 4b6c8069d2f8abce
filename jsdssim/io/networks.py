"""A trained network as a NumPy archive of plain numbers, which holds no code."""

import os
import zipfile
import zlib
from pathlib import Path

import jax
import numpy as np

from jsdssim._checks.arrays import constant, require_float64
from jsdssim.errors import FileFormatError, InputError
from jsdssim.io.writing import whole_file
from jsdssim.patterns.network import Network, Parameters

FORMAT_VERSION = 1
_FORMAT = "jsdssim network"
_OTHERS = ("scale", "share", "noise_range", "signal", "noise", "signature")
_DOUBLE = ("scale", "signature")


def write_network(
    path: str | os.PathLike[str], network: Network, *, overwrite: bool = False
) -> None:
    """Store the network of a trained `PatternPrior`, such as `posterior.prior.network`."""
    if not isinstance(network, Network):
        raise InputError(
            f"network must be a trained network, not {type(network).__name__}. Take it from "
            "posterior.prior.network."
        )
    arrays = network.parameters._asdict() | {name: getattr(network, name) for name in _OTHERS}
    with whole_file(Path(path), overwrite=overwrite) as partial, partial.open("wb") as file:
        np.savez(file, format=_FORMAT, format_version=FORMAT_VERSION, **arrays)


def read_network(path: str | os.PathLike[str]) -> Network:
    """Read what `write_network` stored. Pass it to `PatternPrior.with_network`."""
    require_float64()
    try:
        with Path(path).open("rb") as file:
            stored = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
        if str(stored["format"]) != _FORMAT:
            raise ValueError("it is another kind of archive")
        version = int(stored["format_version"])
        network = _network(stored) if version <= FORMAT_VERSION else None
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise FileFormatError(
            f"{path} is not a whole network of jsdssim ({cause}). Train the prior again."
        ) from None
    if network is None:
        raise FileFormatError(
            f"{path} has format version {version}, but this jsdssim reads up to {FORMAT_VERSION}. "
            "Upgrade jsdssim."
        )
    return network


def _network(stored: dict[str, np.ndarray]) -> Network:
    arrays = {
        name: stored[name].astype(np.float64 if name in _DOUBLE else np.float32)
        for name in (*Parameters._fields, *_OTHERS)
    }
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("some numbers are not finite")
    expected = jax.eval_shape(lambda: Parameters.initial(jax.random.key(0), len(arrays["first"])))
    if any(arrays[name].shape != like.shape for name, like in expected._asdict().items()):
        raise ValueError("its weights have the wrong shapes")
    parameters = Parameters(*(constant(arrays[name]) for name in Parameters._fields))
    return Network(parameters, *(constant(arrays[name]) for name in _OTHERS))
