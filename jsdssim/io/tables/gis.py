"""GeoTIFF, vector formats and Parquet, by the libraries of the extra ``gis``."""

import io
import json
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jsdssim._checks.limits import check_limit
from jsdssim.errors import FileFormatError
from jsdssim.io.extras import gis_library
from jsdssim.io.source import SIDECARS, Source, reading
from jsdssim.io.tables import held, variables
from jsdssim.io.tables.table import Table, TableOptions, choose_sheet

VECTOR_SUFFIXES = {
    "GeoJSON": ".geojson",
    "GeoPackage": ".gpkg",
    "shapefile": ".shp",
    "FlatGeobuf": ".fgb",
}


def _library(name: str, source: Source) -> Any:
    return gis_library(name, f"Reading {source.name}, a {source.kind} file,")


def _save(source: Source, folder: str, suffix: str) -> Path:
    """GDAL looks for a file's sidecars beside it, and both may have come out of an archive."""
    path = Path(folder, f"data{suffix}")
    path.write_bytes(source.content)
    for other in SIDECARS:
        if (content := source.beside(other)) is not None:
            path.with_suffix(other).write_bytes(content)
    return path


def open_geotiff(source: Source, options: TableOptions) -> Table:
    """The bands come first, so that a band's number is that of its column."""
    rasterio = _library("rasterio", source)
    with (
        reading(source.name, "GeoTIFF"),
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.open(_save(source, folder, ".tif"), driver="GTiff") as file,
    ):
        check_limit("cells", file.count * file.height * file.width, source.name)
        if (turn := file.transform).is_identity:
            raise FileFormatError(
                f"{source.name} is a TIFF picture that does not say where it lies. Export it with "
                "its georeference, or put its .tfw file beside it."
            )
        crs = file.crs.to_wkt() if file.crs else sidecar_system(source)
        sizes, bands = {"y": file.height, "x": file.width}, file.read(masked=True)
        described = []
        arrays: dict[str, Any] = {}
        for i, band in enumerate(bands):
            name, tags = file.descriptions[i], file.tags(i + 1)
            name = name if name and name not in (*arrays, *sizes) else f"band {i + 1}"
            attrs = {"units": file.units[i] or tags.get("units", "")}
            attrs |= {"scale_factor": file.scales[i], "add_offset": file.offsets[i]}
            described.append(variables.Variable(name, sizes, attrs, np.empty(0)))
            arrays[name] = band

    row, column = np.arange(sizes["y"])[:, None] + 0.5, np.arange(sizes["x"]) + 0.5
    if turn.b or turn.d:
        arrays["y"], arrays["x"] = (d * column + e * row + f for d, e, f in (turn[3:6], turn[:3]))
    else:
        arrays["y"], arrays["x"] = turn.e * row[:, 0] + turn.f, turn.a * column + turn.c
    for axis in sizes:
        own = sizes if arrays[axis].ndim == 2 else {axis: sizes[axis]}
        described.append(variables.Variable(axis, own, {}, np.empty(0)))
    said = {variable.name: variable.attrs for variable in described}

    def read(keys: list[str]) -> Iterator[np.ndarray]:
        for key in keys:
            scale, shift = said[key].get("scale_factor", 1), said[key].get("add_offset", 0)
            yield variables.plain(arrays[key]) * scale + shift

    table = variables.table_of(source.name, described, read, {}, {"format": "GeoTIFF"}, options)
    table.row, table.crs, table.labels = "cell", crs, {len(bands), len(bands) + 1}
    table.roles = dict(zip(("northing", "easting"), sorted(table.labels), strict=True))
    table.roles |= {"lat": table.roles["northing"], "lon": table.roles["easting"]}
    return table


def sidecar_system(source: Source) -> str | None:
    text = (source.beside(".prj") or b"").decode("utf-8-sig", "replace").strip()
    return text if "[" in text else None  # Old ESRI grids have a list of words, not WKT.


def open_vectors(source: Source, options: TableOptions) -> Table:
    pyogrio, shapely = _library("pyogrio", source), _library("shapely", source)
    if source.kind == "shapefile" and not all(map(source.beside, (".shx", ".dbf"))):
        raise FileFormatError(
            f"{source.name} is a shapefile, and needs its .shx and .dbf beside it."
        )
    if source.kind == "GeoJSON" and re.search(rb'(?i)"crs"[^}]*"(link|url)"', source.content):
        raise FileFormatError(f"{source.name} links to its reference system. Save it in WGS 84.")
    with (
        reading(source.name, source.kind),
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),  # GDAL's small talk.
    ):
        path = _save(source, folder, VECTOR_SUFFIXES[source.kind])
        layers = pyogrio.list_layers(path).tolist()
        if not layers:
            raise FileFormatError(f"{source.name} holds no features. Export a raster as GeoTIFF.")
        layers = [name for name, shape in layers if shape] or [name for name, _ in layers]
        infos = {name: pyogrio.read_info(path, layer=name) for name in layers}
        fields = {name: info["fields"].tolist() for name, info in infos.items()}
        layer = choose_sheet(source.name, fields, options, source.wanted)
        check_limit("cells", infos[layer]["features"] * (len(fields[layer]) + 2), source.name)
        found, _, shapes, columns = pyogrio.raw.read(
            path, layer=layer, encoding=options.get("encoding"), datetime_as_string=True
        )
        count = len(columns[0] if shapes is None else shapes)
        index = pd.RangeIndex(1, count + 1, name="feature")
        frame = pd.DataFrame(dict(zip(found["fields"], columns, strict=True)), index)
        if shapes is not None:
            frame["geometry"] = shapely.from_wkb(shapes)
    table = held.table_of_frame(source.name, frame, found["crs"], options)
    table.notes["format"] = source.kind
    table.notes |= {"sheet": layer} if len(layers) > 1 else {}
    return table


def open_columns(source: Source, options: TableOptions) -> Table:
    """Parquet and Arrow, with the geometry of GeoParquet."""
    with reading(source.name, source.kind):
        if source.kind == "Parquet":
            file = _library("pyarrow.parquet", source).ParquetFile(io.BytesIO(source.content))
            check_limit("cells", file.metadata.num_rows * file.metadata.num_columns, source.name)
            stored = file.read(use_pandas_metadata=True)
        else:
            stored = _library("pyarrow.ipc", source).open_file(source.content).read_all()
        frame, said = stored.to_pandas(), stored.schema.metadata or {}
        frame.attrs = json.loads(said.get(b"PANDAS_ATTRS", "{}")) | frame.attrs
        for field in stored.schema:
            own = field.metadata or {}
            if unit := own.get(b"units", own.get(b"unit")):
                frame.attrs["units"] = frame.attrs.get("units", {}) | {field.name: unit.decode()}
        geo, crs = json.loads(said.get(b"geo", "{}")), None
        if (name := geo.get("primary_column")) in frame.columns:
            if (spelling := geo["columns"][name].get("encoding", "WKB")) == "WKB":
                shapes = _library("shapely", source).from_wkb(
                    frame[name].to_numpy(object, na_value=None)
                )
            elif spelling == "point":
                places = [(p["x"], p["y"]) if p else (np.nan, np.nan) for p in frame[name]]
                shapes = _library("shapely", source).points(places)
            else:
                raise FileFormatError(f"{source.name} has shapes in GeoArrow. Save them as WKB.")
            frame = frame.drop(columns=list(geo["columns"])).assign(geometry=shapes)
            crs = geo["columns"][name].get("crs", "OGC:CRS84")
    table = held.table_of_frame(source.name, frame, crs, options)
    table.notes["format"] = source.kind
    return table
