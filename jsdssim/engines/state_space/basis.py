"""A prior in time as functions in space, whose coefficients are independent Markov processes."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jsdssim._checks.arrays import is_concrete, readable
from jsdssim._runtime.compiling import eagerly, in_chunks
from jsdssim.covariance import Coregional, Covariance, Evolving, Independent, Nugget, Scaled, Sum
from jsdssim.covariance.layers import layer_count
from jsdssim.covariance.time import Dated, degree_variance
from jsdssim.engines.problem import KrigingProblem
from jsdssim.engines.spectra import spectral_root
from jsdssim.engines.state_space import markov
from jsdssim.errors import UnsupportedError
from jsdssim.geometry import Sites
from jsdssim.geometry.sites import first_at_place, safe_sqrt, take_sites
from jsdssim.geometry.timing import Timing
from jsdssim.harmonics.legendre import columns, harmonic_rows
from jsdssim.model import LayeredGrid
from jsdssim.operators import Operator
from jsdssim.operators.layers import Blind, parts_of

MOST_FUNCTIONS = 2000
_STEADY = 1e-20  # The pace of a part without time.
_CHUNK_FLOATS = 2**21

# So that the scans of one program share these traces, and their derivatives.
_transition = jax.jit(markov.transition, static_argnums=0)
_projection = jax.jit(markov.projection, static_argnums=(0, 4))


class _Term(NamedTuple):
    """One field with a covariance `model` in space, which adds to each layer by its `loading`."""

    model: Covariance
    time: Evolving | None
    loading: dict[int, Any]


def _terms(model: Covariance, loading: dict[int, Any]) -> Iterator[_Term]:
    match model:
        case Dated():
            yield from _terms(model.model, loading)
        case Sum():
            yield from (*_terms(model.first, loading), *_terms(model.second, loading))
        case Scaled():
            factor = model.factor**0.5
            yield from _terms(model.model, {i: factor * x for i, x in loading.items()})
        case Independent():
            layers = list(loading.items())
            for part in model.parts:
                yield from _terms(part, dict(layers[: layer_count(part)]))
                del layers[: layer_count(part)]
        case Coregional():
            for column in spectral_root(model.between[None])[0].T:
                own = {i: column[k] * x for k, (i, x) in enumerate(loading.items())}
                yield from _terms(model.model, own)
        case Evolving(smoothness=0.5 | 1.5 | 2.5):
            yield _Term(model.model, model, loading)
        case Covariance(in_time=False) if layer_count(model) == 1 and not isinstance(model, Nugget):
            yield _Term(model, None, loading)
        case _:
            name = type(model).__name__.lstrip("_")
            if isinstance(model, Evolving):
                name = f"a smoothness of {model.smoothness:g}"
            raise UnsupportedError(
                "The state-space engine needs a field that is Markov in time: Evolving models of "
                f"smoothness 0.5, 1.5 or 2.5, their sums and layers, and not {name}. Use the exact "
                "or the neighbourhood engine."
            )


def _terms_of(model: Covariance) -> list[_Term]:
    count = layer_count(model.model if isinstance(model, Dated) else model)
    return list(_terms(model, dict.fromkeys(range(count), 1.0)))


class Layout(eqx.Module):
    """What the prior's parameters do not change about a basis.

    Attributes
    ----------
    degrees
        For each term its first and last degree, or None if it is held by its values at `places`.
    """

    degrees: tuple[tuple[int, int] | None, ...] = eqx.field(static=True)
    orders: tuple[int, ...] = eqx.field(static=True)
    places: Sites | None

    @classmethod
    def of(cls, problem: KrigingProblem) -> "Layout":
        terms = _terms_of(problem.covariance)
        degrees = tuple(map(_degrees, terms))
        orders = tuple(1 if x.time is None else round(x.time.smoothness + 0.5) for x in terms)
        found = cls(degrees, orders, _places(problem) if None in degrees else None)
        if found.size > MOST_FUNCTIONS:
            raise UnsupportedError(
                f"The state-space engine takes {MOST_FUNCTIONS:,} functions in space, but this "
                f"prior needs {found.size:,}: the harmonics of a spectrum that ends, or else one "
                "for each node and each place with point data. End the spectrum earlier, as with "
                "Spectral(model.spectrum(20)), or for point data use the neighbourhood engine."
            )
        return found

    @property
    def counts(self) -> list[int]:
        n_places = 0 if self.places is None else self.places.size
        return [n_places if d is None else (d[1] + 1) ** 2 - d[0] ** 2 for d in self.degrees]

    @property
    def size(self) -> int:
        """The number of functions, r."""
        return sum(self.counts)

    @property
    def order(self) -> int:
        """The numbers in each one's state, p. Rougher terms leave some of them idle."""
        return max(self.orders)

    @property
    def process_of(self) -> np.ndarray:
        """For each function, the number of its time scale: one for each degree or place basis."""
        found, first = [], 0
        for degrees, count in zip(self.degrees, self.counts, strict=True):
            own = np.zeros(count, int)
            if degrees is not None:
                own = columns(degrees[1])[1][-count:] - degrees[0]
            found.append(first + own)
            first += own.max() + 1
        return np.concatenate(found)


