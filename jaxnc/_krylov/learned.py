"""Preconditioners M ≈ inverse(H) that are learned from pairs (w, y) with y ≈ Hw."""

import dataclasses
import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc import _checks, _tree
from jaxnc._tree import Vector

import os
K = lambda n, d: float(os.environ.get(n, d))
_matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class Pair(NamedTuple):
    w: Vector
    y: Vector
    expected: Array  # the w'y that M predicted, or NaN where that is not known


class _Pairs(NamedTuple):
    count: Array
    vectors: Vector  # each leaf has a leading axis: the ring's w and y in turn, scaled to w'y = 1
    inverse: Array  # of R, which holds w_i'y_j where pair i is no newer than pair j
    gram: Array  # y_i'y_j
    scale: Array  # M starts from this multiple of the identity


@dataclasses.dataclass(frozen=True)
class LimitedMemory:
    """The L-BFGS matrix of the latest `memory` pairs. It stores 2 × `memory` vectors."""

    memory: int = 10

    def __post_init__(self) -> None:
        _checks.integer("memory", self.memory, 1)

    def blank(self, x: Vector) -> _Pairs:
        m, dtype = self.memory, x[0].dtype
        vectors = [jnp.broadcast_to(jnp.zeros_like(leaf), (2 * m, *leaf.shape)) for leaf in x]
        square = jnp.zeros((m, m), dtype)
        return _Pairs(jnp.int32(0), vectors, square, square, jnp.ones((), dtype))

    def apply(self, pairs: _Pairs, v: Vector) -> Vector:
        # The compact form of Byrd, Nocedal and Schnabel (1994).
        along_w, along_y = _project(pairs.vectors, v)
        u = _matmul(pairs.inverse, along_w)
        on_w = _matmul(u + pairs.scale * (_matmul(pairs.gram, u) - along_y), pairs.inverse)
        weights = jnp.stack([on_w, -pairs.scale * u], axis=1).reshape(-1)
        combined = [
            jnp.tensordot(weights, leaf, 1, precision=lax.Precision.HIGHEST)
            for leaf in pairs.vectors
        ]
        return _tree.axpy(pairs.scale, v, combined)

    def learn(self, pairs: _Pairs, pair: Pair, offered: Array) -> _Pairs:
        curvature = _tree.dot(pair.w, pair.y)
        w, y = (_tree.scale(lax.rsqrt(curvature), v) for v in (pair.w, pair.y))
        square = _tree.dot(y, y)

        def store(pairs: _Pairs) -> _Pairs:
            slot = pairs.count.astype("uint32") % self.memory
            vectors = [
                lax.dynamic_update_slice_in_dim(ring, jnp.stack(new), 2 * slot, 0)
                for ring, *new in zip(pairs.vectors, w, y, strict=True)
            ]
            along_w, along_y = _project(vectors, y)
            # Dropping the oldest pair drops its row and column of the triangular inverse.
            here = jnp.arange(self.memory, dtype=slot.dtype) == slot
            inverse = jnp.where(here | here[:, None], 0, pairs.inverse)
            column = jnp.where(here, 1, -_matmul(inverse, along_w))
            gram = jnp.where(here, along_y[:, None], jnp.where(here[:, None], along_y, pairs.gram))
            inverse = jnp.where(here, column[:, None], inverse)
            return _Pairs(pairs.count + 1, vectors, inverse, gram, 1 / square)

        return _tree.when(offered & (square > 0) & jnp.isfinite(square), store, pairs)


def _project(vectors: Vector, v: Vector) -> tuple[Array, Array]:
    products = functools.reduce(
        operator.add,
        (
            jnp.tensordot(ring, leaf, leaf.ndim, precision=lax.Precision.HIGHEST)
            for ring, leaf in zip(vectors, v, strict=True)
        ),
    ).reshape(-1, 2)
    return products[:, 0], products[:, 1]


class _Matrix(NamedTuple):
    count: Array
    matrix: Array


@dataclasses.dataclass(frozen=True)
class Dense:
    """A full matrix, updated by the self-scaled Broyden rule."""

    def blank(self, x: Vector) -> _Matrix:
        return _Matrix(jnp.int32(0), jnp.eye(_tree.size(x), dtype=x[0].dtype))

    def apply(self, state: _Matrix, v: Vector) -> Vector:
        return _unravel(_matmul(state.matrix, _ravel(v)), v)

    def learn(self, state: _Matrix, pair: Pair, offered: Array) -> _Matrix:
        w, y = _ravel(pair.w), _ravel(pair.y)
        n = len(w)
        my = _matmul(state.matrix, y)
        wy, ymy = jnp.sum(w * y), jnp.sum(y * my)
        h, b = ymy / wy, pair.expected / wy
        a = jnp.maximum(b * h - 1, 1e-8)
        r = jnp.minimum(1, h * (1 - jnp.sqrt(a / (1 + a))))
        theta = jnp.maximum((r - 1) / a, jnp.minimum(1 / r, (1 - b) / b))
        u = 1 + a * theta
        q, c = jnp.abs(u) ** (1 / (1 - max(n, 2))), jnp.minimum(1, 1 / b)
        phi = (1 - theta) / u
        t = jnp.where(theta <= 0, jnp.minimum(c * q, u), c * jnp.minimum(q, 1 / theta))
        known = (t > 0) & jnp.isfinite(t * phi)
        t, phi = jnp.where(known, t, 1), jnp.where(known, phi, 1)
        t = jnp.where(state.count == 0, h, t)
        phi = jnp.where(state.count == 0, 1, phi)
        v = w / wy - my / ymy
        ok = offered & (wy > 0) & (ymy > 0)

        def store(state: _Matrix) -> _Matrix:
            matrix = (state.matrix - jnp.outer(my / ymy, my) + jnp.outer(phi * ymy * v, v)) * (1 / t)
            return _Matrix(state.count + 1, matrix + jnp.outer(w / wy, w))

        return _tree.when(ok, store, state)


def _ravel(v: Vector) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in v])


def _unravel(flat: Array, like: Vector) -> Vector:
    parts = lax.split(flat, [leaf.size for leaf in like])
    return [part.reshape(leaf.shape) for part, leaf in zip(parts, like, strict=True)]


Learned = LimitedMemory | Dense


def automatic(x: Vector, flops: float | None) -> Learned | None:
    return None
