"""The left end of the spectrum of the Lanczos matrix T, in work proportional to its live length.

`rows[j]` holds T's j-th diagonal entry and the off-diagonal entry that follows it.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import backend, vectors
from jaxnc._linalg.backend import Width

_INVERSE_ITERATIONS = 3


class LeftEnd(NamedTuple):
    value: Array  # T's leftmost eigenvalue, rounded down
    bound: Array  # the largest λ for which CG on H − λI has reached the residual asked for
    norm: Array  # an upper bound on |T|


def left_end(rows: Array, length: Array, norm: Array, residual: Array) -> LeftEnd:
    """Find T's leftmost eigenvalue by Sturm bisection, and a lower bound on H's.

    If CG on H − λI, from the unit vector q, reaches `residual` with positive pivots, then every
    unit eigenvector u with an eigenvalue below λ has |q'u| ≤ `residual`.
    """
    return backend.with_width(lambda width: multisect(width, rows, length, norm, residual))


def multisect(width: Width, rows: Array, length: Array, norm: Array, residual: Array) -> LeftEnd:
    """`left_end`, trying equally spaced shifts in each round. An empty T takes no trip."""
    dtype, limits, (shifts, at_once) = rows.dtype, jnp.finfo(rows.dtype), width
    targets = jnp.stack([jnp.full_like(residual, jnp.inf), residual])[:, None]
    offsets = jnp.arange(1, shifts + 1, dtype=dtype)[None, :]
    zeros, count = jnp.zeros((2, shifts), dtype), length.astype("uint32")
    trips = count if at_once == 1 else (count + at_once - 1) // at_once  # in each round

    def eliminate(trip: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """The next rows of T − λI, for each λ. After the last row, the brackets narrow."""
        low, spacing, fill, reached = carry
        values, part = low + spacing * offsets, lax.rem(trip, trips)

        def past(row: Array, fill: Array, reached: Array) -> tuple[Array, Array]:
            diagonal, coupling = _row(rows, row)
            pivot = diagonal - values - fill
            multiplier = jnp.where(pivot > 0, coupling / pivot, jnp.nan)
            return multiplier * coupling, multiplier * reached

        def past_if_live(now: tuple[Array, Array], offset: Array) -> tuple[Any, None]:
            row = part * at_once + offset
            return vectors.select(row < count, past(row, *now), now), None

        if at_once == 1:
            fill, reached = past(part, fill, reached)
        else:
            block = jnp.arange(at_once, dtype=count.dtype)
            fill, reached = lax.scan(past_if_live, (fill, reached), block, unroll=True)[0]
        best = jnp.max(jnp.where(reached <= targets, values, low), axis=1, keepdims=True)
        narrowed = best, spacing / (shifts + 1), zeros, zeros + 1
        return vectors.select(part == trips - 1, narrowed, (low, spacing, fill, reached))

    lowest = -2 * norm
    rounds = math.ceil((limits.nmant + 4) / math.log2(shifts + 1))
    start = jnp.full((2, 1), lowest), 3 * norm / (shifts + 1), zeros, zeros + 1
    found = lax.fori_loop(jnp.uint32(0), rounds * trips, eliminate, start)[0]
    value, bound = found[0, 0], found[1, 0]
    return LeftEnd(value, jnp.where((bound > lowest) | (norm == 0), bound, -jnp.inf), norm)


def leftmost_vector(rows: Array, length: Array, end: LeftEnd) -> Array:
    """T's leftmost eigenvector, padded with zeros, by inverse iteration.

    The shift lies just below the spectrum, so the factorisation needs no pivoting.
    """
    limits = jnp.finfo(rows.dtype)
    scaled = rows / jnp.maximum(end.norm, limits.tiny)
    shift = end.value / jnp.maximum(end.norm, limits.tiny) - 2 * limits.eps
    first, count = jnp.uint32(0), length.astype("uint32")
    zero = jnp.zeros((), rows.dtype)

    def solve(_: Array, v: Array) -> Array:
        def down(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            factors, fill, carried = carry
            diagonal, coupling = _row(scaled, j)
            pivot = jnp.maximum(diagonal - shift - fill, limits.eps)
            entry = (lax.dynamic_index_in_dim(v, j, keepdims=False) - carried) / pivot
            factor = jnp.stack([entry, coupling / pivot])
            factors = lax.dynamic_update_index_in_dim(factors, factor, j, 0)
            return factors, coupling**2 / pivot, coupling * entry

        factors = lax.fori_loop(first, count, down, (jnp.zeros_like(rows), zero, zero))[0]

        def up(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            solution, below = carry
            entry, multiplier = _row(factors, count - 1 - i)
            entry -= multiplier * below
            return lax.dynamic_update_index_in_dim(solution, entry, count - 1 - i, 0), entry

        solution = lax.fori_loop(first, count, up, (jnp.zeros_like(v), zero))[0]
        return solution / jnp.max(jnp.abs(solution))

    # No eigenvector of a Lanczos matrix is orthogonal to the first axis.
    first_axis = (jnp.arange(len(rows)) == 0).astype(rows.dtype)
    return lax.fori_loop(0, _INVERSE_ITERATIONS, solve, first_axis)


def _row(rows: Array, j: Array) -> tuple[Array, Array]:
    row = lax.dynamic_index_in_dim(rows, j, keepdims=False)
    return row[0], row[1]
