"""A symmetric matrix that is block tridiagonal with a border, and its Cholesky factor.

Vectors are flat arrays in the order of an `ordering.Structure`: the band, and then the border.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg.vectors import contract

_cholesky = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
_divided = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)


class Matrix(NamedTuple):
    """`values` and `columns` have a column for each row of the band, with its diagonal first."""

    values: Array
    columns: Array
    border: Array  # its whole rows

    @property
    def band_size(self) -> int:
        return self.values.shape[1]

    def diagonal(self) -> Array:
        return jnp.concatenate([self.values[0], jnp.diagonal(self.border, self.band_size)])

    def absolute(self) -> "Matrix":
        return Matrix(jnp.abs(self.values), self.columns, jnp.abs(self.border))

    def times(self, v: Array) -> Array:
        band = jnp.sum(self.values * _taken(v, self.columns), axis=0)
        band += jnp.sum(self.border[:, : self.band_size] * v[self.band_size :, None], axis=0)
        return jnp.concatenate([band, jnp.sum(self.border * v[None, :], axis=1)])

    def row_maxima(self) -> Array:
        """For a matrix with no negative entry."""
        beside = jnp.max(self.border[:, : self.band_size], axis=0, initial=0)
        band = jnp.maximum(jnp.max(self.values, axis=0), beside)
        return jnp.concatenate([band, jnp.max(self.border, axis=1)])

    def scaled(self, d: Array) -> "Matrix":
        """DAD."""
        values = self.values * d[None, : self.band_size] * _taken(d, self.columns)
        return Matrix(values, self.columns, self.border * d[self.band_size :, None] * d[None, :])

    def plus_diagonal(self, d: Array) -> "Matrix":
        size = self.band_size
        corner = jnp.pad(jnp.diag(d[size:]), ((0, 0), (size, 0)))
        return Matrix(self.values.at[0].add(d[:size]), self.columns, self.border + corner)


class Factor(NamedTuple):
    """L, where LL' is the matrix. It is of no use unless that was `definite`."""

    diagonal: Array  # the transpose of each block, which is how LAPACK lays a matrix out
    below: Array  # the transpose of the block to the left of each; the first is zero
    edge: Array  # the transpose of the border's rows, up to the corner
    corner: Array
    definite: Array

    def solve(self, b: Array) -> Array:
        """inverse(LL') b."""
        size = len(self.edge)
        y, border = _forward(self.diagonal, self.below, b[:size]), b[size:]
        if len(border):
            border = _divided(self.corner, border - contract(y, self.edge))
            border = _divided(self.corner, border, transpose_a=True)
            y -= contract(self.edge, border)
        return jnp.concatenate([_backward(self.diagonal, self.below, y), border])


def factorise(matrix: Matrix, width: int) -> Factor:
    """Each block is filled in only when its turn comes."""
    size, dtype = matrix.band_size, matrix.values.dtype
    identity, index = jnp.eye(width, dtype=dtype), jnp.arange(width, dtype="int32")

    def eliminate(carry: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], tuple]:
        before, definite = carry
        values, columns = (lax.dynamic_slice_in_dim(a, start, width, 1) for a in matrix[:2])
        # The block to the left, and then the one on the diagonal. Those to the right are dropped.
        places = (columns - start + width) * width + index[None, :]
        blocks = jnp.zeros(2 * width**2, dtype).at[places].add(values, mode="drop")
        left, own = blocks.reshape(2, width, width)
        below = _divided(before.T, left.T, left_side=False, transpose_a=True).T
        diagonal = _cholesky((own - contract(below.T, below)).T).T
        return (diagonal, definite & (diagonal[-1, -1] > 0)), (diagonal, below)

    starts = jnp.arange(0, size, width, dtype="int32")
    (_, definite), (diagonal, below) = lax.scan(eliminate, (identity, jnp.bool_(True)), starts)
    edge, corner = matrix.border[:, :size].T, matrix.border[:, size:]
    if len(corner):
        edge = _forward(diagonal, below, edge)
        corner = _cholesky(corner - contract(edge.T, edge))  # of the Schur complement
        definite &= corner[-1, -1] > 0
    return Factor(diagonal, below, edge, corner, definite)


def _forward(diagonal: Array, below: Array, b: Array) -> Array:
    """inverse(L) b on the band, for a vector or the columns of a matrix."""

    def substitute(before: Array, blocks: tuple[Array, ...]) -> tuple[Array, Array]:
        diagonal, below, b = blocks
        y = _divided(diagonal.T, b - contract(below.T, before))
        return y, y

    parts = b.reshape(*diagonal.shape[:2], *b.shape[1:])
    y = lax.scan(substitute, jnp.zeros_like(parts[0]), (diagonal, below, parts))[1]
    return y.reshape(b.shape)


def _backward(diagonal: Array, below: Array, y: Array) -> Array:
    """inverse(L') y on the band."""

    def substitute(known: Array, blocks: tuple[Array, ...]) -> tuple[Array, Array]:
        diagonal, below, y = blocks
        x = _divided(diagonal.T, y - known, transpose_a=True)
        return contract(below, x), x

    parts = y.reshape(diagonal.shape[:2])
    x = lax.scan(substitute, jnp.zeros_like(parts[0]), (diagonal, below, parts), reverse=True)[1]
    return x.ravel()


def _taken(v: Array, indices: Array) -> Array:
    return v.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
