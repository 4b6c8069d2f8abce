import jax
import netCDF4
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jsdssim as js
from jsdssim import diagnostics
from jsdssim.diagnostics import _ensemble
from jsdssim.errors import InputError

GRID = js.Grid.gauss_legendre(8, radius=3480.0)
MODEL = js.covariance.Exponential(4.0, 40.0)


def places(rng, n):
    return np.degrees(np.arcsin(rng.uniform(-1, 1, n))), rng.uniform(0, 360, n)


def gaussian_fields(rng, covariance, n):
    return rng.multivariate_normal(np.zeros(len(covariance)), covariance, n, method="eigh")


def posterior_fields(rng, posterior, n):
    return np.asarray(posterior.mean) + gaussian_fields(rng, np.asarray(posterior.covariance), n)


def exponential(lat, lon):
    phi, lam = np.radians(lat), np.radians(lon)
    xyz = np.column_stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)])
    angle = 2 * np.arcsin(np.minimum(np.linalg.norm(xyz[:, None] - xyz, axis=-1) / 2, 1))
    return 4 * np.exp(-np.degrees(angle) / 40)


@pytest.fixture(scope="module")
def fields():
    return 3 + gaussian_fields(np.random.default_rng(0), exponential(GRID.lat, GRID.lon), 400)


