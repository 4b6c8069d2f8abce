import csv
import json
import os
import shutil
import subprocess
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import jsdssim

import jsdssim as js
from jsdssim import io
from jsdssim.errors import JsdssimWarning
from jsdssim.inference.sampling.simulation import Batch
from jsdssim.io.ensemble import fields as stored
from jsdssim.io.ensemble import write_batches
from jsdssim.model import LayeredGrid

A = 6371.2
CORE = js.Grid.gauss_legendre(5, 3480.0)
AMPLITUDES = np.array([1.0, 2.0, 6.0])


def pattern(lat, lon):
    """Changed by every flip and shift of a map."""
    lat, lon = np.radians(np.asarray(lat)), np.radians(np.asarray(lon))
    return 3 * np.sin(lat) + np.cos(lat) * (2 * np.cos(lon) - np.sin(lon))


def save(folder, grid, fields=None, status=None, attributes=None, **labels):
    if fields is None:
        fields = AMPLITUDES[:, None] * pattern(grid.lat, grid.lon)
    batches = [Batch(0, fields, status or {})]
    write_batches(folder / "ensemble.nc", grid, batches, len(fields), attributes or {}, **labels)
    return fields


def export(folder, name, *options):
    outcome = jsdssim("export", folder, "-o", folder / name, *options)
    assert outcome.status == 0, outcome.err
    return folder / name


def needs(program):
    """CI installs the program, so there its absence is a failure."""
    absent = not shutil.which(program) and not os.environ.get("CI")
    return pytest.mark.skipif(absent, reason=f"{program} is not installed")


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(stored, "BLOCK_FLOATS", 100)


REGULAR = {
    "globe": (None, (-90, 90, -180, 180)),
    "west": ((20, 60, 250, 300), (20, 60, -110, -60)),
    "date line": ((-40, 0, 160, -170), (-40, 0, 160, 190)),
    "one cell": ((50, 60, 0, 10), (50, 60, 0, 10)),
    "one row": ((50, 60, -20, 20), (50, 60, -20, 20)),
}


@pytest.mark.parametrize(("bounds", "edges"), REGULAR.values(), ids=REGULAR)
def test_a_regular_grid_reads_back_equal_through_xarray(tmp_path, bounds, edges):
    save(tmp_path, js.Grid.regular(10, bounds=bounds), units="K")
    names = ("mean", "deviation", "median", "q25", "realizations")
    found = xr.load_dataset(export(tmp_path, "a.nc", *(f"--field={name}" for name in names)))
    np.testing.assert_allclose(found.lat, np.arange(edges[0] + 5, edges[1], 10))
    np.testing.assert_allclose(found.lon, np.arange(edges[2] + 5, edges[3], 10))
    each = AMPLITUDES[:, None, None] * pattern(found.lat.values[:, None], found.lon.values)
    statistics = each.mean(0), each.std(0, ddof=1), *np.quantile(each, [0.5, 0.25], axis=0), each
    for name, expected in zip(names, statistics, strict=True):
        np.testing.assert_allclose(found[name], expected, atol=1e-12)
        assert found[name].units == "K"


def test_other_grids_are_resampled_and_blank_outside(tmp_path):
    grid = js.Grid.equal_area(2000)
    save(tmp_path, grid.region(grid.in_cap(40, -100, 35)))
    errors = {}
    for method in ("nearest", "smooth"):
        found = xr.load_dataset(export(tmp_path, f"{method}.nc", "--method", method))["mean"]
        assert found[0, 0].isnull()
        inner = found.sel(lat=slice(25, 55), lon=slice(-120, -80))
        errors[method] = abs(inner / 3 - pattern(inner.lat.values[:, None], inner.lon)).values.max()
    # The pattern's slope is at most √14, and no place is as far as one spacing from a node.
    assert errors["nearest"] < np.sqrt(14) * np.radians(grid.spacing)
    assert errors["smooth"] < errors["nearest"] / 5


