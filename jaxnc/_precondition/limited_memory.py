"""The L-BFGS preconditioner, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import vectors
from jaxnc._linalg.space import Space
from jaxnc._linalg.vectors import Vector, contract
from jaxnc._precondition import ring
from jaxnc._precondition.pairs import Pair


class _State(NamedTuple):
    pairs: Array  # taken in so far
    vectors: Vector  # each leaf has a leading axis: each pair's w and y in turn, with w'y = 1
    inverse: Array  # of R, which holds w_i'y_j where pair i is no newer than pair j
    gram: Array  # y_i'y_j
    scale: Array  # M starts from this multiple of the identity


@dataclasses.dataclass(frozen=True)
class LimitedMemory(ring.Ring):
    """The L-BFGS matrix of the latest `memory` pairs. It stores 2 × `memory` vectors."""

    memory: int = 10

    _name = "limited-memory"

    def __post_init__(self) -> None:
        object.__setattr__(self, "memory", ring.checked_memory(self.memory))

    def _blank(self, x: Vector, space: Space) -> _State:
        m, dtype = self.memory, x[0].dtype
        ring.check_room("LimitedMemory", m, x)
        square = jnp.zeros((m, m), dtype)
        return _State(jnp.int32(0), ring.blank(x, 2 * m), square, square, jnp.ones((), dtype))

    def _times(self, state: _State, v: Vector) -> Vector:
        along_w, along_y = _project(state.vectors, v)
        u = contract(state.inverse, along_w)
        on_w = contract(u + state.scale * (contract(state.gram, u) - along_y), state.inverse)
        weights = jnp.stack([on_w, -state.scale * u], axis=1).reshape(-1)
        return vectors.axpy(state.scale, v, ring.combine(weights, state.vectors))

    def _with_pair(self, state: _State, pair: Pair, curvature: Array, usable: Array) -> _State:
        w, y = ring.normalised(pair, curvature, usable)
        slot = state.pairs.astype("uint32") % len(state.gram)
        stored = [
            lax.dynamic_update_slice_in_dim(leaf, jnp.stack(new), 2 * slot, 0)
            for leaf, *new in zip(state.vectors, w, y, strict=True)
        ]
        along_w, along_y = _project(stored, y)
        rows, columns = (
            lax.broadcasted_iota(slot.dtype, state.gram.shape, axis) for axis in (0, 1)
        )
        gram = jnp.where(rows == slot, along_y[None, :], state.gram)
        square = lax.dynamic_index_in_dim(along_y, slot, keepdims=False)
        return _State(
            pairs=jnp.where(usable, state.pairs + 1, state.pairs),
            vectors=stored,
            inverse=ring.inverse_with(state.inverse, slot, along_w, usable),
            gram=jnp.where(columns == slot, along_y[:, None], gram),
            scale=jnp.where(usable, 1 / square, state.scale),
        )


def _project(stored: Vector, v: Vector) -> tuple[Array, Array]:
    """The inner products of v with each stored w, and with each stored y."""
    products = ring.project(stored, v).reshape(-1, 2)
    return products[:, 0], products[:, 1]