def _degrees(term: _Term) -> tuple[int, int] | None:
    try:
        first, last = 0, jax.eval_shape(degree_variance, term.model).size - 1
    except UnsupportedError:
        return None
    # Under `grad` a degree without power may still have a slope.
    if is_concrete(term.model):
        has_power = np.flatnonzero(np.asarray(eagerly(degree_variance, term.model)))
        first, last = (int(has_power[0]), int(has_power[-1])) if has_power.size else (0, 0)
    by_degree = term.time is not None and term.time.by_degree
    return (first, last) if by_degree or (last + 1) ** 2 <= MOST_FUNCTIONS else None


def _places(problem: KrigingProblem) -> Sites:
    parts = [problem.grid.places] + ([problem.points.sites.when(None)] if problem.points else [])
    if (known := readable(parts)) is None:
        raise UnsupportedError(
            "The state-space engine sorts the places on the host, so they cannot be traced. Build "
            "the grid and the data outside jit and vmap, and close over them."
        )
    sites = Sites.join(*known)
    return take_sites(sites, np.unique(first_at_place(np.asarray(sites.xyz))))


class _Part(eqx.Module):
    """`root` is the deviation of each harmonic, or the Cholesky factor among the places."""

    loading: dict[int, Array]
    pace: Float[Array, " g"]
    root: Array
    model: Covariance | None


