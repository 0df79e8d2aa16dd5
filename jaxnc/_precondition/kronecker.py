"""L-BFGS whose first matrix is a Kronecker product for each leaf, in place of the identity."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc import _checks
from jaxnc._linalg import vectors
from jaxnc._linalg.space import Space
from jaxnc._linalg.vectors import Vector, contract
from jaxnc._precondition import blocks, factors, ring
from jaxnc._precondition.factors import Factors
from jaxnc._precondition.pairs import Pair
from jaxnc._precondition.protocol import check_size, check_whole

_LARGEST_FACTOR_BYTES = 2**33


class _State(NamedTuple):
    pairs: Array  # taken in so far
    steps: Vector  # each leaf has a leading axis: each pair's w
    changes: Vector  # likewise each y, with w'y = 1
    inverse: Array  # of R, which holds w_i'y_j where pair i is no newer than pair j
    scale: Array  # M starts from this multiple of CC'
    factors: Factors  # of C


@dataclasses.dataclass(frozen=True)
class Kronecker(ring.Ring):
    """L-BFGS on top of a Kronecker product for each matrix among the parameters.

    The factors are fitted to the run's own steps, so they cost no evaluation of the objective.

    Attributes:
        memory: The pairs that L-BFGS keeps. Each takes two vectors.
        max_side: A longer side of a matrix gets a diagonal factor. A step's arithmetic for each
            parameter grows in proportion to the sides that have a full one.
    """

    memory: int = 10
    max_side: int = 512

    _name = "kronecker"

    def __post_init__(self) -> None:
        _checks.integer("max_side", self.max_side, 0)
        object.__setattr__(self, "max_side", int(self.max_side))
        object.__setattr__(self, "memory", ring.checked_memory(self.memory))

    def _blank(self, x: Vector, space: Space) -> _State:
        check_whole("preconditioner=Kronecker()", x)
        m, dtype = self.memory, x[0].dtype
        batches = blocks.batches(space.shapes, self.max_side)
        ring.check_room("Kronecker", m, x)
        check_size(
            f"preconditioner=Kronecker(max_side={self.max_side})",
            "its factors",
            sum(batch.factor_entries for batch in batches) * dtype.itemsize,
            _LARGEST_FACTOR_BYTES,
            "Lower max_side.",
        )
        return _State(
            pairs=jnp.int32(0),
            steps=ring.blank(x, m),
            changes=ring.blank(x, m),
            inverse=jnp.zeros((m, m), dtype),
            scale=jnp.ones((), dtype),
            factors=factors.identity(batches, space.size, dtype),
        )

    def _times(self, state: _State, v: Vector) -> Vector:
        """The two loops of L-BFGS, each as one product with the inverse of R, and CC' between them.

        Nothing that is stored depends on C, so C may change at every step.
        """
        u = contract(state.inverse, ring.project(state.steps, v))
        rest = vectors.ravel(vectors.sub(v, ring.combine(u, state.changes)))
        first = vectors.unravel(state.scale * factors.times(state.factors, rest), v)
        on_w = contract(u - ring.project(state.changes, first), state.inverse)
        return vectors.add(first, ring.combine(on_w, state.steps))

    def _with_pair(self, state: _State, pair: Pair, curvature: Array, usable: Array) -> _State:
        w, y = ring.normalised(pair, curvature, usable)
        slot = state.pairs.astype("uint32") % len(state.inverse)

        def stored(rows: Vector, v: Vector) -> Vector:
            leaves = zip(rows, v, strict=True)
            return [lax.dynamic_update_index_in_dim(old, new, slot, 0) for old, new in leaves]

        steps = stored(state.steps, w)
        fitted, square = factors.fitted(
            state.factors, jnp.stack([vectors.ravel(w), vectors.ravel(y)])
        )
        return _State(
            pairs=jnp.where(usable, state.pairs + 1, state.pairs),
            steps=steps,
            changes=stored(state.changes, y),
            inverse=ring.inverse_with(state.inverse, slot, ring.project(steps, y), usable),
            scale=jnp.where(usable, 1 / square, state.scale),
            factors=fitted,
        )
