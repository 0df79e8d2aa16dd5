"""The L-BFGS preconditioner, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

import dataclasses
import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc import _checks
from jaxnc._linalg import vectors
from jaxnc._linalg.space import Space
from jaxnc._linalg.vectors import Vector, contract
from jaxnc._precondition import pairs
from jaxnc._precondition.pairs import Lesson, Pair
from jaxnc._precondition.protocol import Model, Preconditioner, Site, check_size

_LONGEST_MEMORY = 2**14  # its square matrices then take 2 GiB each
# A problem may be too large for any fixed limit on bytes, so a usual memory is never refused.
_LARGEST_RING_BYTES, _ALWAYS_ALLOWED = 2**33, 100


class _Ring(NamedTuple):
    pairs: Array  # taken in so far
    vectors: Vector  # each leaf has a leading axis: each pair's w and y in turn, with w'y = 1
    inverse: Array  # of R, which holds w_i'y_j where pair i is no newer than pair j
    gram: Array  # y_i'y_j
    scale: Array  # M starts from this multiple of the identity


@dataclasses.dataclass(frozen=True)
class LimitedMemory(Preconditioner):
    """The L-BFGS matrix of the latest `memory` pairs. It stores 2 × `memory` vectors."""

    memory: int = 10

    _name = "limited-memory"

    def __post_init__(self) -> None:
        _checks.integer("memory", self.memory, 1)
        _checks.number("memory", self.memory, 1, below=_LONGEST_MEMORY)
        object.__setattr__(self, "memory", int(self.memory))

    def _blank(self, x: Vector, space: Space) -> _Ring:
        m, dtype = self.memory, x[0].dtype
        check_size(
            f"preconditioner=LimitedMemory(memory={m})",
            f"{space.size:,} parameters",
            2 * m * space.size * dtype.itemsize,
            max(_LARGEST_RING_BYTES, 2 * _ALWAYS_ALLOWED * space.size * dtype.itemsize),
            "Lower memory.",
        )
        stored = vectors.sharded_zeros([jnp.broadcast_to(u, (2 * m, *u.shape)) for u in x])
        square = jnp.zeros((m, m), dtype)
        return _Ring(jnp.int32(0), stored, square, square, jnp.ones((), dtype))

    def _patience(self, n: int) -> int:
        return 200  # most losses that suit M are solved by then, with no product

    def _at(self, ring: _Ring, site: Site) -> Model:
        first = pairs.first_scale(site.radius, site.grad_norm)
        ring = ring._replace(scale=jnp.where(ring.pairs == 0, first, ring.scale))
        apply = functools.partial(_times, ring)
        return Model(ring, apply, apply(site.downhill))

    def _learn(self, ring: _Ring, lesson: Lesson) -> _Ring:
        # A pair whose row and column of the inverse are zero has no part in M.
        forgotten = ring._replace(pairs=jnp.int32(0), inverse=jnp.zeros_like(ring.inverse))
        return pairs.absorb(vectors.select(lesson.spoilt, forgotten, ring), lesson, _with_pair)


def _times(ring: _Ring, v: Vector) -> Vector:
    along_w, along_y = _project(ring.vectors, v)
    u = contract(ring.inverse, along_w)
    on_w = contract(u + ring.scale * (contract(ring.gram, u) - along_y), ring.inverse)
    weights = jnp.stack([on_w, -ring.scale * u], axis=1).reshape(-1)
    return vectors.axpy(ring.scale, v, [contract(weights, leaf) for leaf in ring.vectors])


def _with_pair(ring: _Ring, pair: Pair, curvature: Array, usable: Array) -> _Ring:
    """Put the pair in place of the oldest. If it is not usable, that place is left empty."""
    w, y = ([jnp.where(usable, lax.rsqrt(curvature) * u, 0) for u in v] for v in (pair.w, pair.y))
    slot = ring.pairs.astype("uint32") % len(ring.gram)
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
    square = lax.dynamic_index_in_dim(along_y, slot, keepdims=False)
    return _Ring(
        pairs=jnp.where(usable, ring.pairs + 1, ring.pairs),
        vectors=stored,
        inverse=jnp.where(usable & (columns == slot), column, inverse),
        gram=jnp.where(columns == slot, along_y[:, None], gram),
        scale=jnp.where(usable, 1 / square, ring.scale),
    )


def _project(stored: Vector, v: Vector) -> tuple[Array, Array]:
    """The inner products of v with each stored w, and with each stored y."""
    parts = (contract(ring, leaf, leaf.ndim) for ring, leaf in zip(stored, v, strict=True))
    products = functools.reduce(operator.add, parts).reshape(-1, 2)
    return products[:, 0], products[:, 1]
