"""The small functions that a `Method` is made of. `jaxnc.rules` exports them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Candidates(NamedTuple):
    """What a choice rule knows of s and d. It is asked only when there is a d, and |d| = 1."""

    grad_norm: Array  # |g|
    s_norm: Array  # |s|
    s_slope: Array  # g's
    d_slope: Array  # g'd, which is not positive
    d_curvature: Array  # d'Hd, which is negative


class Choice(NamedTuple):
    """A choice rule's answer, where a boolean is not enough: search along d − gradient_weight g."""

    take_d: Array | bool
    gradient_weight: Array | float


def compare_models(candidates: Candidates, tau: float) -> Array:
    """Take d unless s descends τ times as fast as the model falls along d: test (2.1)."""
    model = candidates.d_slope + candidates.d_curvature / 2
    return candidates.s_slope / candidates.s_norm > tau * model


def fletcher_freeman(candidates: Candidates, tau: float) -> bool:
    """Take d whenever there is one (Fletcher and Freeman, 1977)."""
    return True


def mukai_polak(candidates: Candidates, tau: float) -> Choice:
    """Take d − g whenever there is a d (Mukai and Polak, 1978)."""
    return Choice(take_d=True, gradient_weight=1.0)


def more_sorensen(alpha: Array) -> tuple[Array, Array]:
    """The curve x + α²s + αd (1.2)."""
    return alpha**2, alpha


def goldfarb(alpha: Array) -> tuple[Array, Array]:
    """The curve x + αs + α²d (1.3)."""
    return alpha, alpha**2


def forsgren_murray(alpha: Array) -> tuple[Array, Array]:
    """The line x + αs + αd (1.4)."""
    return alpha, alpha


def paper_forcing(grad_norm: Array, step: Array) -> Array:
    """CG's relative tolerance: min(½, |g|) for five steps, then min(0.1, |g|)."""
    return jnp.where(step < 5, jnp.minimum(0.5, grad_norm), jnp.minimum(0.1, grad_norm))


def superlinear_forcing(grad_norm: Array, step: Array) -> Array:
    """CG's relative tolerance: min(½, √|g|)."""
    return jnp.minimum(0.5, jnp.sqrt(grad_norm))
