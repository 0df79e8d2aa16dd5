"""The dense preconditioner: self-scaled BFGS (Oren and Luenberger, 1974)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc import _checks, _tree
from jaxnc._krylov.pairs import Pair
from jaxnc._tree import Vector, contract

# M may grow freely in an update, but shrinks only a little: BFGS is quick to mend an M that is too
# large, and slow to mend one that is too small. Only a gross excess shrinks it further.
_LEAST_GROWTH = 0.9
_GROSS_RATIO = 0.01


class _Matrix(NamedTuple):
    pairs: Array  # taken in so far
    matrix: Array


@dataclasses.dataclass(frozen=True)
class Dense:
    """A full n × n matrix, updated by self-scaled BFGS. A step makes three passes over it.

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
        return _Matrix(jnp.int32(0), jnp.eye(n, dtype=dtype))

    def _forget(self, state: _Matrix) -> _Matrix:
        return _Matrix(0 * state.pairs, jnp.eye(len(state.matrix), dtype=state.matrix.dtype))

    def _apply(self, state: _Matrix, v: Vector) -> Vector:
        parts = lax.split(contract(state.matrix, _tree.ravel(v)), [leaf.size for leaf in v])
        return [part.reshape(leaf.shape) for part, leaf in zip(parts, v, strict=True)]

    def _learn(self, state: _Matrix, pair: Pair, curvature: Array) -> _Matrix:
        """Take in a pair whose w'y is the positive `curvature`."""
        w, y = (_tree.ravel(v) * lax.rsqrt(curvature) for v in (pair.w, pair.y))
        my = contract(state.matrix, y)
        ymy = _tree.dot([y], [my])
        ratio = pair.expected / curvature
        growth = jnp.maximum(ratio, jnp.minimum(_LEAST_GROWTH, jnp.sqrt(ratio / _GROSS_RATIO)))
        growth = jnp.where(state.pairs == 0, 1 / ymy, jnp.where(jnp.isfinite(growth), growth, 1))
        # With M scaled by `growth`, the BFGS update is M + wv' + vw'.
        v = (1 + growth * ymy) / 2 * w - growth * my
        return _Matrix(state.pairs + 1, growth * state.matrix + (jnp.outer(w, v) + jnp.outer(v, w)))
