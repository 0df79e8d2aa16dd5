"""What a preconditioner learns from."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector


class Pair(NamedTuple):
    """A step w, and its change y ≈ Hw in the gradient."""

    w: Vector
    y: Vector
    expected: Array  # the w'y that M predicted, or NaN where that is not known


class Update(NamedTuple):
    """What a step tells M. With bounds, its vectors are on the free entries."""

    pair: Pair
    moves: Array
    grad: Vector  # at the new point
    spoilt: Array  # −Mg did not lead downhill, so rounding has left M indefinite
    alone: Array  # the search was along −Mg, with no CG
    alpha: Array  # the step that the search accepted
    reduction: Array  # the actual reduction of f
    eps: float

    def curvature(self) -> tuple[Array, Array]:
        """w'y, and whether that is clearly positive, so that M can learn from the pair."""
        w, y, _ = self.pair
        curvature, ww, yy = vectors.dots((w, y), (w, w), (y, y))
        usable = curvature > self.eps * jnp.sqrt(ww) * jnp.sqrt(yy)
        return curvature, usable & jnp.isfinite(curvature)


def first_scale(radius: Array, grad_norm: Array) -> Array:
    """Until M has had a pair it is this multiple of the identity, so that −Mg fills the radius."""
    scale = radius / grad_norm
    return jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1)
