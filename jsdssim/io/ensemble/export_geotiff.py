"""Fields as the bands of a GeoTIFF, through rasterio."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jsdssim.diagnostics._epochs import epoch_labels
from jsdssim.errors import InputError, OutputError
from jsdssim.io.ensemble.fields import REALIZATIONS, Fields
from jsdssim.io.ensemble.raster import Raster
from jsdssim.io.extras import gis_library

_MOST_BANDS = 65_535


def write_geotiff(path: Path, fields: Fields, names: Sequence[str], raster: Raster) -> None:
    """In time, the bands of each epoch follow one another."""
    rasterio = gis_library("rasterio", "Writing GeoTIFF")
    labels = [name for name in names if name != REALIZATIONS]
    labels += [f"realization_{n}" for n in fields.numbers if REALIZATIONS in names]
    times = [] if fields.times is None else fields.times.repeat(len(labels)).tolist()
    if times:
        epochs = epoch_labels(np.asarray(fields.times))
        labels = [f"{name} at {epoch}" for epoch in epochs for name in labels]

    def bands() -> Iterator[np.ndarray]:
        for epoch in fields.epochs():
            yield from epoch.statistics(names).values()
            for block in epoch.by_realizations() if REALIZATIONS in names else ():
                yield from block

    if len(labels) > _MOST_BANDS:
        raise InputError(f"A GeoTIFF holds at most {_MOST_BANDS:,} bands. Export to netCDF.")
    sphere = f"+proj=longlat +R={1000 * float(fields.grid.radius)!r} +no_defs"
    layout = {
        "height": raster.shape[0],
        "width": raster.shape[1],
        "count": len(labels),
        "crs": "EPSG:4326" if fields.is_on_earth else sphere,
        "transform": rasterio.Affine.from_gdal(*raster.geotransform),
    }
    storage = {"interleave": "band", "compress": "deflate", "bigtiff": "if_safer"}
    tags = {"title": fields.title, "quantity": fields.quantity, "layer": fields.layer}
    try:
        with rasterio.open(
            path, "w", driver="GTiff", dtype="float64", nodata=np.nan, **layout, **storage
        ) as file:
            file.update_tags(history=raster.in_words, **{k: v for k, v in tags.items() if v})
            file.descriptions, file.units = labels, list(map(fields.units_of, labels))
            for band, field in enumerate(bands(), 1):
                file.write(raster(field)[::-1], band)
            for band, time in enumerate(times, 1):
                file.update_tags(band, time=repr(time))
        # GDAL only logs a write that fails as the file is closed.
        with rasterio.open(path) as file:
            file.read(len(labels))
    except rasterio.errors.RasterioError as error:
        raise OutputError(
            f"The GeoTIFF could not be written ({error}). Is the disk full?"
        ) from error
