import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jsdssim as js
from jsdssim._checks.parameters import FreeParameters
from jsdssim.errors import InputError


class Ranges(eqx.Module):
    fixed: float
    above: float = js.parameter(2)
    below: float = js.parameter(high=-1)
    within: np.ndarray = js.parameter(-1, 3)
    anywhere: float = js.parameter()


MODEL = Ranges(7.0, 5.0, -4.0, np.array([0.0, 3.0, 2.5]), -1e5)


def test_every_vector_gives_a_model_in_range_and_the_start_gives_it_back():
    free = FreeParameters(MODEL)
    assert free.names == ("above", "below", "within[0]", "within[2]", "anywhere")
    assert free.held == ("within[1]",)
    built = jax.jit(jax.vmap(free.build))(np.stack([free.start, np.full(5, -20), np.full(5, 20)]))
    for found, given in zip(jax.tree.leaves(built), jax.tree.leaves(MODEL), strict=True):
        assert_allclose(found[0], given, atol=1e-14)
    assert built.above.min() > 2
    assert built.below.max() < -1
    assert_allclose(built.within[1:], [[-1, 3, -1], [3, 3, 3]], atol=1e-7)


def test_entries_are_arranged_like_the_model():
    arranged = FreeParameters(MODEL).arrange(np.arange(5.0))
    assert arranged.fixed is None
    assert_allclose(arranged.within, [2, np.nan, 3])


def test_choice_of_leaves_and_parts():
    model = {"grid": js.Grid.gauss_legendre(2), "noise": 2.0, "count": 3, "ranges": MODEL}
    assert FreeParameters(model).names[:2] == ("['noise']", "['ranges'].above")
    chosen = FreeParameters(model, lambda m: (m["ranges"].fixed, m["grid"].radius))
    assert chosen.names == ("['grid'].radius", "['ranges'].fixed")


@pytest.mark.parametrize(
    "model, free, message",
    [
        (MODEL, lambda m: (), "no free parameters"),
        (MODEL, lambda m: m.typo, "typo"),
        (MODEL, lambda m: m.within[0], "stored fields"),
        (MODEL, lambda m: 3.0, "a setting or a derived value"),
        ({"n": 3}, lambda m: m["n"], "must be a float"),
        (js.covariance.Nugget(0.0), None, "starts on a bound"),
        (Ranges(0.0, 1.0, -2.0, 0.0, 0.0), None, "above is 1"),
    ],
)
def test_bad_choices_are_explained(model, free, message):
    with pytest.raises(InputError, match=message):
        FreeParameters(model, free)
