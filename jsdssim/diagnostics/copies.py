"""Whether realizations repeat parts of their training image."""

import itertools

import numpy as np
import xarray as xr
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation

from jsdssim._checks.arrays import as_floats, require
from jsdssim._runtime.compiling import chunks
from jsdssim.diagnostics._ensemble import Fields
from jsdssim.diagnostics._subject import Model, Subject, labels
from jsdssim.errors import InputError
from jsdssim.geometry import Grid, layouts
from jsdssim.geometry.coverage import around, host_vectors
from jsdssim.patterns import PatternPrior
from jsdssim.patterns.image import Splines

_RINGS = np.sqrt((np.arange(4) + 0.5) / 4)  # of equal area
_SPOKES = 32
_PATCHES = 64
_MOST_FIELDS = 16
_CENTRES_PER_RADIUS = 12
_CENTRES_AT_ONCE = 2048
_CORRELATION_LENGTHS = 5
_COPY = 0.5


def copying(model: Model, fields: Fields, *, radius: float | None = None) -> xr.Dataset:
    """Search the training image for the best match of round patches of the realizations.

    The search covers every point, turn and mirror image. Patches of the image are matched with its
    other parts in the same way, which tells how close a match comes by chance.

    Parameters
    ----------
    model
        A `PatternPrior`, or its posterior.
    fields
        As in `moments`. About 64 patches are taken from up to 16 of them, where they vary most.
    radius
        Of a patch, in degrees. The default is five times the lag at which the image's correlation
        falls to a half, and at most 45.

    Returns
    -------
    xarray.Dataset
        `distance` on `patch`: the root mean square difference from the best match, over the
        patch's standard deviation. `chance` is its median for the image's own patches. `copied` is
        the share of patches at less than half of that: near 0 for new fields, near 1 for copies.
    """
    subject = Subject.of(model)
    prior = subject.prior
    if not isinstance(prior, PatternPrior):
        raise InputError("Only a PatternPrior has an image to copy. Pass one, or its posterior.")
    grid, ensemble = subject.grid, subject.view(fields).thinned(_MOST_FIELDS)
    radius = _usual_radius(prior) if radius is None else float(as_floats("radius", radius, 0))
    wanted = f"between the grid's spacing, {grid.spacing:.3g}, and 45 degrees"
    require("radius", radius, lambda r: grid.spacing <= r <= 45, wanted)

    # The image goes through the grid too, so that both lose the same detail.
    both = (ensemble.read(), prior.image_on_grid)
    drawn, images = (Splines.of(grid, f - float(prior.mean), grid.spacing) for f in both)
    reach = np.radians(radius)
    patches, _, _ = _varied_patches(drawn, reach)
    own, own_image, own_centre = _varied_patches(images, reach)
    queries = np.concatenate([patches, own])
    turned = np.stack([np.roll(queries, turn, axis=-1) for turn in range(_SPOKES)], axis=1)
    turned = np.concatenate([turned, turned[..., ::-1]], axis=1)

    best, centres = np.full(len(queries), np.inf), _centres(grid, reach)
    matches: dict[int, tuple[np.ndarray, int, np.ndarray]] = {}
    for number in range(images.n_images):
        for block in (centres[part] for part in chunks(len(centres), _CENTRES_AT_ONCE)):
            known = _patches(images, number, block, reach).reshape(len(block), -1)
            overlap = (turned.reshape(-1, known.shape[1]) @ known.T).reshape(*turned.shape[:2], -1)
            squares = (known**2).sum(axis=1) - 2 * overlap.max(axis=1)
            itself = (own_image == number)[:, None] & (own_centre @ block.T > np.cos(reach))
            squares[len(patches) :][itself] = np.inf
            for i in np.flatnonzero(squares.min(axis=1) < best):
                j = squares[i].argmin()
                best[i] = squares[i, j]
                matches[int(i)] = turned[i, overlap[i, :, j].argmax()], number, block[j]
    squares = np.array([_refined(images, *matches[i], reach) for i in range(len(queries))])
    with np.errstate(divide="ignore"):
        distance, by_chance = np.split(np.sqrt(squares) / queries.std(axis=(1, 2)), [len(patches)])
    chance = np.median(by_chance)
    variables = {
        "distance": ("patch", distance, labels("Distance from the best match", "1")),
        "chance": ((), chance, labels("Distance within the image, median", "1")),
        "copied": ((), np.mean(distance < _COPY * chance), labels("Share of copied patches", "1")),
    }
    return xr.Dataset(variables, attrs={"radius": radius})


def _usual_radius(prior: PatternPrior) -> float:
    lags = np.linspace(0, 45 / _CORRELATION_LENGTHS, 91)
    covariance = np.asarray(prior.covariance(lags))
    length = lags[covariance > covariance[0] / 2][-1]
    return float(min(_CORRELATION_LENGTHS * max(length, prior.grid.spacing), 45))


def _centres(grid: Grid, reach: float) -> np.ndarray:
    spacing = max(reach / _CENTRES_PER_RADIUS, np.radians(grid.spacing) / 3)
    layout = layouts.equal_area(round(4 * np.pi / spacing**2))
    return host_vectors(layout.lat, layout.lon)


def _places(centres: np.ndarray, reach: float) -> np.ndarray:
    """Unit vectors by centre, ring and spoke."""
    spokes = 2 * np.pi * np.arange(_SPOKES) / _SPOKES
    return around(centres[:, None, None], reach * _RINGS[:, None], spokes)


def _patches(splines: Splines, number: int, centres: np.ndarray, reach: float) -> np.ndarray:
    return splines.at(number, _places(centres, reach)).astype(np.float32)


def _refined(
    images: Splines, patch: np.ndarray, number: int, centre: np.ndarray, reach: float
) -> float:
    """The mean square difference from a match, after ever smaller shifts and turns of it."""
    places, shift = _places(centre[None], reach).reshape(-1, 3), reach / _CENTRES_PER_RADIUS
    axes = np.vstack([shift * null_space(centre[None]).T, 2 * np.pi / _SPOKES * centre])
    moves = np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ axes
    for size in (1 / 3, 1 / 9):
        tried = places @ Rotation.from_rotvec(size * moves).as_matrix()
        squares = np.mean((images.at(number, tried) - patch.ravel()) ** 2, axis=1)
        places = tried[squares.argmin()]
    return float(squares.min())


def _varied_patches(splines: Splines, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The half of some random patches that varies most, with their fields' numbers and centres."""
    centres = np.random.default_rng(0).normal(size=(2 * _PATCHES, 3))
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    numbers = np.arange(len(centres)) * splines.n_images // len(centres)
    patches = np.concatenate(
        [_patches(splines, n, centres[numbers == n], reach) for n in np.unique(numbers)]
    )
    varied = np.argsort(patches.std(axis=(1, 2)))[_PATCHES:]
    return patches[varied], numbers[varied], centres[varied]
