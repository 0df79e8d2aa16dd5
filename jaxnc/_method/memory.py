"""What one step tells the next: σ, how far to trust s, and how much CG to do."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._method.directions import Path
from jaxnc._method.search import Found, K
from jaxnc._records import Direction

CG_CAP = 10_000
_LEAST_BUDGET = 4
_WAIT_PER_ITERATION = 16
_RATE_STEPS = 8


class Memory(NamedTuple):
    sigma: Array  # the latest step length along a d
    radius: Array  # the tuned search's first trial along s is no longer than this
    budget: Array  # CG's iterations in a step that uses CG
    wait: Array  # steps along s = −Mg, with no CG, before CG is tried again
    rate: Array  # the recent decrease in f per gradient in such steps


def first_memory(dtype: Any, wait: int) -> Memory:
    one = jnp.ones((), dtype)
    budget = jnp.int32(_LEAST_BUDGET + wait // _WAIT_PER_ITERATION)
    return Memory(sigma=one, radius=one, budget=budget, wait=jnp.int32(wait), rate=one - 1)


def remember(memory: Memory, path: Path, found: Found, length: Array, iterations: Array) -> Memory:
    """The memory after an accepted step of this length, which took these CG iterations."""
    along_d = path.kind == Direction.NEGATIVE_CURVATURE
    ratio = _model_ratio(path, found)
    factor = jnp.where(jnp.abs(ratio - 1) < K("RHO2", 0), K("GROW2", 4), K("GROW", 2))
    grown = jnp.minimum((factor * memory.budget).astype(jnp.int32), CG_CAP)
    grown = jnp.where(iterations >= memory.budget, grown, memory.budget)
    shrunk = jnp.maximum((memory.budget * jnp.where(along_d, K("SHRD", 0.5), K("SHR", 0.5))).astype(jnp.int32), jnp.int32(K("BMIN", 4)))
    budget = jnp.where((ratio > K("RHO", 0.7)) & (ratio < K("RHOU", 99)), grown, shrunk)
    radius = jnp.where(found.backtracked & (K("RSH", 0) > 0), K("RSH", 0) * length, jnp.maximum(memory.radius, K("RAD", 4) * length))
    return memory._replace(
        sigma=jnp.where(along_d, found.alpha, memory.sigma),
        radius=radius,
        budget=jnp.where(iterations > 0, budget, memory.budget),
    )


def share_with_cg(memory: Memory, found: Found, path: Path, iterations: Array) -> Memory:
    """With a learned M: whether the next step uses CG, or s = −Mg alone.

    CG is tried when its wait is over, or when a step meets negative curvature. It keeps the run for
    as long as its model holds and it gains at least half as fast as M did alone.
    """
    rate = -found.change / (found.trials + 2 * iterations).astype(found.change.dtype)
    alone = memory._replace(
        wait=jnp.where(found.slope <= path.ray.slope, 0, jnp.maximum(memory.wait - 1, 0)),
        rate=memory.rate + (rate - memory.rate) / _RATE_STEPS,
    )
    keeps = (_model_ratio(path, found) > K("RHO", 0.7)) & (rate >= memory.rate / 2)
    with_cg = memory._replace(
        wait=jnp.where(keeps, 0, _WAIT_PER_ITERATION * memory.budget),
        rate=memory.rate / 2,
    )
    from jaxnc import _tree
    return _tree.select(iterations > 0, with_cg, alone)


def _model_ratio(path: Path, found: Found) -> Array:
    """The change in f over the model's for the whole of s; 0 unless all of s was accepted."""
    whole = (path.kind == Direction.NEWTON) & ~found.backtracked
    return jnp.where(whole, found.change / (path.ray.slope + path.ray.curvature / 2), 0)
