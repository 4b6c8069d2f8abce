"""GIS formats as their own libraries write them, and projections against closed forms."""

import json
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr

import jsdssim as js
from jsdssim import io
from jsdssim.errors import FileFormatError, InputError, JsdssimWarning

LAT, LON, DEPTH = np.array([[41.9, 38.7, 60.2], [12.5, -9.1, 24.9], [3.5, 4.25, 1.5]])
RADIUS = 6378137.0


def mercator(lat, lon):
    return RADIUS * np.radians(lon), RADIUS * np.arcsinh(np.tan(np.radians(lat)))


def write(path, shapes, crs, **columns):
    layer = columns.pop("layer", None)
    arrays = [np.asarray(column) for column in columns.values()]
    if path.suffix != ".parquet":
        kind = {"geometry_type": shapes[0].geom_type, "crs": crs, "layer": layer}
        pyogrio.raw.write(path, shapely.to_wkb(shapes), arrays, list(columns), **kind)
        return path
    said = {"encoding": "WKB", "crs": pyproj.CRS(crs).to_json_dict()}
    geo = json.dumps({"primary_column": "shape", "columns": {"shape": said}})
    table = pa.table(columns | {"shape": shapely.to_wkb(shapes)}, metadata={"geo": geo})
    pyarrow.parquet.write_table(table, path)
    return path


def assert_wells(data):
    found = np.array([data.lat, data.lon, data.value])
    np.testing.assert_allclose(
        found[:, np.argsort(found[2])], np.array([LAT, LON, DEPTH])[:, [2, 0, 1]]
    )


@pytest.mark.parametrize("suffix", [".geojson", ".gpkg", ".shp", ".fgb", ".parquet"])
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857"])
def test_points_lie_where_their_system_puts_them(tmp_path, suffix, crs):
    places = shapely.points(*((LON, LAT) if crs == "EPSG:4326" else mercator(LAT, LON)))
    path = write(tmp_path / f"wells{suffix}", places, crs, depth=DEPTH, lat=["a", "b", "c"])
    assert_wells(io.read_observations(path))
    frame = io.read_table(path, {"lat": "lat", "lon": "lon", "value": "depth"})
    assert_wells(frame)
    assert "3.5" not in io.describe(path)["lat"]


def test_a_shapefile_needs_its_parts_also_in_an_archive(tmp_path):
    write(tmp_path / "a.shp", shapely.points(*mercator(LAT, LON)), "EPSG:3857", depth=DEPTH)
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for part in tmp_path.glob("a.*"):
            archive.write(part, f"survey/{part.name}")
    assert_wells(io.read_observations(tmp_path / "all.zip"))
    (tmp_path / "a.prj").unlink()
    with pytest.raises(FileFormatError, match=r'feature 1: .* crs="EPSG'):
        io.read_observations(tmp_path / "a.shp")
    assert_wells(io.read_observations(tmp_path / "a.shp", crs=3857))
    (tmp_path / "a.dbf").unlink()
    with pytest.raises(FileFormatError, match=r"needs its \.shx and \.dbf"):
        io.read_observations(tmp_path / "a.shp")


def test_the_layer_is_that_with_the_column(tmp_path):
    write(tmp_path / "a.gpkg", shapely.points(LON, LAT), "EPSG:4326", layer="wells", depth=DEPTH)
    write(tmp_path / "a.gpkg", shapely.points([[1, 2]]), "EPSG:4326", layer="towns", people=[9])
    assert_wells(io.read_observations(tmp_path / "a.gpkg", "depth"))
    assert io.read_observations(tmp_path / "a.gpkg", sheet="towns").value == 9
    with pytest.raises(FileFormatError, match=r"'wells', 'towns'. Choose one with sheet="):
        io.read_observations(tmp_path / "a.gpkg")


@pytest.mark.parametrize(
    ("header", "scale", "options"),
    [
        ("Easting,Northing", 1, {}),
        ("X (km),Y (km)", 1000, {}),
        ("a,b", 0.3048, {"columns": {"x": "a", "y": "b"}, "units": {"x": "ft", "y": "ft"}}),
        ("a,b", 1, {"columns": {"lon": 1, "lat": 2}}),
    ],
)
def test_a_table_is_projected_by_its_crs(tmp_path, header, scale, options):
    rows = np.c_[np.transpose(mercator(LAT, LON)) / scale, DEPTH]
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header=f"{header},depth", comments="")
    assert_wells(io.read_observations(tmp_path / "a.csv", crs="EPSG:3857", **options))