def test_node_statistics_match_numpy(fields):
    found = diagnostics.moments(GRID, 1e8 + fields, units="K")
    np.testing.assert_allclose(found["mean"] - 1e8, fields.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(found["deviation"], fields.std(axis=0, ddof=1), rtol=1e-7)
    assert found["deviation"].attrs["units"] == "K"
    np.testing.assert_array_equal(found["lat"], GRID.lat)

    levels = diagnostics.quantiles(GRID, fields, [0.1, 0.5])
    np.testing.assert_allclose(levels.sel(probability=0.5), np.median(fields, axis=0))
    above = diagnostics.exceedance(GRID, fields, 4.0)
    assert above.dims == ("node",)
    np.testing.assert_allclose(above, (fields > 4).mean(axis=0))

    near = diagnostics.marginals(GRID, fields, [GRID.lat[17] + 1], [GRID.lon[17] - 360])
    np.testing.assert_array_equal(near[:, 0], fields[:, 17])
    assert near["distance"].item() == pytest.approx(1)


class Watched:
    """Fields that remember the most numbers read at once."""

    def __init__(self, source):
        self.source, self.shape, self.most = source, source.shape, 0

    def __getitem__(self, index):
        block = self.source[index]
        self.most = max(self.most, block.size)
        return block


def test_a_stored_ensemble_is_read_in_blocks(fields, tmp_path, monkeypatch):
    data = js.Observations.points(GRID.lat[:30], GRID.lon[:30], fields[0, :30], 0.5)
    posterior = js.condition(js.Prior(GRID, MODEL, 3.0), data)
    calls = [
        lambda f: diagnostics.moments(GRID, f),
        lambda f: diagnostics.quantiles(GRID, f),
        lambda f: diagnostics.exceedance(GRID, f, [1, 2]),
        lambda f: diagnostics.most_probable(GRID, f),
        lambda f: diagnostics.gaussian_divergence(GRID, f),
        lambda f: diagnostics.marginals(GRID, f, 10, 20),
        lambda f: diagnostics.misfit(posterior, f),
        lambda f: diagnostics.residuals(posterior, f),
        lambda f: diagnostics.histogram_reproduction(GRID, f, fields[0]),
        lambda f: diagnostics.variogram_reproduction(posterior, f),
        lambda f: diagnostics.spectra(posterior, f),
        lambda f: diagnostics.tangent_cylinder_flux(GRID, f),
    ]
    whole = [call(fields) for call in calls]
    xr.DataArray(fields, name="fields").to_netcdf(tmp_path / "ensemble.nc")
    monkeypatch.setattr(_ensemble, "BLOCK_FLOATS", 7_000)
    with netCDF4.Dataset(tmp_path / "ensemble.nc") as file:
        stored = Watched(file["fields"])
        for call, expected in zip(calls, whole, strict=True):
            xr.testing.assert_allclose(call(stored), expected, rtol=1e-9)
            expected.to_netcdf(tmp_path / "result.nc")
    assert 0 < stored.most <= 7_000


def test_most_probable_value_is_the_mode_not_the_mean():
    rng = np.random.default_rng(1)
    skewed = diagnostics.most_probable(GRID, rng.gamma(4, size=(2000, GRID.size)))
    # The mode is 3, the median 3.67 and the mean 4. The kernel shifts the peak by h² / 3 = 0.09.
    assert skewed.mean() == pytest.approx(3.09, abs=4 * float(skewed.std()) / GRID.size**0.5)
    two_peaks = rng.normal(size=(2000, GRID.size)) + 8 * (rng.random((2000, GRID.size)) < 0.35)
    assert abs(diagnostics.most_probable(GRID, two_peaks)).max() < 0.5
    np.testing.assert_array_equal(diagnostics.most_probable(GRID, np.full((5, GRID.size), 7.0)), 7)


@pytest.mark.parametrize("n", [50, 1000])
def test_divergence_of_gaussian_nodes_is_unbiased(n):
    grid = js.Grid.equal_area(2000)
    found = diagnostics.gaussian_divergence(grid, np.random.default_rng(n).normal(size=(n, 2000)))
    error = float(found.std()) / 2000**0.5
    assert found.attrs["bias"] > 30 * error
    assert abs(found.mean()) < 4 * error
    share = (found > found.attrs["significant"]).mean()
    assert share == pytest.approx(0.05, abs=4 * (0.05 * 0.95 / 2000) ** 0.5)


def test_divergence_of_laplace_nodes_matches_the_closed_form():
    values = np.random.default_rng(2).laplace(size=(4000, GRID.size))
    values[:, 0] = 0.1
    found = diagnostics.gaussian_divergence(GRID, values)
    k = found.attrs["bins"]
    shares = np.diff(stats.laplace.cdf(stats.norm.ppf(np.arange(k + 1) / k, scale=2**0.5)))
    error = float(found[1:].std()) / GRID.size**0.5
    assert found[1:].mean() == pytest.approx(shares @ np.log(shares * k), abs=4 * error)
    assert found[0] == 0


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shift", [0, -40, 5])
def test_histogram_error_is_scipys_wasserstein_distance(fields, weighted, shift):
    training = np.random.default_rng(3).lognormal(1, 0.5, 5000)
    values, weights = fields[:50] + shift, np.asarray(GRID.weights) if weighted else None
    found = diagnostics.histogram_reproduction(GRID, values, training, area_weighted=weighted)
    pooled = stats.wasserstein_distance(
        values.ravel(), training, np.tile(weights, 50) if weighted else None
    )
    assert found["error"] == pytest.approx(pooled / training.std(), rel=1e-3)
    first = stats.wasserstein_distance(values[0], training, weights) / training.std()
    assert found["realization_error"][0] == pytest.approx(first, rel=5e-3)
    assert found["density"].mean("realization").integrate("value") == pytest.approx(1, abs=0.02)


def test_variogram_matches_all_pairs_and_tells_a_wrong_prior(fields):
    found = diagnostics.variogram_reproduction(js.Prior(GRID, MODEL), fields, bins=7, cutoff=100)
    a, b = np.triu_indices(GRID.size, 1)
    covariance = exponential(GRID.lat, GRID.lon)[a, b]
    last = abs(-40 * np.log(covariance / 4) - 100 * 13 / 14) < 100 / 14
    assert found["count"][-1] == last.sum()
    assert found["prior"][-1] == pytest.approx(4 - covariance[last].mean())
    differences = (fields[0, a] - fields[0, b])[last]
    assert found["semivariance"][0, -1] == pytest.approx(np.mean(differences**2) / 2)
    errors = found["semivariance"].std("realization") / 400**0.5
    assert (abs(found["semivariance"].mean("realization") - found["prior"]) < 4 * errors).all()
    doubled = js.Prior(GRID, js.covariance.Exponential(8.0, 40.0))
    wrong = diagnostics.variogram_reproduction(doubled, fields, bins=7, cutoff=100)
    assert wrong["error"] == pytest.approx(0.5, abs=float(4 * (errors / wrong["prior"]).max()))


def test_sampled_pairs_serve_a_spectral_prior_with_a_mean():
    rng, mean = np.random.default_rng(4), np.asarray(GRID.lat)
    prior = js.Prior(GRID, js.covariance.Spectral(1 / np.arange(1.0, 9.0)), mean)
    fields = mean + gaussian_fields(rng, np.asarray(prior.covariance_matrix()), 400)
    found = diagnostics.variogram_reproduction(prior, fields, pairs=3000)
    errors = found["semivariance"].std("realization") / 400**0.5
    assert found["count"].sum() <= 3000
    assert (abs(found["semivariance"].mean("realization") - found["prior"]) < 4 * errors).all()

    spectra = diagnostics.spectra(prior, fields)
    errors = spectra["power"].std("realization") / 400**0.5
    assert (abs(spectra["power"].mean("realization") - spectra["prior"]) < 4 * errors).all()


@pytest.mark.parametrize("grid", [GRID, js.Grid.equal_area(200, radius=3480.0)])
def test_lowes_spectra_match_those_of_the_coefficients(grid):
    gauss = np.tril(np.random.default_rng(5).normal(size=(2, 6, 6)))
    gauss[1, :, 0] = 0
    field = js.harmonics.from_gauss(grid, gauss)
    n = np.arange(6)
    lowes = (n + 1) * (6371.2 / 3480) ** (2 * n + 4) * (gauss**2).sum(axis=(0, 2))
    found = diagnostics.spectra(grid, field, 5, lowes=True, truth=field, units="nT")
    np.testing.assert_allclose(found["power"][0], lowes, rtol=1e-9)
    np.testing.assert_allclose(found["truth"], lowes, rtol=1e-9)
    assert found["power"].attrs["units"] == "nT²"


def test_the_correlation_with_the_truth_is_what_the_spread_implies():
    grid, random = js.Grid.gauss_legendre(41), np.random.default_rng(0)
    parts = np.tril(random.normal(size=(12, 2, 41, 41)))
    parts[:, 1, :, 0] = parts[..., :5, :] = 0
    # The truth and ten realizations share half of their variance.
    truth, *fields = np.asarray(js.harmonics.from_coefficients(grid, parts[0] + parts[1:]))
    found = diagnostics.spectra(grid, np.array(fields), truth=truth)
    plain = js.harmonics.degree_correlation(parts[0] + parts[1], parts[0] + parts[2:].mean(axis=0))
    np.testing.assert_allclose(found["correlation"][5:], plain[5:], atol=1e-9)
    assert found["correlation"][:5].isnull().all()
    expected = float(found["expected_correlation"][5:].mean())
    assert expected == pytest.approx(1 / np.sqrt(2 * 1.1), abs=2 / 41)


@pytest.mark.parametrize(
    "grid", [js.Grid.equal_area(10_000), js.Grid.healpix(32), js.Grid.regular(2.5)]
)
def test_low_degrees_on_large_grids_are_right_to_a_percent(grid):
    lat, lon = np.radians(np.asarray(grid.lat)), np.radians(np.asarray(grid.lon))
    top = grid.max_degree // 4
    pole = np.sin(lat) * np.sin(1) + np.cos(lat) * np.cos(1) * np.cos(lon - 2)
    field = 300 + np.polynomial.legendre.legval(pole, np.arange(top + 1) > 0)
    power = diagnostics.spectra(grid, field, top)["power"][0]
    np.testing.assert_allclose(power, [300**2, *(1 / (2 * np.arange(1, top + 1) + 1))], rtol=0.01)


@pytest.mark.parametrize(
    ("grid", "tolerance"),
    [
        (GRID, 1e-10),
        (js.Grid.gauss_legendre(31, radius=3480.0), 1e-10),
        (js.Grid.equal_area(20_000, radius=3480.0), 2e-3),
        (js.Grid.regular(1.5, radius=3480.0), 2e-3),
    ],
)
def test_flux_of_an_axial_dipole(grid, tolerance):
    polar = 2 * 30_000 * (6371.2 / 3480) ** 3
    field = -polar * np.sin(np.radians(np.asarray(grid.lat)))
    megawebers = polar * 1e-9 * np.pi * 1221.5e3**2 / 1e6
    flux = diagnostics.tangent_cylinder_flux(grid, [field, -field])
    np.testing.assert_allclose(flux[0].sel(polarity="normal"), megawebers, rtol=tolerance)
    np.testing.assert_allclose(flux[0].sel(polarity="reversed"), 0, atol=1e-9)
    np.testing.assert_allclose(flux[1].sel(polarity="reversed"), megawebers, rtol=tolerance)
    flipped = diagnostics.polar_flux(grid, -field / 1e6, 50, dipole="positive", units="mT")
    expected = polar * 1e-9 * np.pi * (3480 * np.sin(np.radians(50))) ** 2
    np.testing.assert_allclose(flipped.sel(polarity="normal"), expected, rtol=tolerance)


def test_flux_of_an_equatorial_dipole_splits_evenly():
    lat, lon = np.radians(np.asarray(GRID.lat)), np.radians(np.asarray(GRID.lon))
    cap = np.radians(33)
    flux = diagnostics.polar_flux(GRID, np.cos(lat) * np.cos(lon - 0.3), 33, units="T")
    np.testing.assert_allclose(flux, 3480**2 * (cap - np.sin(cap) * np.cos(cap)), rtol=1e-3)


def test_flux_tells_the_hemispheres_apart():
    flux = diagnostics.polar_flux(GRID, np.ones(GRID.size), 90, units="T")[0]
    np.testing.assert_allclose(flux / (2 * np.pi * 3480**2), [[0, 1], [1, 0]], atol=1e-12)


def test_residuals_of_integral_data_with_correlated_noise_and_an_offset(fields):
    rng = np.random.default_rng(6)
    matrix, root = rng.normal(size=(40, GRID.size)), rng.normal(size=(40, 60))
    noise, values = root @ root.T, rng.normal(size=40)
    data = js.Observations(matrix, values, noise, nuisance=np.ones((40, 1)))
    found = diagnostics.residuals(js.condition(js.Prior(GRID, MODEL)), fields, data)
    raw, weights = values - matrix @ fields[3], np.linalg.solve(noise, np.ones(40))
    expected = raw - weights @ raw / weights.sum()
    np.testing.assert_allclose(found["residual"][3], expected, atol=1e-7)
    assert found["rms"][3] == pytest.approx(np.sqrt(np.mean(expected**2)))
    assert found["misfit"][3] ** 2 == pytest.approx(
        expected @ np.linalg.solve(noise, expected) / 39
    )


@pytest.mark.slow
def test_misfit_between_nodes_is_one_for_a_sound_model_with_a_trend():
    rng = np.random.default_rng(7)
    lat, lon = places(rng, 100)
    prior = js.Prior(GRID, MODEL, trend=js.Trend.harmonics(1))
    squares = []
    for signal in gaussian_fields(rng, exponential(lat, lon) + 0.01 * np.eye(100), 20):
        values = 500 + 80 * np.sin(np.radians(lat)) + signal
        posterior = js.condition(prior, js.Observations.points(lat, lon, values, 0.1))
        found = diagnostics.residuals(posterior, posterior_fields(rng, posterior, 5))
        squares.append(float((found["misfit"] ** 2).mean()))
    assert found.attrs["between_nodes"] == 100
    assert np.mean(squares) == pytest.approx(1, abs=4 * np.std(squares) / 20**0.5)


def test_exact_data_are_judged_by_what_is_missed(fields):
    data = js.Observations.points(GRID.lat[:30], GRID.lon[:30], fields[0, :30])
    posterior = js.condition(js.Prior(GRID, MODEL, 3.0), data)
    found = diagnostics.misfit(posterior, fields[:2]).isel(data_set=0)
    assert found["missed"][0] == 0
    worst = abs(fields[1] - fields[0])[:30].max() / fields[0, :30].std()
    assert found["missed"][1] == pytest.approx(worst)


def test_a_layer_is_described_with_its_own_prior(fields):
    small = js.Prior(js.Grid.equal_area(10), js.covariance.Exponential(1.0, 5.0))
    prior = js.Prior.stack(small=small, core=js.Prior(GRID, MODEL, 3.0))
    joined = np.hstack([np.zeros((400, 10)), fields])
    for describe in (diagnostics.moments, diagnostics.variogram_reproduction, diagnostics.spectra):
        alone = describe(prior.layers["core"], fields)
        xr.testing.assert_allclose(describe(prior, joined, layer="core"), alone)
    with pytest.raises(InputError, match="'small', 'core'"):
        diagnostics.moments(prior, joined)


def test_a_copula_takes_its_variance_from_its_histogram(fields):
    with pytest.warns(js.errors.JsdssimWarning):
        prior = js.CopulaPrior(GRID, js.covariance.Exponential(400.0, 40.0), stats.norm(3, 2))
    plain = js.Prior(GRID, MODEL, 3.0)
    for describe in (diagnostics.variogram_reproduction, diagnostics.spectra):
        expected = describe(plain, fields)["prior"]
        np.testing.assert_allclose(describe(prior, fields)["prior"], expected, rtol=0.01)


def test_jax_arrays_serve_as_fields(fields):
    found = diagnostics.moments(GRID, jax.device_put(fields))
    np.testing.assert_allclose(found["mean"], fields.mean(axis=0))


REGION = GRID.region(GRID.in_box(0, 60, 0, 120))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: diagnostics.moments(GRID, f.T), r"shape \(n_realizations, 120\)"),
        (lambda f: diagnostics.moments(GRID, f[:0]), "at least one realization"),
        (lambda f: diagnostics.moments(f, GRID), "first argument must be a grid"),
        (lambda f: diagnostics.moments(GRID, f, layer="core"), "no layers"),
        (lambda f: diagnostics.moments(GRID, np.ma.masked_equal(f, f[2, 5])), "2 at node 5"),
        (lambda f: diagnostics.quantiles(GRID, f, 95), "between 0 and 1"),
        (lambda f: diagnostics.exceedance(GRID, f, np.nan), "finite"),
        (lambda f: diagnostics.gaussian_divergence(GRID, f[:5]), "at least 20"),
        (lambda f: diagnostics.marginals(GRID, f, 120, 10), "swapped"),
        (lambda f: diagnostics.variogram_reproduction(GRID, f), "not the grid"),
        (lambda f: diagnostics.residuals(js.Prior(GRID, MODEL), f), "need a posterior"),
        (lambda f: diagnostics.residuals(js.condition(js.Prior(GRID, MODEL)), f), "0 data sets"),
        (lambda f: diagnostics.spectra(REGION, f[:, : REGION.size]), "only a region"),
        (lambda f: diagnostics.polar_flux(REGION, f[:, : REGION.size], 20), "global grid"),
        (lambda f: diagnostics.polar_flux(GRID, f, 100), "at most 90"),
        (lambda f: diagnostics.polar_flux(GRID, f, 20, units="K"), "nT"),
        (lambda f: diagnostics.tangent_cylinder_flux(GRID, f, 1221.5e3), "3480 km"),
    ],
)
def test_bad_input_is_named(fields, call, message):
    with pytest.raises(InputError, match=message):
        call(fields)


def test_offsets_with_a_prior_take_only_their_share_of_a_residual():
    grid = js.Grid.equal_area(4)
    options = {"nuisance": np.eye(4), "nuisance_deviation": 2.0}
    data = js.Observations.points(grid.lat, grid.lon, [5.0, -5, 10, 0], 1.0, **options)
    posterior = js.condition(js.Prior(grid, js.covariance.Exponential(1.0, 30.0)))
    found = js.diagnostics.residuals(posterior, np.zeros(4), data)
    np.testing.assert_allclose(found["residual"][0], [1, -1, 2, 0], atol=1e-6)
