"""The inverse of a symmetric matrix that may be singular, and whose rows have unlike units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import blocks
from jaxnc._linalg.blocks import times

_ROUNDING_MULTIPLE = 30
_LIKELY_SHARE = 1 / 8  # of an error's bound, which rounding seldom exceeds


class Factors(NamedTuple):
    """The matrix D V diag(values) V' D, where D = diag(scales) gives it a unit diagonal."""

    scales: Array
    values: Array
    vectors: Array  # V
    errors: Array  # a value that is no larger than its error counts as zero
    power: float = 1  # the decomposition found `values` to this power

    @property
    def null(self) -> Array:
        return jnp.abs(self.values) <= self.errors

    @property
    def reciprocals(self) -> Array:
        return jnp.where(self.null, 0, 1 / self.values)


def of_symmetric(matrix: Array, noise: float) -> Factors:
    """`noise` is the relative error of the entries."""
    scales = blocks.or_one(jnp.sqrt(jnp.abs(jnp.diag(matrix))))
    values, vectors = jnp.linalg.eigh(matrix / scales / scales[:, None])
    error = _rounding(noise, len(matrix)) * blocks.or_one(jnp.max(jnp.abs(values)))
    return Factors(scales, values, vectors, jnp.full_like(values, error))


def of_gram(rows: Array, noise: float) -> Factors:
    """The factors of rows @ rows.T. Forming that product would lose half of the digits."""
    scales = blocks.or_one(blocks.norms(rows))
    triangle = jnp.linalg.qr((rows / scales[:, None]).T, mode="r")
    square = jnp.pad(triangle, ((0, len(rows) - len(triangle)), (0, 0)))
    _, singular, vectors = jnp.linalg.svd(square)
    error = _rounding(noise, max(rows.shape)) * blocks.or_one(singular[0])
    return Factors(scales, singular**2, vectors.T, jnp.full_like(singular, error**2), 1 / 2)


def solve(factors: Factors, b: Array) -> Array:
    """A solution in the directions that are not null."""
    weights = times(b / factors.scales, factors.vectors) * factors.reciprocals
    return times(factors.vectors, weights) / factors.scales


def values_of(matrix: Array, factors: Factors) -> Array:
    """What another matrix has in place of `factors.values`, along the same directions."""
    directions = factors.vectors / factors.scales[:, None]
    return jnp.sum(directions * times(matrix, directions), axis=0)


def invert(factors: Factors, multiple: Array | float) -> Array:
    """A multiple of the inverse.

    An entry that a null direction moves has inf on the diagonal, and NaN in its row and column.
    """
    vectors, scales = factors.vectors, factors.scales
    free = _moved_by_null_directions(factors, vectors)
    inverse = multiple * times(vectors * factors.reciprocals, vectors.T) / scales / scales[:, None]
    unbounded = jnp.where(jnp.eye(len(scales), dtype=bool), jnp.inf, jnp.nan)
    return jnp.where(free | free[:, None], unbounded, (inverse + inverse.T) / 2)


def deviations(factors: Factors, multiple: Array | float, rows: Array) -> Array:
    """√(g' A g) for each row g, where A is that multiple of the inverse, which is not formed.

    Forming it would lose half of the digits. A row that a null direction moves gets inf.
    """
    rows = rows / factors.scales
    lengths = blocks.norms(rows)
    parts = times(blocks.unit(rows), factors.vectors)
    finite = lengths * jnp.sqrt(multiple * times(parts**2, factors.reciprocals))
    unbounded = _moved_by_null_directions(factors, parts)
    return jnp.where(lengths == 0, 0, jnp.where(unbounded, jnp.inf, finite))


def _moved_by_null_directions(factors: Factors, parts: Array) -> Array:
    """A null value may be 0, so any part in its direction counts that rounding cannot explain.

    To first order, an error e mixes e / |value| of each other direction into a null one.
    """
    squares, power = parts**2, 2 * factors.power
    null_weights = jnp.where(factors.null, 1 / factors.errors**power, 0) / _LIKELY_SHARE**2
    return times(squares, null_weights) > times(squares, jnp.abs(factors.reciprocals) ** power)


def _rounding(noise: float, terms: int) -> float:
    return noise * (_ROUNDING_MULTIPLE + terms**0.5)
