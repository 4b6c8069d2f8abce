"""A prior that has the shapes of a training image."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdssim import harmonics
from jsdssim._checks.arrays import as_count, as_floats, constant, require
from jsdssim.covariance import Covariance, Exponential, Spectral
from jsdssim.errors import InputError, UnsupportedError
from jsdssim.geometry import Grid
from jsdssim.geometry.coverage import host_vectors
from jsdssim.model import Observations, Prior
from jsdssim.patterns.image import MOST_CLASSES, ClassImages, Examples, Keep, Splines, as_images
from jsdssim.patterns.network import Network
from jsdssim.transforms import Histogram

_FEWEST_NODES = 150
_MOST_DISTORTION = 0.3
_SPECTRUM_EXAMPLES = 16
_MOST_DEGREE = 250
_LEAST_ROUGH_SHARE = 1e-4


class PatternPrior(Prior):
    """Fields with the shapes of a training image: its channels, fronts or patches.

    `condition` trains a small network on rotated copies of the image, as the data would see them.
    That takes some tens of seconds; see `jsdssim.patterns.train` to watch its progress.

    Parameters
    ----------
    grid
        The nodes to simulate: any global grid.
    training_grid
        The image's nodes: any global grid that is not much coarser. Its radius plays no part.
    image
        One value per node of `training_grid`, without gaps, or a stack `(n_images, n_nodes)`.
    keep
        None if the shapes may lie anywhere, turned or mirrored in any way. `"orientation"` keeps
        their direction to north. `"latitude"` keeps that, and their latitude too.
    distortion
        How much the copies are stretched and sheared, as a share of their lengths. It stands in
        for the variety that one image lacks: less gives truer shapes, and too narrow a spread.
    training_steps, sampling_steps
        The steps of the optimiser, and the denoising steps of one realization.
    seed
        Fixes the copies and the training.
    classes
        Whether realizations take only the image's own values. By default they do if it has at most
        12, and all data are points with those values. Such realizations have no gradient.

    Attributes
    ----------
    mean, covariance, histogram
        Those of the image. The covariance is the one that the data are kriged with.
    network
        The trained network, or None.
    """

    training_grid: Grid = eqx.field(kw_only=True)
    image: Float[Array, "n_images n"] = eqx.field(kw_only=True)
    keep: Keep = eqx.field(static=True, kw_only=True)
    distortion: float = eqx.field(static=True, kw_only=True)
    training_steps: int = eqx.field(static=True, kw_only=True)
    sampling_steps: int = eqx.field(static=True, kw_only=True)
    seed: int = eqx.field(static=True, kw_only=True)
    classes: bool | None = eqx.field(static=True, kw_only=True)
    network: Network | None = eqx.field(kw_only=True)
    _splines: Splines = eqx.field(kw_only=True)
    _class_images: ClassImages | None = eqx.field(kw_only=True)

    if TYPE_CHECKING:  # Narrower than those of a Prior.
        grid: Grid
        mean: Array

    def __init__(
        self,
        grid: Grid,
        training_grid: Grid,
        image: ArrayLike,
        *,
        keep: Keep = None,
        distortion: float = 0.15,
        training_steps: int = 3000,
        sampling_steps: int = 24,
        seed: int = 0,
        classes: bool | None = None,
    ) -> None:
        for name, given in (("grid", grid), ("training_grid", training_grid)):
            if not isinstance(given, Grid):
                raise InputError(f"{name} must be one Grid, not {type(given).__name__}.")
        images = as_images(image, training_grid, grid)
        if not grid.is_global or grid.size < _FEWEST_NODES:
            found = f"has {grid.size}" if grid.is_global else "covers only a region"
            raise UnsupportedError(
                f"A PatternPrior needs a global grid of at least {_FEWEST_NODES} nodes, but this "
                f"one {found}. Simulate on the whole sphere, and cut out what you need."
            )
        if keep not in (None, "orientation", "latitude"):
            raise InputError(f'keep must be None, "orientation" or "latitude", not {keep!r}.')
        self.distortion = float(as_floats("distortion", distortion, 0))
        wanted = f"between 0 and {_MOST_DISTORTION}"
        require("distortion", self.distortion, lambda d: 0 <= d <= _MOST_DISTORTION, wanted)
        self.training_steps = as_count("training_steps", training_steps)
        self.sampling_steps = as_count("sampling_steps", sampling_steps, least=8)
        self.seed = as_count("seed", seed, least=0)
        self.training_grid, self.image = training_grid, constant(images)
        self.keep, self.network = keep, None
        self._splines = Splines.of(training_grid, images, grid.spacing)
        count = np.unique(images).size
        if classes and count > MOST_CLASSES:
            raise InputError(
                f"The image has {count:,} different values, but classes number at most "
                f"{MOST_CLASSES}. Join some, or leave classes= out."
            )
        self.classes, self._class_images = classes, None
        if classes is not False and count <= MOST_CLASSES:
            self._class_images = ClassImages.of(training_grid, images, grid.spacing)
        super().__init__(grid, *_gaussian_model(self.examples(), grid, training_grid))

    @property
    def histogram(self) -> Histogram:
        """The image's histogram, weighted by area."""
        return Histogram(self.image, np.maximum(np.asarray(self.training_grid.weights), 0))

    @property
    def gaussian(self) -> Prior:
        """The Gaussian prior with the image's mean and covariance."""
        return Prior(self.grid, self.covariance, self.mean)

    def without_table(self) -> Prior:
        """The same as `gaussian`."""
        return self.gaussian

    @property
    def image_on_grid(self) -> Float[np.ndarray, "n_images n"]:
        """The images at the nodes of `grid`."""
        return self._on_grid(self._class_images or self._splines)

    def _on_grid(self, images: Splines) -> Float[np.ndarray, "n_images n"]:
        nodes = host_vectors(self.grid.lat, self.grid.lon)
        return np.array([images.at(i, nodes) for i in range(len(self.image))])

    def _classes_for(self, observations: tuple[Observations, ...]) -> Array | None:
        """The values that realizations given these data are held to, if any."""
        if self._class_images is None:
            return None
        codes = np.unique(self.image)
        agree = (
            x.operator.gives_values_of(None) and np.isin(x.values, codes).all()
            for x in observations
        )
        return constant(codes) if self.classes or all(agree) else None

    def examples(self) -> Examples:
        """The random copies of the image that training uses."""
        return Examples(self._class_images or self._splines, self.keep, self.distortion, self.seed)

    def with_network(self, network: Network) -> "PatternPrior":
        """This prior with a network from an earlier training, so that `condition` needs none."""
        if not isinstance(network, Network):
            raise InputError(
                f"network must be a trained network, not {type(network).__name__}. Take it from "
                "posterior.prior.network, or from io.read_network."
            )
        return eqx.tree_at(lambda p: p.network, self, network, is_leaf=lambda leaf: leaf is None)


