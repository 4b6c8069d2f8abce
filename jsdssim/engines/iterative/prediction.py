"""The data that fields on the nodes give, by way of their harmonics."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdssim.engines import functionals
from jsdssim.engines.iterative.spectrum import with_degree
from jsdssim.engines.iterative.synthesis import Synthesis
from jsdssim.engines.iterative.system import in_groups
from jsdssim.errors import UnsupportedError
from jsdssim.geometry import Grid
from jsdssim.harmonics.transforms import analysed
from jsdssim.operators import Operator


def predict(operator: Operator, fields: Float[Array, "k n"]) -> Float[Array, "k d"]:
    """As `operator(fields)`, for fields with no degree beyond those that their grid resolves."""
    try:
        form = operator._once("harmonic form", lambda: _HarmonicForm.of(operator))
    except UnsupportedError:
        return operator(fields)
    return _predict(form, jnp.asarray(fields))


class _HarmonicForm(eqx.Module):
    synthesis: Synthesis
    grids: tuple[Grid | None, ...]
    ends: tuple[int, ...] = eqx.field(static=True)
    degrees: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, operator: Operator) -> "_HarmonicForm":
        grids, sizes = zip(*functionals.layers_of(operator), strict=True)
        resolved = [0 if grid is None else grid.max_degree for grid in grids]
        found = [
            functional._replace(
                gain=functional.gain
                * (np.arange(functional.gain.size) <= resolved[functional.layer])
            )
            for functional in functionals.of_operator(operator, max(resolved))
        ]
        synthesis = Synthesis.to_rounding(found, operator.shape[0], len(grids))
        seen = max((term.max_degree for term in synthesis.terms), default=0)
        ends = tuple(np.cumsum(sizes).tolist())
        return cls(synthesis, grids, ends, tuple(min(seen, degree) for degree in resolved))


@eqx.filter_jit
def _predict(form: _HarmonicForm, fields: Array) -> Array:
    layers = []
    parts = jnp.split(fields, form.ends[:-1], axis=1)
    for grid, degree, own in zip(form.grids, form.degrees, parts, strict=True):
        found = jnp.zeros((len(own), 2, 1, 1)) if grid is None else analysed(grid, own, degree)
        layers.append(with_degree(found.transpose(3, 2, 1, 0)[:, :, :, None], max(form.degrees)))
    return in_groups(form.synthesis, jnp.concatenate(layers, axis=3)).T
