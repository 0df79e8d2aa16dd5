"""The least eigenpairs of a symmetric operator, in the complement of some excluded vectors.

`iterate` is LOBPCG (Knyazev, 2001), with the orthonormal basis of Hetmaniuk and Lehoucq (2006).
It moves a whole block of vectors, so it finds each copy of a repeated eigenvalue.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import blocks
from jaxnc._linalg.blocks import times


class Accuracy(NamedTuple):
    tol: Array  # a share of each |eigenvalue|
    rounding: float  # a share of the operator's norm
    required: Array  # how many of the first pairs must meet it

    def met(self, values: Array, residuals: Array, norm: Array) -> Array:
        return residuals <= jnp.maximum(self.tol * jnp.abs(values), self.rounding * norm)


class Pairs(NamedTuple):
    """A pair is NaN if the operator is not finite, or if the complement has no room for it."""

    values: Array
    vectors: Array
    residuals: Array
    converged: Array


class _Iterate(NamedTuple):
    kept: Array  # orthonormal rows: the Ritz vectors X, then the directions P of their last move
    images: Array  # the operator times `kept`, by recurrence
    new: Array  # the rows to multiply next
    checking: Array  # whether the next iteration starts afresh from `new`
    values: Array
    residuals: Array
    norm: Array  # a lower bound on the operator's norm
    made: Array  # iterations
    done: Array


def of_matrix(matrix: Array, excluded: Array, k: int, accuracy: Accuracy) -> Pairs:
    """The pairs of an operator that is small enough to store."""
    inner = blocks.outside(blocks.outside(matrix, excluded).T, excluded)
    norm = _norm(matrix)  # rounding in the projection is relative to the whole matrix
    values, vectors = _ritz(inner, norm, times(excluded.T, excluded), k)
    residuals = blocks.norms(times(vectors, inner) - values[:, None] * vectors)
    return _pairs(values, vectors, residuals, norm, accuracy)


def iterate(
    multiply: Callable[[Array], Array],
    start: Array,
    excluded: Array,
    k: int,
    accuracy: Accuracy,
    iterations: Array,
) -> Pairs:
    """The first k pairs. `start` may have more rows, which speed them up.

    Each iteration multiplies one block. The last one multiplies the Ritz vectors themselves, so
    the residuals that it reports are true.
    """
    size = len(start)

    def step(now: _Iterate) -> _Iterate:
        kept, images = (jnp.where(now.checking, 0, rows) for rows in (now.kept, now.images))
        new = blocks.orthonormal(now.new, kept, excluded)
        product = multiply(new)
        new_images = blocks.outside(product, excluded)

        across = times(kept, new_images.T)
        small = jnp.block([[times(kept, images.T), across], [across.T, times(new, new_images.T)]])
        absent = jnp.concatenate([jnp.sum(rows**2, axis=1) < 1 / 2 for rows in (kept, new)])
        radius = _norm(small)
        values, ritz = _ritz(small, radius, jnp.diag(absent.astype(small.dtype)), size)
        ritz = jnp.where(absent, 0, ritz)
        mix = jnp.concatenate([ritz, blocks.orthonormal(ritz.at[:, :size].set(0), ritz)])
        kept = times(mix[:, : 2 * size], kept) + times(mix[:, 2 * size :], new)
        images = times(mix[:, : 2 * size], images) + times(mix[:, 2 * size :], new_images)

        errors = images[:size] - jnp.nan_to_num(values)[:, None] * kept[:size]
        residuals = blocks.norms(errors)[:k]
        norm = jnp.maximum(now.norm, jnp.maximum(radius, jnp.max(blocks.norms(product))))
        wanting = ~accuracy.met(values[:k], residuals, norm) & ~jnp.isnan(values[:k])
        # A true residual is orthogonal to the basis. If this is not, the recurrence has drifted.
        drifted = wanting & (2 * blocks.norms(times(errors, kept.T))[:k] > residuals)
        made = now.made + 1
        ripe = ~wanting.any() | (made + 1 >= iterations)
        checking = ~now.checking & (ripe | drifted.any())
        done = (now.checking & ripe) | ~jnp.isfinite(norm)
        new = jnp.where(checking, kept[:size], errors)
        return _Iterate(kept, images, new, checking, values[:k], residuals, norm, made, done)

    none, zeros = jnp.zeros((2 * size, start.shape[1]), start.dtype), jnp.zeros(k, start.dtype)
    yes, no = jnp.bool_(True), jnp.bool_(False)
    first = _Iterate(none, none, start, yes, zeros, zeros, zeros[0], jnp.int32(0), no)
    last = lax.while_loop(lambda now: ~now.done, step, first)
    return _pairs(last.values, last.kept[:k], last.residuals, last.norm, accuracy)


def _norm(matrix: Array) -> Array:
    return jnp.max(jnp.abs(jnp.linalg.eigvalsh(matrix)))


def _ritz(matrix: Array, norm: Array, absent: Array, k: int) -> tuple[Array, Array]:
    """The k least values and their vectors, for a matrix of at most this norm.

    `absent` projects on directions that do not count, where the matrix is zero.
    """
    scale = blocks.or_one(norm)
    # The shift puts the absent directions to the right of all others.
    values, vectors = jnp.linalg.eigh(matrix / scale + 2 * absent)
    return jnp.where(values < 3 / 2, scale * values, jnp.nan)[:k], vectors.T[:k]


def _pairs(
    values: Array, vectors: Array, residuals: Array, norm: Array, accuracy: Accuracy
) -> Pairs:
    poison = jnp.where(jnp.isfinite(values + norm), 0, jnp.nan).astype(values.dtype)
    values, residuals = values + poison, residuals + poison
    optional = jnp.arange(len(values)) >= accuracy.required
    converged = (accuracy.met(values, residuals, norm) | optional).all()
    return Pairs(values, vectors + poison[:, None], residuals, converged)
