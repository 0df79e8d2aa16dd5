"""The L-BFGS preconditioner, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

import dataclasses
import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnc import _checks
from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector, contract
from jaxnc._precondition.pairs import Pair


class _Ring(NamedTuple):
    pairs: Array  # taken in so far
    vectors: Vector  # each leaf has a leading axis: each pair's w and y in turn, with w'y = 1
    inverse: Array  # of R, which holds w_i'y_j where pair i is no newer than pair j
    gram: Array  # y_i'y_j
    scale: Array  # M starts from this multiple of the identity


@dataclasses.dataclass(frozen=True)
class LimitedMemory:
    """The L-BFGS matrix of the latest `memory` pairs. It stores 2 × `memory` vectors."""

    memory: int = 10

    def __post_init__(self) -> None:
        _checks.integer("memory", self.memory, 1)
        object.__setattr__(self, "memory", int(self.memory))

    def _patience(self, n: int) -> int:
        """The steps that M gets to itself before CG is first tried."""
        return 200

    def _blank(self, x: Vector) -> _Ring:
        m, dtype = self.memory, x[0].dtype
        stored = vectors.sharded_zeros([jnp.broadcast_to(leaf, (2 * m, *leaf.shape)) for leaf in x])
        square = jnp.zeros((m, m), dtype)
        return _Ring(jnp.int32(0), stored, square, square, jnp.ones((), dtype))

    def _forget(self, ring: _Ring) -> _Ring:
        return jax.tree.map(jnp.zeros_like, ring)._replace(scale=jnp.ones_like(ring.scale))

    def _apply(self, ring: _Ring, v: Vector) -> Vector:
        along_w, along_y = _project(ring.vectors, v)
        u = contract(ring.inverse, along_w)
        on_w = contract(u + ring.scale * (contract(ring.gram, u) - along_y), ring.inverse)
        weights = jnp.stack([on_w, -ring.scale * u], axis=1).reshape(-1)
        return vectors.axpy(ring.scale, v, [contract(weights, leaf) for leaf in ring.vectors])

    def _apply_to_gradient(self, ring: _Ring, factor: Array, g: Vector) -> Vector:
        return self._apply(ring, vectors.scale(factor, g))

    def _follow(self, ring: _Ring, g: Vector) -> _Ring:
        return ring

    def _learn(self, ring: _Ring, pair: Pair, curvature: Array, g: Vector) -> _Ring:
        """Take in a pair whose w'y is the positive `curvature`."""
        w, y = (vectors.scale(lax.rsqrt(curvature), v) for v in (pair.w, pair.y))
        slot = ring.pairs.astype("uint32") % self.memory
        stored = [
            lax.dynamic_update_slice_in_dim(leaf, jnp.stack(new), 2 * slot, 0)
            for leaf, *new in zip(ring.vectors, w, y, strict=True)
        ]
        along_w, along_y = _project(stored, y)
        # Dropping the oldest pair drops its row and column of the triangular inverse.
        rows, columns = (lax.broadcasted_iota(slot.dtype, ring.gram.shape, axis) for axis in (0, 1))
        inverse = jnp.where((rows == slot) | (columns == slot), 0, ring.inverse)
        column = jnp.where(rows == slot, 1, -contract(inverse, along_w)[:, None])
        gram = jnp.where(rows == slot, along_y[None, :], ring.gram)
        return _Ring(
            pairs=ring.pairs + 1,
            vectors=stored,
            inverse=jnp.where(columns == slot, column, inverse),
            gram=jnp.where(columns == slot, along_y[:, None], gram),
            scale=1 / lax.dynamic_index_in_dim(along_y, slot, keepdims=False),
        )


def _project(stored: Vector, v: Vector) -> tuple[Array, Array]:
    """The inner products of v with each stored w, and with each stored y."""
    parts = (contract(ring, leaf, leaf.ndim) for ring, leaf in zip(stored, v, strict=True))
    products = functools.reduce(operator.add, parts).reshape(-1, 2)
    return products[:, 0], products[:, 1]