def test_a_wrong_or_absent_crs_is_refused():
    table = pd.DataFrame({"lon": LON, "lat": LAT, "depth": DEPTH})
    assert_wells(io.read_observations(table, crs="EPSG:4326"))
    with pytest.raises(FileFormatError, match="looks like degrees"):
        io.read_observations(table, crs="EPSG:32633")
    with pytest.raises(FileFormatError, match="reference system is not known"):
        io.read_observations(table, crs="Mercator, I think")
    with pytest.raises(FileFormatError, match="Give their reference system, as in crs="):
        io.read_observations(table.set_axis(["easting", "northing", "depth"], axis=1))


def test_another_body_keeps_its_own_latitudes():
    table = pd.DataFrame({"x": [3396190 * np.pi / 4], "y": [3396190 * np.pi / 6], "q": [1]})
    data = io.read_observations(table, crs="+proj=eqc +R=3396190")
    assert (data.lat[0], data.lon[0]) == pytest.approx((30, 45))


def geotiff(path, bands, crs, west, north, step, **profile):
    bands = np.reshape(bands, (-1, *np.shape(bands)[-2:]))
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    where = {"crs": crs, "transform": rasterio.Affine(step, 0, west, 0, -step, north)}
    with rasterio.open(path, "w", "GTiff", dtype=bands.dtype, **shape, **where, **profile) as file:
        file.write(bands)
    return path


def test_a_geotiff_has_cell_centres_gaps_scales_and_units(tmp_path):
    bands = np.int16([[[1, 2], [3, 7]], [[10, 20], [30, 40]]])
    path = geotiff(tmp_path / "a.tif", bands, "EPSG:4326", 10, 50, 2, nodata=7)
    with rasterio.open(path, "r+") as file:
        file.scales, file.units, file.descriptions = (0.5, 1), ("ft", ""), ("height", "")
    raster = io.read_raster(path, "height")
    assert (raster(49.0, 13.0), raster(47.0, 11.0), raster.units) == (1, 1.5, "ft")
    assert np.isnan(raster.values[0, 1])
    assert io.read_raster(path, 2)(48.0, 12.0) == 25
    with pytest.raises(FileFormatError, match=r"'height', 'band 2'. Choose one"):
        io.read_raster(path)


@pytest.mark.parametrize("centre", [(90, 0), (-17, 180), (45, 15)])
def test_a_projected_raster_is_resampled_also_over_a_pole_or_the_date_line(tmp_path, centre):
    """In this projection the distance from the middle is the arc, and the values are that."""
    crs = "+proj=aeqd +lat_0={} +lon_0={} +R=6371000".format(*centre)
    axis = np.arange(-495.0, 500, 10)
    path = geotiff(tmp_path / "a.tif", np.hypot(axis, axis[:, None]), crs, -5e5, 5e5, 1e4)
    raster, random = io.read_raster(path), np.random.default_rng(0)
    arcs = random.uniform(50, 480, 200)
    start = np.full(200, centre[1]), np.full(200, centre[0])
    lon, lat, _ = pyproj.Geod(a=6371000, f=0).fwd(*start, random.uniform(0, 360, 200), 1000 * arcs)
    # Bilinear values are off by an eighth of the step squared times the curvature, 1/50 km.
    np.testing.assert_allclose(raster(lat, lon), arcs, atol=0.3)
    assert not raster.covers(centre[0] - 8.0, centre[1])


def test_projected_cells_have_their_areas_and_classes_stay_whole(tmp_path):
    classes = np.random.default_rng(0).choice(np.uint8([1, 5]), (40, 30))
    path = geotiff(tmp_path / "a.tif", classes, "EPSG:3857", 0, 8e6, 5e4)
    assert set(np.unique(np.nan_to_num(io.read_raster(path).values, nan=1))) == {1, 5}
    training = io.read_training(path)
    expected = (5e4 / RADIUS * np.cos(np.radians(training.lat))) ** 2
    np.testing.assert_allclose(training.weight, expected, rtol=0.01)


def test_cf_and_esri_grids_state_their_system(tmp_path):
    x, y = mercator(np.array([40.0, 41]), np.array([10.0, 11]))
    said = pyproj.CRS(3857).to_cf()
    held = xr.Dataset({"q": (("y", "x"), [[1.0, 2], [3, 4.5]], {"grid_mapping": "crs"})})
    held = held.assign(crs=((), 0, said), x=("x", x / 1000, {"units": "km"}), y=y)
    held.to_netcdf(tmp_path / "a.nc")
    (tmp_path / "a.prj").write_text(pyproj.CRS(3857).to_wkt("WKT1_ESRI"))
    (tmp_path / "a.asc").write_text(
        f"ncols 2\nnrows 2\nxllcenter {x[0]}\nyllcenter {y[0]}\ndx {x[1] - x[0]}\n"
        f"dy {y[1] - y[0]}\n3 4.5\n1 2\n"
    )
    for given in (held, tmp_path / "a.nc", tmp_path / "a.asc"):
        data = io.read_observations(given).sortby("value")
        np.testing.assert_allclose([data.lat, data.lon], [[40, 40, 41, 41], [10, 11, 10, 11]])
        assert io.read_raster(given)(40.0, 10.5) == pytest.approx(1.5, abs=0.1)


