"""A symmetric matrix that is a band with a border, and its Cholesky factor.

Vectors are flat arrays in the order of an `ordering.Structure`: the band, and then the border.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg.vectors import contract

# OpenBLAS shares a larger triangular solve among threads. On a busy CPU, waiting for them can make
# a factorisation fifty times as slow.
_UNTHREADED = 1023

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
    """L, where LL' is the matrix. It is of no use unless that was `definite`.

    A panel of L's columns has a triangle T on the diagonal and P below. It is kept as inverse(T)
    above −P inverse(T), so that a substitution takes one product for each panel.
    """

    panels: Array
    edge: Array  # the transpose of the border's rows, up to the corner
    corner: Array
    definite: Array

    def solve(self, b: Array) -> Array:
        """inverse(LL') b."""
        size = len(self.edge)
        y, border = _forward(self.panels, b[:size]), b[size:]
        if len(border):
            border = _divided(self.corner, border - contract(y, self.edge))
            border = _divided(self.corner, border, transpose_a=True)
            y -= contract(self.edge, border)
        return jnp.concatenate([_backward(self.panels, y), border])

    def log_determinant(self) -> Array:
        """Of LL'. Its gradient with respect to the matrix is the inverse, on the pattern."""
        inverses = jnp.diagonal(self.panels, axis1=1, axis2=2)
        return 2 * (jnp.sum(jnp.log(jnp.diagonal(self.corner))) - jnp.sum(jnp.log(inverses)))


def factorise(matrix: Matrix, bandwidth: int, width: int) -> Factor:
    """Eliminate `width` columns at a time. A panel is filled in only when its turn comes."""
    size, dtype = matrix.band_size, matrix.values.dtype
    index, height = jnp.arange(width, dtype="int32"), width + bandwidth

    def eliminate(update: Array, start: Array) -> tuple[Array, Array]:
        """`update` is what earlier panels subtract from the square that begins at `start`."""
        values, columns = (lax.dynamic_slice_in_dim(a, start, width, 1) for a in matrix[:2])
        # By symmetry, a row's entries are its column's. Those above the panel are dropped.
        places = jnp.where(columns < start, height, columns - start) * width + index[None, :]
        panel = jnp.zeros(height * width, dtype).at[places].add(values, mode="drop")
        top, rest = jnp.split(panel.reshape(height, width) - update[:, :width], [width])
        rows = _right_divided(jnp.concatenate([jnp.eye(width, dtype=dtype), rest]), _cholesky(top))
        inverse, below = rows[:width].T, rows[width:]
        update = jnp.pad(update[width:, width:] + contract(below, below.T), (0, width))
        return update, jnp.concatenate([inverse, -contract(below, inverse)])

    starts = jnp.arange(0, size, width, dtype="int32")
    panels = lax.scan(eliminate, jnp.zeros((height, height), dtype), starts)[1]
    definite = jnp.all(panels[:, width - 1, width - 1] > 0)  # a failure leaves NaN
    edge, corner = matrix.border[:, :size].T, matrix.border[:, size:]
    if len(corner):
        edge = _forward(panels, edge)
        corner = _cholesky(corner - contract(edge.T, edge))  # of the Schur complement
        definite &= corner[-1, -1] > 0
    return Factor(panels, edge, corner, definite)


def _right_divided(rows: Array, triangle: Array) -> Array:
    """rows inverse(T'), in parts that are too small for a library to share among its threads."""
    height, width = rows.shape
    count = -(-height // (_UNTHREADED // width))
    parts = jnp.pad(rows, ((0, -height % count), (0, 0))).reshape(count, -1, width)
    triangles = jnp.broadcast_to(triangle, (count, width, width))
    return _divided(triangles, parts.mT).mT.reshape(-1, width)[:height]


def _forward(panels: Array, b: Array) -> Array:
    """inverse(L) b on the band, for a vector or the columns of a matrix."""
    count, height, width = panels.shape

    def substitute(update: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        panel, b = own
        update = jnp.concatenate([update, jnp.zeros_like(b)])
        y = contract(panel, b + update[:width])
        return update[width:] + y[width:], y[:width]

    none = jnp.zeros((height - width, *b.shape[1:]), b.dtype)
    y = lax.scan(substitute, none, (panels, b.reshape(count, width, *b.shape[1:])))[1]
    return y.reshape(b.shape)


def _backward(panels: Array, y: Array) -> Array:
    """inverse(L') y on the band."""
    count, height, width = panels.shape

    def substitute(later: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        panel, y = own
        x = contract(jnp.concatenate([y, later]), panel)
        return jnp.concatenate([x, later])[: len(later)], x

    none = jnp.zeros(height - width, y.dtype)
    return lax.scan(substitute, none, (panels, y.reshape(count, width)), reverse=True)[1].ravel()


def _taken(v: Array, indices: Array) -> Array:
    return v.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
