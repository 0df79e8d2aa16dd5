"""What a preconditioner learns from."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector

T = TypeVar("T")


class Pair(NamedTuple):
    """A direction w with y ≈ Hw: a step and its change in g, or one of CG's products."""

    w: Vector
    y: Vector
    expected: Array  # the w'y that M predicted, or NaN where that is not known


class Update(NamedTuple):
    """What a pass of the loop tells M. With bounds, its vectors are on the free entries."""

    from_cg: Pair
    step: Pair
    real: Array  # how many of those two are, counting from the last: 0 if the pass did not move
    grad: Vector  # at the new point
    spoilt: Array  # −Mg did not lead downhill, so rounding has left M indefinite
    alone: Array  # the search was along −Mg, with no CG
    alpha: Array  # the step that the search accepted
    reduction: Array  # the actual reduction of f
    eps: float


def absorb(state: T, update: Update, take: Callable[[T, Pair, Array, Array], T]) -> T:
    """`take(state, pair, w'y, usable)` for each real pair. A usable w'y is clearly positive."""

    def next_pair(carry: tuple[Array, T]) -> tuple[Array, T]:
        left, state = carry
        pair = vectors.select(left == 2, update.from_cg, update.step)
        curvature, ww, yy = vectors.dots((pair.w, pair.y), (pair.w, pair.w), (pair.y, pair.y))
        usable = curvature > update.eps * jnp.sqrt(ww) * jnp.sqrt(yy)
        return left - 1, take(state, pair, curvature, usable & jnp.isfinite(curvature))

    return lax.while_loop(lambda carry: carry[0] > 0, next_pair, (update.real, state))[1]


def first_scale(radius: Array, grad_norm: Array) -> Array:
    """Until M has had a pair it is this multiple of the identity, so that −Mg fills the radius."""
    scale = radius / grad_norm
    return jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1)
