"""The covariance A⁻¹BA⁻¹ of a robust fit, where A = Σ ψ'(r) jj' and B = Σ ψ(r)² jj'.

ψ is the derivative of the loss with respect to a residual r, and j is that residual's gradient.
"""

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg.blocks import times
from jaxnc._linalg.inverse import Factors
from jaxnc._tracing import robust

_BANDWIDTH = 2.0  # in median absolute residuals, for one row to each parameter


def scores(loss: robust.Loss, scale: Array, residuals: Array) -> Array:
    """ψ."""
    return residuals * loss.slope(robust.square(residuals, scale))


def curvatures(
    loss: robust.Loss, scale: Array, residuals: Array, is_data: Array, free: Array, eps: float
) -> Array:
    """ψ', averaged over a window that narrows as the rows grow in number.

    A fit draws some residuals to zero, where ψ' is greatest. If the scale is far below the noise,
    ψ' at the residuals themselves would count little else, and the errors would be too small.
    """
    typical = jnp.nanmedian(jnp.where(is_data, jnp.abs(residuals), jnp.nan))
    share = free.astype(residuals.dtype) / jnp.sum(is_data, dtype=residuals.dtype)
    least = eps ** (1 / 3) * scale.astype(residuals.dtype)
    width = jnp.fmax(_BANDWIDTH * typical * jnp.cbrt(share), least)
    above, below = (scores(loss, scale, residuals + side * width) for side in (1, -1))
    is_flat = jnp.abs(above - below) < 4 * eps * jnp.abs(above)
    return jnp.where(is_flat, 0, (above - below) / (2 * width))


def root(
    factors: Factors, jacobian: Array, scores: Array, curvatures: Array, variance: Array
) -> Array:
    """R, where RR' is the covariance. It is NaN if A has a negative eigenvalue.

    `factors` are those of Σ |ψ'| jj', and `variance` is that of all the scores together.
    """
    whitening = factors.vectors * jnp.sqrt(factors.reciprocals) / factors.scales[:, None]
    rows = times(jacobian, whitening)
    # Where ψ' is negative, A falls short of the matrix that was whitened.
    deficit = times(rows.T * jnp.minimum(curvatures, 0), rows)
    values, vectors = jnp.linalg.eigh(jnp.eye(len(deficit), dtype=rows.dtype) + 2 * deficit)
    influence = times(rows, times(vectors / jnp.where(values > 0, values, jnp.nan), vectors.T))
    # The fit absorbs this share of a row's variance, and the other rows must tell it.
    leverage = jnp.clip(curvatures * jnp.sum(rows * influence, axis=1), 0, 1)
    spread = influence * jnp.sqrt(scores**2 + leverage * variance)[:, None]
    return times(whitening, jnp.linalg.qr(spread, mode="r").T)
