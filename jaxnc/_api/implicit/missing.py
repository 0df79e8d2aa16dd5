"""Derivatives that do not exist, as linear maps that give NaN and that JAX can transpose."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxnc._linalg import vectors
from jaxnc._tracing.parameters import PyTree


def guarded(holds: Array, linear: Callable[[PyTree], PyTree], changes: PyTree) -> PyTree:
    """`linear(changes)` if the condition holds. If not, nothing of it leaks in either direction."""
    nothing = optax.tree.zeros_like(changes)
    tangents = linear(vectors.select(holds, changes, nothing))
    spoilt = undefined(vectors.select(holds, nothing, changes), tangents)
    return vectors.select(holds, tangents, spoilt)


def undefined(changes: PyTree, like: PyTree) -> PyTree:
    """The linear map whose entries are all NaN, but with NaN × 0 = 0.

    So an output that is never used, such as a failed member of a batch, spoils no other.
    """
    total = sum(
        jnp.sum(leaf.real).astype(float) for leaf in _nan_unless_zero(changes) if leaf is not None
    )
    spread = jax.tree.map(lambda leaf: jnp.full_like(leaf, total), like)
    return _nan_unless_zero(spread)


def _nan_unless_zero(tree: PyTree) -> PyTree:
    def spoil(_: Any, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.where(leaf == 0, leaf, leaf * jnp.nan), tree)

    # No other public operation is transposable whatever it computes, and works under vmap too.
    return lax.custom_linear_solve(lambda tree: tree, tree, spoil, symmetric=True)
