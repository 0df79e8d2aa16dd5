"""Preconditioners M ≈ inverse(H) that a run learns: how they are fed, and how one is chosen."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._precondition.dense import Dense
from jaxnc._precondition.limited_memory import LimitedMemory
from jaxnc._precondition.pairs import Lesson

Learned = LimitedMemory | Dense

_AUTOMATIC_DENSE_BYTES = 2**27
# Below this many operations per parameter in one value, a product costs less than applying M.
_CHEAP_FLOPS_PER_PARAMETER = 100
_LIMITED_MEMORY_FIXED_FLOPS = 200_000  # what its small operations take, whatever the size
_DENSE_ENTRIES_PER_FLOP = 2
# With no objective to look at, as in Optax's `init`, it is taken to be a modest learning loss.
_ASSUMED_FLOPS = 2_000_000


def automatic(x: Vector, flops: float | None) -> Learned | None:
    """The choice of `preconditioner="auto"`, from the size of x and the cost of one value."""
    n = vectors.size(x)
    if flops is not None and flops < _CHEAP_FLOPS_PER_PARAMETER * n:
        return None
    affordable = n**2 <= _DENSE_ENTRIES_PER_FLOP * (_ASSUMED_FLOPS if flops is None else flops)
    fits = n**2 * x[0].dtype.itemsize <= _AUTOMATIC_DENSE_BYTES
    on_one_device = all(jax.typeof(leaf).sharding.mesh.size <= 1 for leaf in x)
    if affordable and fits and on_one_device:
        return Dense()
    if flops is not None and flops < _CHEAP_FLOPS_PER_PARAMETER * n + _LIMITED_MEMORY_FIXED_FLOPS:
        return None
    return LimitedMemory()


def learn(learned: Learned, state: Any, lesson: Lesson, eps: float) -> Any:
    """Move on to the new gradient, and take in the pairs whose w'y is clearly positive."""
    from_cg, step, count, g, guess = lesson
    guess = jnp.where(jnp.isfinite(guess) & (guess > 0), guess, 1)
    state = state._replace(scale=jnp.where(state.pairs == 0, guess, state.scale))

    def take(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        left, state = carry
        pair = vectors.select(left == 2, from_cg, step)
        curvature = vectors.dot(pair.w, pair.y)
        usable = curvature > eps * vectors.norm(pair.w) * vectors.norm(pair.y)
        usable &= jnp.isfinite(curvature)
        return left - 1, vectors.when(
            usable, lambda s: learned._learn(s, pair, curvature, g), state
        )

    return lax.while_loop(lambda carry: carry[0] > 0, take, (count, learned._follow(state, g)))[1]
