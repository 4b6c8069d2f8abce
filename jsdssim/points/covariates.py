"""Covariates of a drift that are classes, or that belong to rows and not to positions."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim._checks.arrays import as_floats, as_positions
from jsdssim.errors import InputError
from jsdssim.geometry import Raster
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.sites import first_at_place

_APART = 1e-6  # degrees, or 11 cm on the Earth
_ALIKE = 1e-7  # of a covariate's range


class Classes(eqx.Module):
    """The covariates that give each class of a raster, such as one of land cover, its own level.

    There is one for each of the `codes` but the first. Cells with other codes count as empty.
    """

    raster: Raster
    codes: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, raster: Raster, codes: ArrayLike | Sequence[float]) -> None:
        self.raster, self.codes = raster, tuple(as_floats("codes", codes, 1).tolist())
        if not 2 <= len(self.codes) == len(set(self.codes)):
            raise InputError(f"codes must be two or more different numbers, not {self.codes}.")

    def __call__(self, lat: ArrayLike, lon: ArrayLike) -> Float[Array, "p n"]:
        is_in = self.raster.in_cell(lat, lon) == jnp.array(self.codes)[:, None]
        return jnp.where(is_in.any(axis=0), is_in[1:], jnp.nan)


def set_apart(lat: ArrayLike, lon: ArrayLike, *covariates: ArrayLike) -> np.ndarray:
    """Latitudes by which rows that share a position, but not their covariates, are distinct points.

    A valley and a ridge may have one rounded position. Each further kind of row there moves a
    millionth of a degree, so that it has its own drift and nugget. Give the data and the targets
    together.
    """
    lat, lon = map(np.asarray, as_positions(lat, lon))
    keys = [first_at_place(host_vectors(lat, lon))]
    for covariate in covariates:
        values = np.asarray(as_floats("Each covariate", covariate, 1))
        if values.size != lat.size:
            raise InputError(f"A covariate has {values.size:,} values for {lat.size:,} rows.")
        keys.append(np.round(values / (_ALIKE * np.ptp(values) or 1)))
    kinds, first, kind = np.unique(
        np.column_stack(keys), axis=0, return_index=True, return_inverse=True
    )
    order, rank = np.lexsort((first, kinds[:, 0])), np.empty(len(kinds))
    rank[order] = np.arange(len(kinds)) - np.searchsorted(kinds[:, 0], kinds[:, 0])
    return lat - np.where(lat < 0, -_APART, _APART) * rank[kind.ravel()]
