"""What one step tells the next: σ, how far to trust s, and how much CG to do."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._method.directions import Path
from jaxnc._method.search import K, Found
from jaxnc._records import Direction

CG_CAP = 10_000


class Memory(NamedTuple):
    sigma: Array  # the latest step length along a d
    radius: Array  # the tuned search's first trial along s is no longer than this
    budget: Array  # CG iterations for the next step; 0 takes s = −Mg


def first_memory(dtype: Any, learns: bool) -> Memory:
    one = jnp.ones((), dtype)
    return Memory(sigma=one, radius=one, budget=jnp.int32(0 if learns else K("B0", 4)))


def remember(memory: Memory, path: Path, found: Found, length: Array, learns: bool, iterations: Array) -> Memory:
    """The memory after an accepted step of this length."""
    along_d = path.kind == Direction.NEGATIVE_CURVATURE
    predicted = path.ray.slope + path.ray.curvature / 2
    good = (path.kind == Direction.NEWTON) & ~found.backtracked & (found.change / predicted > K("RHO", 0.7))
    grown = jnp.where(iterations >= memory.budget, jnp.minimum(2 * memory.budget, CG_CAP), memory.budget)
    budget = jnp.where(good, grown, jnp.maximum(memory.budget // 2, int(K("BMIN", 4))))
    if learns:
        budget = jnp.zeros_like(budget)
    return Memory(
        sigma=jnp.where(along_d, found.alpha, memory.sigma),
        radius=jnp.maximum(memory.radius, K("RAD", 4) * length),
        budget=budget,
    )
