"""The latest pairs, as L-BFGS stores them: each new one takes the slot of the oldest."""

import abc
import functools
import operator
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxnc import _checks
from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector, contract
from jaxnc._precondition import pairs
from jaxnc._precondition.pairs import Pair, Update
from jaxnc._precondition.protocol import Metric, Preconditioner, Subproblem, check_size

_PATIENCE = 200  # most losses that suit M are solved in this many steps, with no product
_LONGEST_MEMORY = 2**14  # its square matrices then take 2 GiB each
# A problem may be too large for any fixed limit on bytes, so a usual memory is never refused.
_LARGEST_BYTES, _ALWAYS_ALLOWED = 2**33, 100


class Ring(Preconditioner, abc.ABC):
    """L-BFGS. The state has the count of `pairs`, the `inverse` of R, and a first `scale`."""

    def _patience(self, n: int) -> int:
        return _PATIENCE

    def _at(self, state: Any, problem: Subproblem) -> Metric:
        first = pairs.first_scale(problem.radius, problem.grad_norm)
        state = state._replace(scale=jnp.where(state.pairs == 0, first, state.scale))
        apply = functools.partial(self._times, state)
        return Metric(state, apply, apply(problem.downhill))

    def _learn(self, state: Any, update: Update) -> Any:
        # A pair whose row and column of the inverse are zero has no part in M.
        forgotten = state._replace(pairs=jnp.int32(0), inverse=jnp.zeros_like(state.inverse))
        state = vectors.select(update.spoilt, forgotten, state)
        return self._with_pair(state, update.pair, *update.curvature())

    @abc.abstractmethod
    def _times(self, state: Any, v: Vector) -> Vector:
        """Mv."""

    @abc.abstractmethod
    def _with_pair(self, state: Any, pair: Pair, curvature: Array, usable: Array) -> Any:
        """Put the pair in place of the oldest. If it is not usable, that place is left empty."""


def checked_memory(memory: int) -> int:
    _checks.integer("memory", memory, 1)
    _checks.number("memory", memory, 1, below=_LONGEST_MEMORY)
    return int(memory)


def check_room(kind: str, memory: int, x: Vector) -> None:
    n = vectors.size(x)
    pair_bytes = 2 * n * x[0].dtype.itemsize
    check_size(
        f"preconditioner={kind}(memory={memory})",
        f"{n:,} parameters",
        memory * pair_bytes,
        max(_LARGEST_BYTES, _ALWAYS_ALLOWED * pair_bytes),
        "Lower memory.",
    )


def blank(x: Vector, rows: int) -> Vector:
    return vectors.sharded_zeros([jnp.broadcast_to(u, (rows, *u.shape)) for u in x])


def normalised(pair: Pair, curvature: Array, usable: Array) -> tuple[Vector, Vector]:
    """w and y with w'y = 1, or zeros if the pair is not usable."""
    unit = lax.rsqrt(jnp.where(usable, curvature, 1))
    w, y = ([jnp.where(usable, unit * u, 0) for u in v] for v in (pair.w, pair.y))
    return w, y


def project(stored: Vector, v: Vector) -> Array:
    """The inner products of v with each stored row."""
    parts = (contract(rows, leaf, leaf.ndim) for rows, leaf in zip(stored, v, strict=True))
    return functools.reduce(operator.add, parts)


def combine(weights: Array, stored: Vector) -> Vector:
    return [contract(weights, rows) for rows in stored]


def inverse_with(inverse: Array, slot: Array, along_w: Array, usable: Array) -> Array:
    """The inverse of R with a new pair in the slot, whose y has these products with each w.

    R holds w_i'y_j where pair i is no newer than pair j. A pair whose row and column of the inverse
    are zero has no part in M. That drops the oldest pair, and one that is not usable.
    """
    rows, columns = (lax.broadcasted_iota(slot.dtype, inverse.shape, axis) for axis in (0, 1))
    inverse = jnp.where((rows == slot) | (columns == slot), 0, inverse)
    column = jnp.where(rows == slot, 1, -contract(inverse, along_w)[:, None])
    return jnp.where(usable & (columns == slot), column, inverse)
