"""Data and priors that are not Gaussian give what they gave in release 2."""

import keyed_release_2 as keyed
import numpy as np
import pytest

QUICK = ("censored",)


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] * (c not in QUICK)) for c in keyed.CASES]
)
@pytest.mark.filterwarnings("ignore::jsdssim.errors.JsdssimWarning")
def test_a_key_gives_the_results_that_it_gave(case):
    # Iterations stop within a tolerance, so this is about a thousandth of a deviation.
    with np.load(keyed.STORED) as stored:
        for name, found in keyed.results(case).items():
            np.testing.assert_allclose(found, stored[name], atol=1e-3, rtol=0, err_msg=name)