def _gaussian_model(
    examples: Examples, grid: Grid, training_grid: Grid
) -> tuple[Covariance, float]:
    """The covariance and the mean of the examples.

    What their spectrum leaves over gets a rough model of the grid's scale. Some of that is always
    added, since exact point data can contradict a band-limited model.
    """
    degree = min(training_grid.max_degree, 3 * grid.max_degree // 2, _MOST_DEGREE)
    quadrature = Grid.gauss_legendre(degree + 1)
    count = examples.splines.n_images * -(-_SPECTRUM_EXAMPLES // examples.splines.n_images)
    fields = examples.at(host_vectors(quadrature.lat, quadrature.lon), count)
    shares = np.asarray(quadrature.weights) / (4 * np.pi)
    mean = np.mean(fields @ shares)
    variance = np.mean((fields - mean) ** 2 @ shares)
    coefficients = harmonics.to_coefficients(quadrature, fields - mean)
    spectrum = np.asarray(harmonics.degree_variance(coefficients)).mean(axis=0)
    rough = max(variance - spectrum.sum(), _LEAST_ROUGH_SHARE * variance)
    # One image cannot tell how much the global mean varies, so it varies as the lowest degrees do.
    spectrum[0] = max(spectrum[0], spectrum[1:4].min())
    return Spectral(spectrum) + Exponential(rough, grid.spacing / 2), float(mean)
