"""The left end of the spectrum of the Lanczos matrix T, in work proportional to its live length.

`rows[j]` holds T's j-th diagonal entry and the off-diagonal entry that follows it.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# A CPU compiles a loop over a few scalars into one kernel. An accelerator pays for each trip of a
# loop and not for its width, so it tries many shifts at once.
_SHIFTS_ON_CPU = 1
_SHIFTS_ON_ACCELERATOR = 2047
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
    return lax.platform_dependent(
        rows,
        length,
        norm,
        residual,
        cpu=functools.partial(multisect, _SHIFTS_ON_CPU),
        default=functools.partial(multisect, _SHIFTS_ON_ACCELERATOR),
    )


def multisect(shifts: int, rows: Array, length: Array, norm: Array, residual: Array) -> LeftEnd:
    """`left_end`, trying `shifts` equally spaced values in each round."""
    dtype, limits = rows.dtype, jnp.finfo(rows.dtype)
    targets = jnp.stack([jnp.full_like(residual, jnp.inf), residual])[:, None]
    offsets = jnp.arange(1, shifts + 1, dtype=dtype)[None, :]

    def passes(values: Array) -> Array:
        def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            fill, reached = carry
            diagonal, coupling = _row(rows, j)
            pivot = diagonal - values - fill
            multiplier = jnp.where(pivot > 0, coupling / pivot, jnp.nan)
            return multiplier * coupling, multiplier * reached

        start = jnp.zeros_like(values), jnp.ones_like(values)
        return lax.fori_loop(jnp.uint32(0), length.astype("uint32"), eliminate, start)[1] <= targets

    def narrow(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bracket
        width = width / (shifts + 1)
        values = low + width * offsets
        return jnp.max(jnp.where(passes(values), values, low), axis=1, keepdims=True), width

    lowest = -2 * norm
    rounds = math.ceil((limits.nmant + 4) / math.log2(shifts + 1))
    found, _ = lax.fori_loop(0, rounds, narrow, (jnp.full((2, 1), lowest), 3 * norm))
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