@needs("gdalinfo")
@pytest.mark.parametrize(("bounds", "edges"), list(REGULAR.values())[:3], ids=list(REGULAR)[:3])
def test_gdal_places_the_grid(tmp_path, bounds, edges):
    save(tmp_path, js.Grid.regular(10, bounds=bounds))
    path = export(tmp_path, "a.nc", "--field", "mean", "--field", "realizations")
    source, (south, north, west, east) = f'NETCDF:"{path}":mean', edges
    info = json.loads(subprocess.check_output(["gdalinfo", "-json", source]))
    np.testing.assert_allclose(info["geoTransform"], [west, 10, 0, north, 0, -10])
    assert info["size"] == [(east - west) / 10, (north - south) / 10]
    assert "WGS 84" in info["coordinateSystem"]["wkt"]
    place = [str(west + 12), str(south + 3)]
    query = ["gdallocationinfo", "-valonly", "-wgs84", f'NETCDF:"{path}":realizations', *place]
    bands = np.array(subprocess.check_output(query).split(), float)
    np.testing.assert_allclose(bands, AMPLITUDES * pattern(south + 5, west + 15))


@pytest.mark.parametrize("suffix", ["tif", "nc"])
@pytest.mark.parametrize(("bounds", "edges"), REGULAR.values(), ids=REGULAR)
@pytest.mark.filterwarnings("ignore:GMT cannot read")
def test_gdals_library_finds_each_value_at_its_place(tmp_path, bounds, edges, suffix):
    rasterio, (south, north, west, east) = pytest.importorskip("rasterio"), edges
    save(tmp_path, js.Grid.regular(10, bounds=bounds), units="mW/m²")
    js.io.export_ensemble(tmp_path, path := tmp_path / f"a.{suffix}", "realizations")
    with rasterio.open(path) as file:
        np.testing.assert_allclose(file.bounds, [west, south, east, north])
        assert file.crs.to_epsg() == 4326 and set(file.units) == {"mW/m²"}
        (bands,) = file.sample([(west + 2, south + 3)])
    np.testing.assert_allclose(bands, AMPLITUDES * pattern(south + 5, west + 5))


def test_a_geotiff_names_its_bands_or_the_library_that_it_needs(tmp_path, monkeypatch):
    rasterio = pytest.importorskip("rasterio")
    save(tmp_path, js.Grid.equal_area(50), attributes={"config": "coastlines = false"})
    with rasterio.open(
        export(tmp_path, "a.tif", "--field=q05", "--field=mean", "--step=30")
    ) as file:
        assert (file.descriptions, file.shape) == (("q05", "mean"), (6, 12))
        assert file.crs.to_dict()["R"] == 6371200
    monkeypatch.setitem(sys.modules, "rasterio", None)
    outcome = jsdssim("export", tmp_path, "-o", tmp_path / "b.tif")
    assert outcome.status == 1 and "GeoTIFF" in outcome.err and "pip install" in outcome.err


def test_gmt_finds_ranges_and_labels_and_is_told_of_one_row(tmp_path):
    h5py = pytest.importorskip("h5py")
    grid = js.Grid.regular(10, bounds=(50, 60, -20, 20))
    save(tmp_path, grid, attributes={"title": "Wärmefluss"}, units="mW/m²")
    with pytest.warns(js.errors.JsdssimWarning, match="step=5"):
        js.io.export_ensemble(tmp_path, tmp_path / "a.nc", "realizations")
    with h5py.File(tmp_path / "a.nc") as file:
        own, values = file["realizations"].attrs, file["realizations"][:]
        assert list(own["actual_range"]) == [values.min(), values.max()]
        assert own.get_id("units").dtype.kind == file.attrs.get_id("title").dtype.kind == "S"
    assert xr.load_dataset(tmp_path / "a.nc").title == "Wärmefluss"


def cf_findings(path):
    """All that the IOOS Compliance Checker has to say of a file, advice included."""
    from compliance_checker.cf.cf import CF1_10Check
    from compliance_checker.suite import CheckSuite

    suite = CheckSuite()
    suite.checkers = {"cf": CF1_10Check}
    with netCDF4.Dataset(path) as file:
        groups, crashes = suite.run_all(file, ["cf"])["cf"]
    assert groups and not crashes
    return [text for group in groups if group.value[0] < group.value[1] for text in group.msgs]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("layered", [False, True])
