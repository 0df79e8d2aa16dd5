"""The inverse of a symmetric matrix that may be singular, and whose rows have unlike units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import blocks
from jaxnc._linalg.blocks import times

_ROUNDING_MULTIPLE = 30


class Factors(NamedTuple):
    """The matrix D V diag(values) V' D, where D = diag(scales) gives it a unit diagonal."""

    scales: Array
    values: Array
    vectors: Array  # V
    errors: Array  # a value that is no larger than its error counts as zero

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
    return Factors(scales, singular**2, vectors.T, jnp.full_like(singular, error**2))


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
    # Rounding mixes every entry into a null direction a little. It counts where that direction
    # would outweigh all others, even with the largest value that its error allows.
    null_part = times(vectors**2, jnp.where(factors.null, 1 / factors.errors, 0))
    free = null_part > times(vectors**2, jnp.abs(factors.reciprocals))
    inverse = multiple * times(vectors * factors.reciprocals, vectors.T) / scales / scales[:, None]
    unbounded = jnp.where(jnp.eye(len(scales), dtype=bool), jnp.inf, jnp.nan)
    return jnp.where(free | free[:, None], unbounded, (inverse + inverse.T) / 2)


def _rounding(noise: float, terms: int) -> float:
    return noise * (_ROUNDING_MULTIPLE + terms**0.5)
