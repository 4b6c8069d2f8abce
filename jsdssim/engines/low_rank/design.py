"""The data as rows on a basis's coefficients, and the least-squares problem that they pose."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jsdssim._checks.arrays import is_eager
from jsdssim.engines.compression import compress, compressed_once, is_compressed, whitened_rows
from jsdssim.engines.low_rank.basis import Basis, Harmonics
from jsdssim.engines.problem import IntegralData, KrigingProblem
from jsdssim.geometry import Sites
from jsdssim.operators import Operator
from jsdssim.operators.layers import parts_of


class _AtPoints(Operator):
    sites: Sites
    basis: Basis

    @property
    def shape(self) -> tuple[int, int]:
        return self.sites.size, self.basis.size

    def rows(self, index: Array) -> Array:
        return self.basis.functions(self.sites[index])


class _OfOperator(Operator):
    """In harmonics where the operator has that form, and else from the values at the nodes."""

    operator: Operator
    basis: Basis
    nodes: Sites
    by_harmonics: tuple[bool, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[0], self.basis.size

    def rows(self, index: Array) -> Array:
        if not any(self.by_harmonics):
            return self.operator.rows(index) @ self.basis.functions(self.nodes)
        assert isinstance(self.basis, Harmonics)
        parts, first = [], 0
        each = zip(parts_of(self.operator), self.by_harmonics, self.basis.degrees, strict=True)
        for part, by_harmonics, degree in each:
            if by_harmonics:
                parts.append(part.harmonic_rows(index, degree))
            else:
                own = self.nodes[first : first + part.shape[1]]
                at_nodes = Harmonics((degree,)).functions(own.replace(layer=0 * own.layer))
                parts.append(part.rows(index) @ at_nodes)
            first += part.shape[1]
        return jnp.hstack(parts)  # type: ignore[arg-type]


class _Coloured(Operator):
    operator: Operator
    basis: Basis

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    def rows(self, index: Array) -> Array:
        return self.basis.colour(self.operator.rows(index))


def on_functions(problem: KrigingProblem, basis: Basis, on_nodes: bool) -> list[IntegralData]:
    """Each data set with an operator on the coefficients of the basis's functions."""
    # Without the prior's parameters, harmonic rows stay known under a trace.
    plain = Harmonics(basis.degrees) if isinstance(basis, Harmonics) else basis
    sets = []
    if (points := problem.points) is not None:
        sets.append(IntegralData(_AtPoints(points.sites, plain), points.noise, points.columns))
    for data in problem.integral:
        parts = parts_of(data.operator)
        may = not on_nodes and isinstance(basis, Harmonics) and len(parts) == len(basis.degrees)
        by_harmonics = tuple(may and part.has_harmonic_form for part in parts)
        operator = _OfOperator(data.operator, plain, problem.nodes, by_harmonics)
        sets.append(IntegralData(operator, data.noise, data.columns))
    return sets


class Design(NamedTuple):
    """`[rows, columns]` with unit noise, and the log determinant of the noise that is gone."""

    rows: Float[Array, "k r+c"]
    log_noise: Float[Array, ""]


def reduced_once(sets: list[IntegralData]) -> list[IntegralData | Design]:
    """Under a trace, the sets that are known beforehand become triangles here and now."""
    if is_eager():
        return list(sets)
    found = (compressed_once(data) for data in sets)
    return [data if own is None else Design(*own) for data, own in zip(sets, found, strict=True)]


def whitened(data: IntegralData, basis: Basis, jitter: float, may_compress: bool = True) -> Design:
    """One set on unit Gaussians."""
    data = IntegralData(_Coloured(data.operator, basis), data.noise, data.columns)
    size = jnp.full(basis.size, basis.size**-0.5)
    if may_compress and is_compressed(data):
        return Design(*compress(data, size, jitter))
    return Design(*whitened_rows(data, jnp.arange(data.size), size, jitter))


def joined(
    sets: list[IntegralData | Design], basis: Basis, n_columns: int, jitter: float
) -> Design:
    parts = [Design(jnp.zeros((0, basis.size + n_columns)), jnp.zeros(()))]
    for data in sets:
        if isinstance(data, Design):
            rows, columns = jnp.split(data.rows, [basis.size], axis=1)
            parts.append(Design(jnp.hstack([basis.colour(rows), columns]), data.log_noise))
        else:
            parts.append(whitened(data, basis, jitter))
    return Design(
        jnp.vstack([x.rows for x in parts]), jnp.stack([x.log_noise for x in parts]).sum()
    )


class Fitted(NamedTuple):
    """With A the rows: T, where Tᵀ T = I + Aᵀ A; each column's coefficients; and Bᵀ S⁻¹ B."""

    triangle: Float[Array, "r r"]
    coefficients: Float[Array, "r c"]
    gram: Float[Array, "c c"]


def least_squares(rows: Float[Array, "k r"], columns: Float[Array, "k c"]) -> Fitted:
    """By QR: the normal equations would square a signal-to-noise ratio of up to 10⁸."""
    basis, triangle = jnp.linalg.qr(jnp.vstack([rows, jnp.eye(rows.shape[1])]))
    coefficients = solve_triangular(triangle, basis[: len(rows)].T @ columns)
    left = columns - rows @ coefficients
    return Fitted(triangle, coefficients, left.T @ left + coefficients.T @ coefficients)


def _from_triangle(rows: Array, columns: Array) -> tuple[Array, Array, Array, Array]:
    r, c = rows.shape[1], columns.shape[1]
    whole = jnp.linalg.qr(
        jnp.block([[rows, columns], [jnp.eye(r + c, r), jnp.zeros((r + c, c))]]), "r"
    )
    triangle, rest = whole[:r, :r], whole[r:, r:]
    return triangle, whole[:r, r:], rest.T @ rest, 2 * jnp.log(abs(jnp.diag(triangle))).sum()


@jax.custom_jvp
def gram_and_log_determinant(rows: Array, columns: Array) -> tuple[Array, Array]:
    """Those of S = I + A Aᵀ."""
    return _from_triangle(rows, columns)[2:]


@gram_and_log_determinant.defjvp
def _jvp(primals: Any, tangents: Any) -> Any:
    # Two solves serve, where the derivative of QR would cost several times the factorisation.
    (rows, columns), (d_rows, d_columns) = primals, tangents
    triangle, projected, gram, log_determinant = _from_triangle(rows, columns)
    coefficients = solve_triangular(triangle, projected)
    mixed = (columns - rows @ coefficients).T @ (d_columns - d_rows @ coefficients)
    slope = solve_triangular(triangle, solve_triangular(triangle, rows.T, trans="T"))
    return (gram, log_determinant), (mixed + mixed.T, 2 * jnp.vdot(slope.T, d_rows))
