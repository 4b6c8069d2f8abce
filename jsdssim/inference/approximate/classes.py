"""Classes that depend on several latent fields, as one data set for each field."""

import numpy as np

from jsdssim._checks.arrays import is_concrete
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.likelihoods import Categorical
from jsdssim.model import Observations, Points, Prior


def n_fields(data: Observations) -> int:
    """How many data sets `by_field` makes of this one."""
    own = getattr(data, "likelihood", None)
    return own.n_fields if isinstance(own, Categorical) and own._field is None else 1


def by_field(
    prior: Prior, observations: tuple[Observations, ...], every_row: bool = False
) -> tuple[Prior, tuple[Observations, ...]]:
    """The prior with a layer for each field, and the data sets on those.

    Rows that say nothing of a field are left out of its set, unless `every_row` is wanted.
    """
    count = max(map(n_fields, observations), default=1)
    if count == 1:
        return prior, observations
    if type(prior) is not Prior:
        raise UnsupportedError(
            f"Classes on {count} fields need a Prior, not a {type(prior).__name__}. To order them "
            "on one field, give Categorical a rule such as [0, 1, 2]."
        )
    if not prior.layers:
        prior = Prior.stack(**{f"field_{number + 1}": prior for number in range(count)})
    names, sets = list(prior.layers), []
    if len(names) != count or len({layer.grid.size for layer in prior.layers.values()}) > 1:
        raise InputError(
            f"The rule of the classes cuts {count} fields, but the prior has the layers {names}. "
            f"Give {count} layers on one grid, or a prior without layers."
        )
    for data in observations:
        if n_fields(data) == 1:
            sets.append(data)
            continue
        places, classes = data.operator, data.likelihood
        if not isinstance(places, Points) or places.layer is not None:
            raise UnsupportedError(
                "Classes on several fields are point data of all layers. Use Observations.points "
                "without layer=, or order the classes on one field with rule=."
            )
        assert isinstance(classes, Categorical)
        for number, name in enumerate(names[: classes.n_fields]):
            part = classes._of_field(number)
            own = data._with(operator=Points(places.lat, places.lon, name), likelihood=part)
            if not every_row and is_concrete(data.values):
                own = own.take(part._is_bounded[np.asarray(data.values).astype(int)])
            sets.append(own)
    return prior, tuple(sets)