def test_a_cf_checker_finds_nothing(tmp_path, layered):
    grid = js.Grid.equal_area(200)
    grid = grid.region(grid.in_cap(40, 170, 35))
    if layered:
        grids = LayeredGrid({"core.rate": CORE, "upper crust": grid})
        save(
            tmp_path,
            grids,
            np.ones((2, grids.size)),
            units={"core.rate": "nT/yr", "upper crust": ""},
        )
    else:
        status = {"converged": np.arange(3) > 0, "steps": np.arange(3), "misfit": np.ones(3)}
        attributes = {"title": "", "comment": "", "seed": 1}
        save(tmp_path, grid, None, status, attributes, units="mW/m²", truth=np.ones(grid.size))
        with netCDF4.Dataset(tmp_path / "ensemble.nc") as file:
            assert file["realizations"][:].mask.all(axis=1).tolist() == [True, False, False]
    layer, maps = "upper crust" if layered else None, tmp_path / "maps.nc"
    io.export_ensemble(tmp_path, maps, ["mean", "q05", "realizations"], layer=layer)
    assert cf_findings(tmp_path / "ensemble.nc") == cf_findings(maps) == []
    with netCDF4.Dataset(maps, "a") as file:
        file["lat"].actual_range = [-90.0, 90.0]
    assert "actual_range" in cf_findings(maps)[0]


def test_gauss_coefficients_read_back_through_pyshtools_and_chaosmagpy(tmp_path):
    from chaosmagpy import data_utils, model_utils
    from pyshtools import SHMagCoeffs

    gauss = np.random.default_rng(0).normal(size=(3, 24))
    place = 3480.0, 90 - np.asarray(CORE.lat), np.asarray(CORE.lon)
    radial = np.array([model_utils.synth_values(each, *place)[0] for each in gauss])
    save(tmp_path, CORE, radial / 1000, units="µT")

    each = export(tmp_path, "each.shc", "--field", "realizations")
    np.testing.assert_allclose(data_utils.load_shcfile(str(each))[1].T, gauss, atol=1e-10)
    mean = export(tmp_path, "mean.shc", "--epoch", "2020", "--max-degree", "3")
    time, found, _ = data_utils.load_shcfile(str(mean))
    np.testing.assert_allclose(found[:, 0], gauss.mean(axis=0)[:15], atol=1e-10)
    assert data_utils.mjd_to_dyear(time) == pytest.approx(2020)

    whole = export(tmp_path, "whole.shc")
    head = whole.read_text().count("#") + 2
    model = SHMagCoeffs.from_file(str(whole), format="dov", skip=head, header=False, r0=1000 * A)
    np.testing.assert_array_equal(io.read_coefficients(whole).coeffs, model.coeffs)
    vector = model.expand(a=3480e3, lat=90 - place[1], lon=place[2])
    np.testing.assert_allclose(vector[:, 0], radial.mean(axis=0), atol=1e-8)


def test_surface_harmonics_keep_degree_zero(tmp_path):
    save(tmp_path, CORE, 7 + pattern(CORE.lat, CORE.lon)[None], units="K")
    rows = np.loadtxt(export(tmp_path, "a.shc", "--max-degree", "1").read_text().splitlines()[-4:])
    np.testing.assert_allclose(rows, [[0, 0, 7], [1, 0, 3], [1, 1, 2], [1, -1, -1]])


def test_tables_keep_every_digit_and_leave_out_failed_realizations(tmp_path):
    fields = np.random.default_rng(1).normal(size=(4, CORE.size)) * 1e5
    good = np.array([True, False, True, True])
    save(tmp_path, CORE, fields, {"converged": good})
    for name in ("a.csv", "a.gslib"):
        with pytest.warns(JsdssimWarning, match="1 of 4"):
            io.export_ensemble(tmp_path, tmp_path / name, ["median", "realizations"])
    table = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1)
    assert list(pd.read_csv(tmp_path / "a.csv")) == [
        "lat",
        "lon",
        "median",
        *(f"realization_{i}" for i in (0, 2, 3)),
    ]
    expected = np.vstack([CORE.lat, CORE.lon, np.median(fields[good], axis=0), fields[good]])
    np.testing.assert_array_equal(table.T, expected)
    gslib = np.loadtxt(tmp_path / "a.gslib", skiprows=8)
    np.testing.assert_array_equal(gslib.T, expected[[1, 0, 2, 3, 4, 5]])
    again = io.read_observations(tmp_path / "a.gslib", "realization_2")
    np.testing.assert_array_equal([again.lat, again.value], expected[[0, 4]])