def test_plain_parquet_keeps_its_types_and_units(tmp_path):
    table = pd.DataFrame(
        {"lat": LAT, "lon": LON, "depth": DEPTH, "time": pd.Timestamp("2020-02-03")}
    )
    table.attrs["units"] = {"depth": "km"}
    table.to_parquet(tmp_path / "a.parquet")
    data = io.read_observations(tmp_path / "a.parquet", convert_to="m")
    assert (data.value[0], data.time[0]) == (3500, np.datetime64("2020-02-03"))


def test_polygons_are_no_points_and_lines_no_polygons(tmp_path):
    path = write(tmp_path / "a.geojson", [shapely.box(0, 0, 1, 1)], "EPSG:4326", q=[1.0])
    with pytest.raises(FileFormatError, match="polygons, not points"):
        io.read_observations(path)
    with pytest.raises(FileFormatError, match="feature 1 is a LineString"):
        io.read_polygons(
            pd.DataFrame({"geometry": [shapely.LineString([(0, 0), (1, 1)])]}, [1]).rename_axis(
                "feature"
            )
        )
    with pytest.raises(FileFormatError, match="holds no polygons"):
        io.read_polygons(pd.DataFrame({"geometry": shapely.points(LON, LAT)}))


def test_a_projected_polygon_round_the_pole_is_its_cap(tmp_path):
    disc = shapely.Point(0, 0).buffer(np.radians(20) * 6371000, 64)
    path = write(tmp_path / "a.gpkg", [disc], "+proj=aeqd +lat_0=-90 +R=6371000")
    grid = js.Grid.equal_area(2000)
    (polygon,) = io.read_polygons(path)
    np.testing.assert_array_equal(polygon.contains(grid.lat, grid.lon), grid.lat < -70)


def test_a_config_takes_polygons_as_its_mask_and_as_data(tmp_path):
    boxes = shapely.box([0, 20], [0, 10], [20, 40], [30, 30])
    write(tmp_path / "a.geojson", boxes, "EPSG:4326", rain=[1.5, np.nan], snow=[2.0, 3.0])
    data = {"kind": "polygon_average", "file": "a.geojson", "value": "snow", "noise": 0.1}
    config = {
        "units": "mm",
        "grid": {"kind": "regular", "step": 5.0, "mask": {"file": "a.geojson"}},
        "prior": {"covariance": {"kind": "exponential", "variance": 1.0, "scale": 30.0}},
        "observations": [data | {"units": {"value": "cm"}}],
    }
    problem = js.config.build(js.config.Config.from_dict(config, tmp_path))
    (observed,), grid = problem.observations.values(), problem.prior.grid
    assert grid.size == 4 * 6 + 4 * 4
    assert observed.values.tolist() == [20, 30]
    np.testing.assert_allclose(observed.operator(grid.lon), [10, 30], atol=0.05)
    config["observations"] = [data | {"value": "rain"}]
    with pytest.warns(JsdssimWarning, match="dropped 1 row .* feature 2"):
        js.config.build(js.config.Config.from_dict(config, tmp_path))
    config["observations"] = [data | {"kind": "cell_average", "crs": 3857}]
    with pytest.raises(InputError, match="crs is only for"):
        js.config.build(js.config.Config.from_dict(config, tmp_path))


def test_a_rotated_pole_is_turned_back_and_a_strange_mapping_does_no_harm():
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    held = xr.Dataset({"t": (("rlat", "rlon"), [[0.5, 1], [2, 3]], {"grid_mapping": "pole"})})
    held["pole"] = ((), 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"})
    for axis, name in (("rlat", "grid_latitude"), ("rlon", "grid_longitude")):
        held[axis] = (axis, [0.0, 1], {"standard_name": name, "units": "degrees"})
    data = io.read_observations(held)
    np.testing.assert_allclose([data.lat[::2], data.lon[::2]], [[50.75, 51.75], [18, 18]])
    assert io.read_raster(held)(51.25, 18.0) == pytest.approx(1.25, abs=0.1)
    held["pole"].attrs = {"grid_mapping_name": "home-made"}
    for names in (("lat", "lon"), ("y", "x")):
        plain = held.rename(rlat=names[0], rlon=names[1]).assign_coords({n: [0, 1] for n in names})
        assert io.read_raster(plain)(0.5, 0.0) == 1.25


def test_shapes_in_memory_serve_as_a_mask():
    box = shapely.box(0, 0, 5, 5)
    for given in (box, pd.Series([box]), io.read_polygons([box, box])):
        assert io.read_mask(given)([1, 7], [1, 1]).tolist() == [True, False]
