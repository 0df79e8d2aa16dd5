"""SciPy's robust losses, which count a residual r as C² ρ(z) in place of r², where z = (r/C)²."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

OfSquare = Callable[[Array], Array]


class Loss(NamedTuple):
    rho: OfSquare
    slope: OfSquare  # ρ', the weight of iteratively reweighted least squares


def _huber(z: Array) -> Array:
    # The inner `where` keeps the root's infinite slope at 0 out of the derivatives.
    return jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1)


LOSSES = {
    "soft_l1": Loss(
        lambda z: 2 * z / (1 + jnp.sqrt(1 + z)),  # 2 (√(1 + z) − 1) would cancel
        lambda z: (1 + z) ** -0.5,
    ),
    "huber": Loss(_huber, lambda z: jnp.maximum(z, 1) ** -0.5),
    "cauchy": Loss(jnp.log1p, lambda z: 1 / (1 + z)),
    "arctan": Loss(jnp.arctan, lambda z: 1 / (1 + z * z)),
}


def half_sum(loss: Loss, parts: list[Array], scale: Array) -> Array:
    """½ C² Σ ρ(z)."""
    terms = (jnp.sum(loss.rho(square(r, scale))) * scale.astype(r.dtype) ** 2 for r in parts)
    return jnp.asarray(sum(terms) / 2)


def square(residuals: Array, scale: Array) -> Array:
    """z, in the precision of the residuals."""
    return (residuals / jnp.asarray(scale, residuals.dtype)) ** 2