@pytest.mark.parametrize("text", ["=1+1", " @SUM(A1)", "a;-2+3", '\t"+cmd', "x\n=A1"])
def test_text_is_never_a_formula(tmp_path, text):
    save(tmp_path, CORE, attributes={"title": text}, units=text)
    for name in ("a.csv", "a.gslib"):
        lines = export(tmp_path, name).read_text().splitlines()[: 2 if name == "a.csv" else 1]
        assert text.split()[-1][-3:] in lines[-1]
        for separator in ",;\t":
            for cell in list(csv.reader(lines, delimiter=separator))[-1]:
                is_number = name == "a.csv" and not cell.strip("0123456789.-e")
                assert is_number or not cell.strip().startswith(tuple("=+-@"))


def test_layers(tmp_path):
    grids = {"core": CORE, "crust": js.Grid.regular(30)}
    fields = np.hstack([AMPLITUDES[:, None] * pattern(g.lat, g.lon) for g in grids.values()])
    save(tmp_path, LayeredGrid(grids), fields, units={"core": "nT", "crust": "A"})
    table = pd.read_csv(export(tmp_path, "all.csv"))
    np.testing.assert_allclose(table["mean"], 3 * pattern(table.lat, table.lon), atol=1e-12)
    assert table.groupby(["layer", "units"]).size().to_dict() == {
        ("core", "nT"): 45,
        ("crust", "A"): 72,
    }
    crust = xr.load_dataset(export(tmp_path, "crust.nc", "--layer", "crust"))["mean"]
    np.testing.assert_allclose(crust, 3 * pattern(crust.lat.values[:, None], crust.lon), atol=1e-12)
    core = io.read_coefficients(export(tmp_path, "core.shc", "--layer", "core"))
    assert core.coeffs[0, 1, 0] == pytest.approx(9 / 2 * (3480 / A) ** 3)
    assert "core, crust. Choose one with --layer" in jsdssim("export", tmp_path).err
    shown = jsdssim("inspect", tmp_path).out
    assert "gauss_legendre, 45 nodes at a radius of 3480 km" in shown
    assert "regular, 72 nodes" in shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o a.xyz", "shows no format"),
        ("--format tiff", "No format is 'tiff'"),
        ("-o a.csv --step 1", "--step is for the format netcdf"),
        ("--field q100", "no field 'q100'"),
        ("--step 7", "must divide"),
        ("--step 0.0001", "past the limit"),
        ("--method cubic", "nearest"),
        ("-o a.shc --field mean --field median", "holds one field"),
        ("-o a.shc --max-degree 9", "degree"),
        ("-o a.shc --epoch nan", "decimal year"),
        ("-o ensemble.nc --overwrite", "the ensemble itself"),
        ("-o mine.csv", "--overwrite"),
        ("-o none/a.csv", "no folder"),
        ("--layer core", "no layer"),
    ],
)
def test_a_refused_export_changes_nothing(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    save(tmp_path, CORE)
    (tmp_path / "mine.csv").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    outcome = jsdssim("export", ".", *options.split())
    assert outcome.status == 1
    assert message in outcome.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_inspect_names_the_option_that_settles_a_table(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("Survey\nSite;Latitude;Longitude;q;depth\n\x1b[2J;47,5;7,5;61;3\nB;1;2;;4\n")
    shown = jsdssim("inspect", path)
    assert shown.status == 0
    assert "semicolon" in shown.out
    assert "with --value." in shown.out
    shown = jsdssim("inspect", path, "--value", "q", "--column", "lat=3", "--column", "lon=2").out
    assert "2, of which 1 dropped" in shown
    assert "from 'Longitude': 7.5 to 7.5" in shown
    assert "takes each role once" in jsdssim("inspect", path, "--column", "lat").err


def test_inspect_a_model(data_file):
    shown = jsdssim("inspect", data_file("IGRF14.shc")).out
    assert "1900 to 2030" in shown
    assert "-31543 at 1900" in shown
