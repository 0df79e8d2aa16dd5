"""The dense preconditioner: a self-scaled update from Broyden's family."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc import _checks
from jaxnc._linalg import vectors
from jaxnc._linalg.backend import together, when
from jaxnc._linalg.space import Space
from jaxnc._linalg.vectors import Vector, contract
from jaxnc._precondition import pairs
from jaxnc._precondition.pairs import Pair, Update
from jaxnc._precondition.protocol import (
    LARGEST_BYTES,
    Metric,
    Preconditioner,
    Subproblem,
    check_size,
    check_whole,
)

# Updates wait until this many can be added in one matrix product, which spares a pass over M.
_PENDING = 32
# A θ above BFGS's 0 pays on a long ill-conditioned run, and costs steps on a short one.
_YOUNG_PAIRS = 256
# My is the change in Mg, unless y is so much shorter than g that the difference loses digits.
_LEAST_Y_PER_G = 1 / 32


class _Matrix(NamedTuple):
    """M is `scale` times the sum of `matrix` and of U'CU over the pending updates."""

    pairs: Array  # taken in so far
    matrix: Array
    scale: Array
    grown: Array  # the factor by which M has been scaled since it was last made symmetric
    pending: Array  # the two rows of each U
    weights: Array  # each C
    mg: Array  # M times the latest gradient
    change: Array  # in `mg`, from the gradient before


@dataclasses.dataclass(frozen=True)
class Dense(Preconditioner):
    """A full n × n matrix, updated by a self-scaled Broyden rule. A step reads it once.

    Attributes:
        max_bytes: A larger matrix is refused with an error. A run holds up to three copies.
    """

    max_bytes: int = LARGEST_BYTES

    _name = "dense"

    def __post_init__(self) -> None:
        _checks.integer("max_bytes", self.max_bytes, 1)

    def _blank(self, x: Vector, space: Space) -> _Matrix:
        check_whole("preconditioner=Dense()", x)
        check_size(
            "preconditioner=Dense()",
            f"{space.size:,} parameters",
            space.size**2 * x[0].dtype.itemsize,
            self.max_bytes,
            'Use LimitedMemory() or "auto", or raise max_bytes.',
        )
        return _identity(space.size, x[0].dtype)

    def _patience(self, n: int) -> int:
        return max(200, 2 * n)  # it takes about n pairs to learn the matrix

    def _at(self, state: _Matrix, problem: Subproblem) -> Metric:
        g, untaught = vectors.ravel(problem.grad), state.pairs == 0
        scale = jnp.where(
            untaught, pairs.first_scale(problem.radius, problem.grad_norm), state.scale
        )
        # With bounds, the free entries may have changed since `mg` was formed.
        mg = state.mg if problem.free is None else _times(state, g)
        state = state._replace(scale=scale, mg=jnp.where(untaught, scale * g, mg))
        downhill = vectors.unravel(vectors.ratio(-1, problem.grad_norm) * state.mg, problem.x)
        return Metric(
            state, lambda v: vectors.unravel(_times(state, vectors.ravel(v)), v), downhill
        )

    def _learn(self, state: _Matrix, update: Update) -> _Matrix:
        curvature, usable = update.curvature()
        state = when(update.spoilt, lambda s: _identity(len(s.mg), s.mg.dtype), state)
        state = self._restart(state, update.grad)
        return when(usable, lambda s: self._updated(s, update.pair, curvature, update.grad), state)

    def _restart(self, state: _Matrix, grad: Vector) -> _Matrix:
        mg = _times(state, vectors.ravel(grad))
        return state._replace(mg=mg, change=mg - state.mg)

    def _updated(self, state: _Matrix, pair: Pair, curvature: Array, g: Vector) -> _Matrix:
        """Take in a pair whose w'y is the positive `curvature`. The gradient is now g."""
        unit, first = lax.rsqrt(curvature), state.pairs == 0
        w, y, g = [unit * vectors.ravel(pair.w)], vectors.ravel(pair.y), [vectors.ravel(g)]
        known = jnp.isfinite(pair.expected) & (vectors.norm([y]) > _LEAST_Y_PER_G * vectors.norm(g))
        my = unit * when(first | ~known, lambda _: _times(state, y), state.change)
        h = vectors.dot([unit * y], [my])
        b = jnp.where(first, jnp.nan, pair.expected / curvature)
        growth, phi = _growth_and_phi(b, h, state.pairs < _YOUNG_PAIRS)
        # The rule is quick to mend an M that is too large, and slow to mend one that is too small.
        growth = jnp.where(first, jnp.maximum(1 / h, 1), growth)
        # M becomes growth (M − My y'M / h + φ h vv') + ww', where My = h (w − v).
        growth, reciprocal, ww, wv, vv = together(
            (growth, 1 / h, 1 - growth * h, growth * h, growth * h * (phi - 1))
        )
        v = vectors.axpy(-reciprocal, [my], w)
        along_w, along_v = vectors.dot(w, g), vectors.dot(v, g)
        added = (ww * along_w + wv * along_v) * w[0] + (wv * along_w + vv * along_v) * v[0]

        scale, slot = growth * state.scale, state.pairs.astype("uint32") % _PENDING
        weights = jnp.stack([ww, wv, wv, vv]).reshape(2, 2) / scale
        state = state._replace(
            pairs=state.pairs + 1,
            scale=scale,
            grown=jnp.where(first, 1, growth * state.grown),
            pending=lax.dynamic_update_slice_in_dim(state.pending, jnp.stack(w + v), 2 * slot, 0),
            weights=lax.dynamic_update_index_in_dim(state.weights, weights, slot, 0),
            mg=growth * state.mg + added,
        )
        # No update corrects the asymmetry that rounding leaves, and each one multiplies it.
        lopsided = state.grown > jnp.finfo(h.dtype).eps ** -0.25
        state = when((slot == _PENDING - 1) | lopsided, _settled, state)
        return when(lopsided, _symmetric, state)