class Basis(eqx.Module):
    layout: Layout
    parts: tuple[_Part, ...]
    grid: LayeredGrid
    steps: int = eqx.field(static=True)

    @classmethod
    def of(cls, layout: Layout, problem: KrigingProblem) -> "Basis":
        parts, places = [], layout.places
        each = zip(_terms_of(problem.covariance), layout.degrees, layout.orders, strict=True)
        for (model, time, loading), degrees, order in each:
            first, last = degrees or (0, 0)
            pace = jnp.full(last + 1, _STEADY)
            if time is not None:
                pace = (2 * order - 1) ** 0.5 / time.lengths(last + 1)
            if degrees is None:
                matrix = model.matrix(places)  # type: ignore[arg-type]
                root = jnp.linalg.cholesky(matrix + jnp.diag(problem.jitter * jnp.diag(matrix)))
            else:
                root = safe_sqrt(degree_variance(model))[columns(last)[1][first**2 :]]
            loading = {layer: jnp.asarray(x, float) for layer, x in loading.items()}
            parts.append(_Part(loading, pace[first:], root, None if degrees else model.prepared()))
        return cls(layout, tuple(parts), problem.grid, getattr(problem.covariance, "steps", 1))

    def at(self, sites: Sites) -> Float[Array, "n r"]:
        """The functions at 1-D sites, each times its coefficient's deviation."""

        def at(some: Sites) -> Array:
            each = zip(self.parts, self.layout.degrees, strict=True)
            return jnp.hstack([_loading(x, some)[:, None] * self._at(x, d, some) for x, d in each])

        return in_chunks(at, sites.when(None), self._rows_at_once)

    def _at(self, part: _Part, degrees: tuple[int, int] | None, sites: Sites) -> Array:
        if degrees is not None:
            return harmonic_rows(sites.lat, sites.lon, degrees[1])[degrees[0] ** 2 :].T * part.root
        assert part.model is not None and self.layout.places is not None
        towards = part.model.pair(self.layout.places[:, None], sites[None, :])
        return solve_triangular(part.root, towards, lower=True).T

    def rows(self, link: Sites | Operator) -> Float[Array, "n r"]:
        """What data make of the functions: in harmonics where both have that form."""
        if isinstance(link, Sites):
            return self.at(link)
        layers, places = parts_of(link), self.grid.places

        def of_part(part: _Part, degrees: Any, count: int, index: Array) -> Array:
            if len(layers) != len(self.grid.grids):
                at_nodes = _loading(part, places)[:, None] * self._at(part, degrees, places)
                return link.rows(index) @ at_nodes
            total = jnp.zeros((index.size, count))
            for layer, share in part.loading.items():
                own, nodes = layers[layer], self.grid.grids[layer].sites
                if isinstance(own, Blind):
                    continue
                if degrees is not None and own.has_harmonic_form:
                    every: Any = own.harmonic_rows(index, degrees[1])
                    total += share * every[:, degrees[0] ** 2 :] * part.root
                else:
                    total += share * own.rows(index) @ self._at(part, degrees, nodes)
            return total

        def of(index: Array) -> Array:
            each = zip(self.parts, self.layout.degrees, self.layout.counts, strict=True)
            return jnp.hstack([of_part(*own, index) for own in each])

        return in_chunks(of, jnp.arange(link.shape[0]), self._rows_at_once)

    def between_places(self, sites: Sites, rows: Array) -> Float[Array, "n r"]:
        """The variance in space that the functions miss, at the first function of each term."""
        missed, first, sites = jnp.zeros_like(rows), 0, sites.when(None)
        for part, count in zip(self.parts, self.layout.counts, strict=True):
            if part.model is not None:
                whole = _loading(part, sites) ** 2 * part.model.pair(sites, sites)
                held = jnp.sum(rows[:, first : first + count] ** 2, axis=1)
                missed = missed.at[:, first].set(jnp.maximum(whole - held, 0))
            first += count
        return missed

    @property
    def _rows_at_once(self) -> int:
        return max(_CHUNK_FLOATS // max(self.layout.size, self.grid.size), 64)

    def on_host(self) -> "Basis":
        parts = (dataclasses.replace(x, pace=np.asarray(x.pace)) for x in self.parts)  # type: ignore[arg-type]
        return dataclasses.replace(self, parts=tuple(parts))

    def transition(self, step: Array) -> tuple[Float[Array, "p p r"], Float[Array, "p p r"]]:
        """Φ and G of each function."""
        each = (_transition(order, pace * step) for order, pace in self._processes())
        padded = ([self._padded(x, (0, 1)) for x in pair] for pair in each)
        kept, gain = (jnp.concatenate(x, axis=-1) for x in zip(*padded, strict=True))
        return kept[..., self.layout.process_of], gain[..., self.layout.process_of]

    def projection(self, timing: Timing, knots: Any) -> tuple[Any, Any, Any, Any]:
        """`markov.projection` for every time scale, and then the variance from dating errors."""
        found, xp = [], self.parts[0].pace.__array_namespace__()
        project = markov.projection if xp is np else _projection
        for order, pace in self._processes():
            weights, left, whole = project(order, pace, timing, knots, self.steps)
            moved = 0 * left
            if timing.error is not None:
                moved = markov.moved_within(order, xp.asarray(timing.error)[:, None] * pace)
            found.append((self._padded(weights, (1,)), left, whole, moved))
        return tuple(xp.concatenate(x, axis=-1) for x in zip(*found, strict=True))

    def _processes(self) -> Iterator[tuple[int, Any]]:
        return zip(self.layout.orders, (part.pace for part in self.parts), strict=True)

    def _padded(self, array: Any, axes: tuple[int, ...]) -> Any:
        widths = [(0, (self.layout.order - n) * (i in axes)) for i, n in enumerate(array.shape)]
        return array.__array_namespace__().pad(array, widths)


def _loading(part: _Part, sites: Sites) -> Float[Array, " n"]:
    each = (jnp.where(sites.layer == layer, x, 0.0) for layer, x in part.loading.items())
    return sum(each, jnp.zeros(sites.shape))
