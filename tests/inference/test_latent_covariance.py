import dense
import numpy as np
import pytest

import jsdssim as js
from jsdssim.engines.warped.covariance import (
    RingCovariance,
    WholeCovariance,
    latent_covariance,
)

RINGS = js.Grid.gauss_legendre(6)


@pytest.mark.parametrize(
    ("grid", "datum", "kind"),
    [
        (RINGS, False, RingCovariance),
        (js.Grid.regular(30.0), False, RingCovariance),
        (RINGS, True, WholeCovariance),
        (js.Grid.regular(5.0, bounds=(0, 20, 0, 40)), False, WholeCovariance),
        (js.Grid.equal_area(60), False, WholeCovariance),
    ],
)
def test_either_form_gives_the_products_of_the_matrix(grid, datum, kind):
    matrix = np.exp(-((dense.angles(grid.lat, grid.lon, grid.lat, grid.lon) / 20) ** 2))
    matrix -= datum * np.outer(matrix[7], matrix[7])
    random, count = np.random.default_rng(0), 250
    rows, weights = random.normal(size=(count, grid.size)), random.normal(size=count)
    covariance = latent_covariance(matrix, grid.lat)
    gain, system = covariance.projected(rows)
    assert isinstance(covariance, kind)
    np.testing.assert_allclose(np.tril(system), np.tril(rows @ matrix @ rows.T), atol=1e-8)
    move = covariance.finished(weights @ gain)
    np.testing.assert_allclose(move, weights @ rows @ matrix, atol=1e-8)