def _growth_and_phi(b: Array, h: Array, young: Array) -> tuple[Array, Array]:
    """The factor on M and Broyden's φ, from b = w'inverse(M)w / w'y and h = y'My / w'y.

    The formulas are those in Kiyani and others (arXiv:2501.16371), in the limit of a large n.
    Without b, the update is BFGS's.
    """
    a = jnp.maximum(b * h - 1, jnp.finfo(b.dtype).eps)
    r = jnp.minimum(1, h / (1 + a + jnp.sqrt(a) * jnp.sqrt(1 + a)))
    theta = jnp.maximum((r - 1) / a, jnp.minimum(jnp.where(young, 0, 1 / r), (1 - b) / b))
    u = jnp.maximum(1 + a * theta, r)  # only rounding could make it less
    c = jnp.minimum(1, 1 / b)
    t = jnp.where(theta <= 0, jnp.minimum(c, u), c * jnp.minimum(1, 1 / theta))
    growth, phi = 1 / t, (1 - theta) / u
    usable = jnp.isfinite(growth) & jnp.isfinite(phi)
    return jnp.where(usable, growth, 1), jnp.where(usable, phi, 1)


def _identity(n: int, dtype: Any) -> _Matrix:
    return _Matrix(
        pairs=jnp.int32(0),
        matrix=jnp.eye(n, dtype=dtype),
        scale=jnp.ones((), dtype),
        grown=jnp.ones((), dtype),
        pending=jnp.zeros((2 * _PENDING, n), dtype),
        weights=jnp.zeros((_PENDING, 2, 2), dtype),
        mg=jnp.zeros(n, dtype),
        change=jnp.zeros(n, dtype),
    )


def _times(state: _Matrix, v: Array) -> Array:
    updates = contract(_weighted(state.weights, contract(state.pending, v)), state.pending)
    return state.scale * (contract(state.matrix, v) + updates)


def _weighted(weights: Array, rows: Array) -> Array:
    """Each C times its two rows."""
    both = rows.reshape(_PENDING, 2, -1)
    return (weights[:, :, :1] * both[:, :1] + weights[:, :, 1:] * both[:, 1:]).reshape(rows.shape)


def _settled(state: _Matrix) -> _Matrix:
    updates = vectors.matmul(state.pending.T, _weighted(state.weights, state.pending))
    return state._replace(
        matrix=state.scale * (state.matrix + updates),
        scale=jnp.ones_like(state.scale),
        weights=jnp.zeros_like(state.weights),
    )


def _symmetric(state: _Matrix) -> _Matrix:
    matrix = (state.matrix + state.matrix.T) / 2
    return state._replace(matrix=matrix, grown=jnp.ones_like(state.grown))
