"""The training image: its checks, its values anywhere, and the examples made from it.

This is host code.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.spatial.transform import Rotation

from jsdssim._checks.arrays import as_host_floats, constant, is_concrete
from jsdssim._runtime.compiling import in_chunks
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Grid
from jsdssim.geometry.coverage import host_vectors
from jsdssim.geometry.interpolation import Interpolator

Keep = Literal["orientation", "latitude"] | None

_MOST_COARSENESS = 1.25
_PLACES_AT_ONCE = 2**16
MOST_CLASSES = 12
_WAVES = 12
_WAVENUMBER = 4.0


def as_images(image: ArrayLike, training_grid: Grid, grid: Grid) -> Float[np.ndarray, "k n"]:
    """Return one image or a stack as a stack, if patterns on `grid` can be learnt from it."""
    if not is_concrete(image, training_grid, grid):
        raise UnsupportedError("A PatternPrior must be built outside jit, vmap and grad.")
    images = np.atleast_2d(as_host_floats("image", image))
    if images.ndim != 2 or images.shape[1] != training_grid.size or not images.size:
        raise InputError(
            f"image must have one value per node of training_grid, shape ({training_grid.size},) "
            f"or (n_images, {training_grid.size}), but has shape {np.shape(image)}."
        )
    if not training_grid.is_global:
        raise InputError(
            "The training image must cover the whole sphere, since it is rotated onto the grid, "
            "but training_grid covers only a region. Use a global image."
        )
    if (gaps := ~np.isfinite(images)).any():
        which, node = np.argwhere(gaps)[0]
        raise InputError(
            f"The training image has gaps: {gaps.sum():,} of {gaps.size:,} values are missing or "
            f"not finite, first in image {which} at latitude {training_grid.lat[node]:.4g}, "
            f"longitude {training_grid.lon[node]:.4g}. Fill them with values whose shapes you "
            "want reproduced, or use a complete image."
        )
    if (flat := np.ptp(images, axis=1) <= 1e-12 * abs(images).max(axis=1)).any():
        raise InputError(
            f"Training image {flat.argmax()} is constant, so it has no patterns to learn. Check "
            "that the right variable was read."
        )
    if training_grid.spacing > _MOST_COARSENESS * grid.spacing:
        most = int(grid.size * (_MOST_COARSENESS * grid.spacing / training_grid.spacing) ** 2)
        raise InputError(
            f"The training image is coarser than the grid: its nodes are "
            f"{training_grid.spacing:.3g}° apart, and the grid's {grid.spacing:.3g}°. It says "
            f"nothing of the finest shapes. Use a finer image, or a grid of at most {most:,} "
            "nodes; if the field is smooth below the image's spacing, interpolate the image first."
        )
    return images


class Splines(NamedTuple):
    """Images as bicubic splines. Their rows run on over both poles, so that they have no edge."""

    coefficients: Float[Array, "k side side"]
    ranges: Float[Array, "k 2"]

    @classmethod
    def of(cls, grid: Grid, images: Float[np.ndarray, "k n"], spacing: float) -> "Splines":
        """Splines that are fine enough to be read at points `spacing` degrees apart."""
        from scipy import ndimage

        tori = _tori(grid, images, spacing)
        coefficients = [ndimage.spline_filter(torus, mode="grid-wrap") for torus in tori]
        ranges = np.column_stack([images.min(axis=1), images.max(axis=1)])
        return cls(constant(coefficients), constant(ranges))

    @property
    def n_images(self) -> int:
        return len(self.ranges)

    def at(self, number: int, places: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "..."]:
        """One image in the directions `places`, never beyond its own range."""
        return self._read(number, places, 3).clip(*np.asarray(self.ranges)[number])

    def _read(self, number: int, places: np.ndarray, order: int) -> np.ndarray:
        from scipy import ndimage

        spline = np.asarray(self.coefficients)[number]
        x, y, z = np.moveaxis(places, -1, 0)
        angles = np.stack([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)])
        cells = angles * len(spline) / (2 * np.pi) - 0.5
        return ndimage.map_coordinates(spline, cells, None, order, "grid-wrap", prefilter=False)


class ClassImages(Splines):
    """Images of classes. Where two meet, no third lies between them, as one would in a spline."""

    @classmethod
    def of(cls, grid: Grid, images: Float[np.ndarray, "k n"], spacing: float) -> "ClassImages":
        codes = np.unique(images)
        each = (list(_tori(grid, 1.0 * (image == codes[:, None]), spacing)) for image in images)
        ranges = np.column_stack([images.min(axis=1), images.max(axis=1)])
        return cls(constant([codes[np.argmax(own, axis=0)] for own in each]), constant(ranges))

    def at(self, number: int, places: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "..."]:
        return self._read(number, places, 0)


def _tori(grid: Grid, images: np.ndarray, spacing: float) -> Iterator[np.ndarray]:
    rows = int(np.ceil(180 / max(0.7 * grid.spacing, spacing / 3)))
    angles = (np.arange(2 * rows) + 0.5) * 180 / rows
    return (_from_any_grid if grid.rings is None else _from_rings)(grid, images, angles)


def _over_the_poles(front: np.ndarray) -> np.ndarray:
    """Rows from north to south, and then north again along the opposite meridians."""
    return np.vstack([front, np.roll(front[::-1], front.shape[1] // 2, axis=1)])


def _from_any_grid(grid: Grid, images: np.ndarray, angles: np.ndarray) -> Iterator[np.ndarray]:
    places = host_vectors(90 - angles[angles < 180, None], angles).reshape(-1, 3)
    interpolator = Interpolator(grid)
    fronts = in_chunks(
        lambda block: interpolator.weights(block, interpolator.locate(block)[0]) @ images.T,
        places,
        _PLACES_AT_ONCE,
    )
    return (_over_the_poles(front.reshape(-1, angles.size)) for front in fronts.T)


def _from_rings(grid: Grid, images: np.ndarray, angles: np.ndarray) -> Iterator[np.ndarray]:
    """The same, one axis at a time, which is far quicker."""
    from scipy.interpolate import CubicSpline

    assert grid.rings is not None
    n_lon = grid.rings[1]
    colatitude, lon = 90 - np.asarray(grid.lat)[::n_lon], np.asarray(grid.lon)[:n_lon]

    def periodic(known: np.ndarray, values: np.ndarray) -> np.ndarray:
        known, order = np.unique(known % 360, return_index=True)
        closed = np.append(known, known[0] + 360), values[np.append(order, order[0])]
        return CubicSpline(*closed, bc_type="periodic")(angles)

    for image in images:
        rings = periodic(lon, image.reshape(-1, n_lon).T).T
        yield periodic(np.append(colatitude, -colatitude[::-1]), _over_the_poles(rings))


class Examples(NamedTuple):
    """Fields like the images: each is one of them, turned and slightly distorted at random."""

    splines: Splines
    keep: Keep
    distortion: float
    seed: int

    def at(self, places: Float[np.ndarray, "n 3"], count: int) -> Float[np.ndarray, "count n"]:
        """The first `count` examples. Each is the same field, whatever the points and count."""
        return np.array(list(self._each(places, count)))

    def _each(self, places: np.ndarray, count: int) -> Iterator[np.ndarray]:
        for number in range(count):
            random = np.random.default_rng([self.seed, number])
            moved = places + self.distortion * _displacement(random, places)
            yield self.splines.at(number % self.splines.n_images, moved @ self._turn(random))

    def _turn(self, random: np.random.Generator) -> np.ndarray:
        if self.keep is not None:
            return Rotation.from_rotvec([0, 0, random.uniform(0, 2 * np.pi)]).as_matrix()
        return random.choice([-1, 1]) * Rotation.from_quat(random.normal(size=4)).as_matrix()


def _displacement(random: np.random.Generator, places: np.ndarray) -> np.ndarray:
    """A smooth random displacement that stretches lengths by 1, as a root mean square."""
    wave_vectors = random.normal(scale=_WAVENUMBER / np.sqrt(3), size=(3, _WAVES))
    phases = places @ wave_vectors + random.uniform(0, 2 * np.pi, _WAVES)
    amplitudes = random.normal(scale=np.sqrt(6 / _WAVES) / _WAVENUMBER, size=(_WAVES, 3))
    return np.sin(phases.astype(np.float32)) @ amplitudes
