"""The dense preconditioner: self-scaled BFGS (Oren and Luenberger, 1974)."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc import _checks, _tree
from jaxnc._krylov.pairs import Pair
from jaxnc._tree import Vector, contract

# M may grow freely in an update, but hardly shrinks: BFGS is quick to mend an M that is too large,
# and slow to mend one that is too small. It shrinks a little while young, and on a gross excess.
_YOUNG_PAIRS, _LEAST_GROWTH_WHILE_YOUNG = 256, 0.9
_GROSS_RATIO = 0.01
# Updates wait until this many can be added in one matrix product, which spares a pass over M.
_PENDING = 32


class _Matrix(NamedTuple):
    """M is `scale` times the sum of `matrix` and of wv' + vw' over the pending updates."""

    pairs: Array  # taken in so far
    matrix: Array
    scale: Array
    pending: Array  # rows of w, then the matching rows of v in reverse order


@dataclasses.dataclass(frozen=True)
class Dense:
    """A full n × n matrix, updated by self-scaled BFGS. A step reads it twice.

    Attributes:
        max_bytes: A larger matrix is refused with an error. A run holds up to three copies.
    """

    max_bytes: int = 2**31

    def __post_init__(self) -> None:
        _checks.integer("max_bytes", self.max_bytes, 1)

    def _patience(self, n: int) -> int:
        """The steps that M gets to itself before CG is first tried."""
        return max(200, 2 * n)

    def _blank(self, x: Vector) -> _Matrix:
        n, dtype = _tree.size(x), x[0].dtype
        if (needed := n**2 * dtype.itemsize) > self.max_bytes:
            raise ValueError(
                f"preconditioner=Dense() needs {needed / 2**30:,.2f} GiB of memory for {n:,} "
                f"parameters, over its max_bytes of {self.max_bytes / 2**30:,.2f} GiB. "
                'Use LimitedMemory() or "auto", or raise max_bytes.'
            )
        return _identity(n, dtype)

    def _forget(self, state: _Matrix) -> _Matrix:
        return _identity(len(state.matrix), state.matrix.dtype)

    def _apply(self, state: _Matrix, v: Vector) -> Vector:
        parts = lax.split(_times(state, _tree.ravel(v)), [leaf.size for leaf in v])
        return [part.reshape(leaf.shape) for part, leaf in zip(parts, v, strict=True)]

    def _learn(self, state: _Matrix, pair: Pair, curvature: Array) -> _Matrix:
        """Take in a pair whose w'y is the positive `curvature`."""
        w, y = (_tree.ravel(v) * lax.rsqrt(curvature) for v in (pair.w, pair.y))
        my = _times(state, y)
        ymy = _tree.dot([y], [my])
        ratio = pair.expected / curvature
        least = jnp.where(state.pairs < _YOUNG_PAIRS, _LEAST_GROWTH_WHILE_YOUNG, 1)
        growth = jnp.maximum(ratio, jnp.minimum(least, jnp.sqrt(ratio / _GROSS_RATIO)))
        growth = jnp.where(state.pairs == 0, 1 / ymy, jnp.where(jnp.isfinite(growth), growth, 1))
        # With M scaled by `growth`, the BFGS update is M + wv' + vw'.
        v = (1 + growth * ymy) / 2 * w - growth * my
        scale, slot = growth * state.scale, state.pairs.astype("uint32") % _PENDING
        pending = lax.dynamic_update_index_in_dim(state.pending, w, slot, 0)
        pending = lax.dynamic_update_index_in_dim(pending, v / scale, 2 * _PENDING - 1 - slot, 0)
        state = _Matrix(state.pairs + 1, state.matrix, scale, pending)
        return _tree.when(slot == _PENDING - 1, _settled, state)


def _identity(n: int, dtype: Any) -> _Matrix:
    pending = jnp.zeros((2 * _PENDING, n), dtype)
    return _Matrix(jnp.int32(0), jnp.eye(n, dtype=dtype), jnp.ones((), dtype), pending)


def _times(state: _Matrix, v: Array) -> Array:
    updates = contract(contract(state.pending, v)[::-1], state.pending)
    return state.scale * (contract(state.matrix, v) + updates)


def _settled(state: _Matrix) -> _Matrix:
    matrix = state.scale * (state.matrix + contract(state.pending.T, state.pending[::-1]))
    return _Matrix(state.pairs, matrix, jnp.ones_like(state.scale), jnp.zeros_like(state.pending))
