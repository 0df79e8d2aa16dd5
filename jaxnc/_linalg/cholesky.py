"""Conjugate directions of a small symmetric matrix, by factorising it.

Elimination is CG with the axes for its seeds: it gives directions p that are conjugate, and their
pivots p'Ap. So s and d come from it as they come from CG.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import backend, vectors

# Scaling leaves equal diagonal entries. Each row yields this share to the one before it, or else
# rounding would choose the order of the pivots, and with it the directions.
_PRECEDENCE = 2**-10
_LEAST_WEIGHT = 2.0**-11  # the 1024th power tells eigenvalues apart that differ by under 1%


class Factors(NamedTuple):
    """Unit directions p that are conjugate under A + E, which is positive definite.

    E is zero unless A has curvature near zero or below.
    """

    directions: Array  # one in each row
    pivots: Array  # p'(A + E)p
    curvatures: Array  # p'Ap
    lowest: Array  # but for rounding, A has no eigenvalue below this; 0 if E is zero

    def solve(self, b: Array) -> Array:
        """inverse(A + E) b."""
        return self.combine(self.along(b) / self.pivots)

    def along(self, b: Array) -> Array:
        """Each p'b."""
        return jnp.sum(self.directions * b[None, :], axis=1)

    def combine(self, weights: Array) -> Array:
        return jnp.sum(self.directions * weights[:, None], axis=0)


def factorise(matrix: Array, floor: Array | float) -> Factors:
    """Factorise a matrix whose entries are at most 1 in size. No pivot is less than `floor`."""
    return (_by_elimination if len(matrix) <= backend.TINY else _by_library)(matrix, floor)


def _by_library(matrix: Array, floor: Array | float) -> Factors:
    """Cholesky's factors if the matrix is clearly definite, and otherwise its eigenvectors."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    rows = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    squares = jnp.sum(rows**2, axis=1)
    factors = Factors(
        rows * lax.rsqrt(squares)[:, None], 1 / squares, 1 / squares, jnp.zeros((), matrix.dtype)
    )
    # That sum is the trace of the inverse, and is NaN if a pivot was not positive.
    definite = jnp.sum(squares) * floor**0.5 < 1
    return backend.when(~definite, lambda _: _by_eigenvalues(matrix, floor), factors)


def _by_eigenvalues(matrix: Array, floor: Array | float) -> Factors:
    values, columns = jnp.linalg.eigh(matrix)
    return Factors(columns.T, jnp.maximum(jnp.abs(values), floor), values, values[0])


def _by_elimination(matrix: Array, floor: Array | float) -> Factors:
    """The modified Cholesky factorisation of Gill and Murray (1974).

    The greatest diagonal entry goes first, so that flat and negative curvature come out last and
    undistorted. Nothing is interchanged: `turns` holds when each row had its turn.
    """
    n = len(matrix)
    index = jnp.arange(n, dtype="int32")
    diagonal = index[:, None] == index[None, :]

    # One array holds it all. Row i has the entries of direction i in the columns whose turn came
    # before its own, and what is left of A in the others. The direction's own entry is 1.
    def pivots_of(rows: Array, own: Array, later: Array) -> Array:
        # A pivot as large as its row's squares keeps the entries that follow from growing.
        sizes = jnp.where(later, rows**2, jnp.where(own, jnp.abs(rows), 0))
        return jnp.maximum(jnp.max(sizes, axis=-1), floor)

    def eliminate(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, turns = carry
        entries = jnp.sum(jnp.where(diagonal, table, 0), axis=1)
        claims = entries - _PRECEDENCE * index.astype(entries.dtype) * jnp.abs(entries)
        own = index == lax.argmax(jnp.where(turns > turn, claims, -jnp.inf), 0, index.dtype)
        later = (turns > turn) & ~own
        row = jnp.sum(jnp.where(own[:, None], table, 0), axis=0)
        multiples = row[:, None] / pivots_of(row, own, later)
        changed = jnp.where(own[None, :], -multiples, table - multiples * row[None, :])
        return jnp.where(later[:, None], changed, table), jnp.where(own, turn, turns)

    start = matrix, jnp.full_like(index, n)
    table, turns = lax.fori_loop(jnp.int32(0), jnp.int32(n - 1), eliminate, start)
    pivots = pivots_of(table, diagonal, turns[None, :] > turns[:, None])
    added = pivots - jnp.sum(jnp.where(diagonal, table, 0), axis=1)
    directions = jnp.where(turns[None, :] < turns[:, None], table, diagonal.astype(table.dtype))
    squares = jnp.sum(directions**2, axis=1)
    return Factors(
        directions=directions * lax.rsqrt(squares)[:, None],
        pivots=jnp.maximum(pivots / squares, floor),
        curvatures=(pivots - jnp.sum(directions**2 * added[None, :], axis=1)) / squares,
        lowest=-jnp.max(added),
    )


def sharpened(least: Array, bound: Array, root: Array) -> tuple[Array, Array]:
    """Close a positive bracket in on A's least eigenvalue, by high powers of inverse(A) = R'R.

    `root` is R, and `bound` is at most the reciprocal of the trace of that inverse.
    """

    def square(matrix: Array) -> Array:
        if len(matrix) < backend.TINY:
            return jnp.sum(matrix[:, :, None] * matrix[:, None, :], axis=0)
        return vectors.matmul(matrix.T, matrix)

    # Each power is scaled to a trace of 1. Its square has that trace too if one eigenvalue is left.
    def squared(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        power, logarithm, weight, _ = carry
        trace = jnp.sum(power**2)
        return square(power) / trace, logarithm + weight * jnp.log(trace), weight / 2, trace

    def is_mixed(carry: tuple[Array, ...]) -> Array:
        *_, weight, trace = carry
        return (
            (bound > 0) & (trace < 1 - jnp.finfo(root.dtype).eps ** 0.5) & (weight > _LEAST_WEIGHT)
        )

    trace = jnp.sum(root**2)
    inverse, zero = square(root) / trace, jnp.zeros_like(trace)
    start: tuple[Array, ...] = inverse, zero, zero + 0.5, zero
    power, logarithm, *_ = lax.while_loop(is_mixed, squared, start)
    above = 1 / (trace * jnp.sum(power * inverse))
    below = jnp.minimum(bound / jnp.exp(logarithm), above)
    return vectors.select((bound > 0) & (below > 0), (above, below), (least, bound))
