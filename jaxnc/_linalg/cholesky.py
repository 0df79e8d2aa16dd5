"""Conjugate directions of a small symmetric matrix, by factorising it.

Elimination is CG with the axes for its seeds: it gives directions p that are conjugate, and their
pivots p'Ap. So s and d come from it as they come from CG.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# Up to this size, array operations beat a call of LAPACK, which under `vmap` takes each matrix in
# turn, and on a CPU keeps XLA from compiling the enclosing loop as one kernel.
TINY = 32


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
    return (_by_elimination if len(matrix) <= TINY else _by_eigenvalues)(matrix, floor)


def _by_eigenvalues(matrix: Array, floor: Array | float) -> Factors:
    values, columns = jnp.linalg.eigh(matrix)
    return Factors(columns.T, jnp.maximum(jnp.abs(values), floor), values, values[0])


def _by_elimination(matrix: Array, floor: Array | float) -> Factors:
    """The modified Cholesky factorisation of Gill and Murray (1974), without interchanges."""
    n = len(matrix)
    rows, columns = (lax.broadcasted_iota("uint32", (n, n), axis) for axis in (0, 1))
    index = columns[0]

    # One array holds it all. Row i has what is left of A from the diagonal on, and before the
    # diagonal the entries of direction i, whose own entry is 1.
    def pivot_of(row: Array, k: Array) -> Array:
        # A pivot as large as its row's squares keeps the entries that follow from growing.
        sizes = jnp.where(index > k, row**2, jnp.where(index == k, jnp.abs(row), 0))
        return jnp.maximum(jnp.max(sizes, axis=-1), floor)

    def eliminate(k: Array, table: Array) -> Array:
        row = lax.dynamic_index_in_dim(table, k, keepdims=False)
        multiples = row[:, None] / pivot_of(row, k)
        changed = table - multiples * jnp.where(index == k, 1, row)[None, :]
        return jnp.where((rows > k) & ((columns <= k) | (columns >= rows)), changed, table)

    start = jnp.where(columns >= rows, matrix, 0)
    table = lax.fori_loop(jnp.uint32(0), jnp.uint32(n - 1), eliminate, start)
    sizes = jnp.where(columns > rows, table**2, jnp.where(columns == rows, jnp.abs(table), 0))
    pivots = jnp.maximum(jnp.max(sizes, axis=1), floor)
    added = pivots - jnp.sum(jnp.where(columns == rows, table, 0), axis=1)
    directions = jnp.where(columns < rows, table, (columns == rows).astype(table.dtype))
    squares = jnp.sum(directions**2, axis=1)
    return Factors(
        directions=directions * lax.rsqrt(squares)[:, None],
        pivots=jnp.maximum(pivots / squares, floor),
        curvatures=(pivots - jnp.sum(directions**2 * added[None, :], axis=1)) / squares,
        lowest=-jnp.max(added),
    )
