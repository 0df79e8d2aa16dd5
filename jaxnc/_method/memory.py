"""What one step tells the next: σ, how far to trust s, and how much CG to do."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc import _tree
from jaxnc._method.directions import Path
from jaxnc._method.search import Found
from jaxnc._records import Direction

CG_CAP = 10_000
_LEAST_BUDGET = 4
_BUDGET_GROWTH = 4
_GOOD_SHARE = 0.7
_RADIUS_GROWTH = 4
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


def budget_tolerance(memory: Memory) -> Array:
    """A model that has earned a long CG run has earned an accurate one: restarts waste its work."""
    return _LEAST_BUDGET / memory.budget.astype(memory.sigma.dtype)


def first_radius(size: Array) -> Array:
    """The first trial from an x of this size stays close: far away, a loss may raise an error."""
    return jnp.maximum(1, size / 10)


def remember(memory: Memory, path: Path, found: Found, length: Array, iterations: Array) -> Memory:
    """The memory after an accepted step of this length, which took these CG iterations."""
    along_d = path.kind == Direction.NEGATIVE_CURVATURE
    grown = jnp.minimum(_BUDGET_GROWTH * memory.budget, CG_CAP)
    grown = jnp.where(iterations >= memory.budget, grown, memory.budget)
    shrunk = jnp.maximum(memory.budget // 2, _LEAST_BUDGET)
    budget = jnp.where(_model_held(path, found), grown, shrunk)
    return memory._replace(
        sigma=jnp.where(along_d, found.alpha, memory.sigma),
        radius=jnp.maximum(memory.radius, _RADIUS_GROWTH * length),
        budget=jnp.where(iterations > 0, budget, memory.budget),
    )


def share_with_cg(memory: Memory, path: Path, found: Found, iterations: Array) -> Memory:
    """With a learned M: whether the next step uses CG, or s = −Mg alone.

    CG is tried when its wait is over, or when a step meets negative curvature. It keeps the run for
    as long as its model holds and it gains at least half as fast as M did alone.
    """
    rate = -found.change / (found.trials + 2 * iterations).astype(found.change.dtype)
    alone = memory._replace(
        wait=jnp.where(found.slope <= path.ray.slope, 0, jnp.maximum(memory.wait - 1, 0)),
        rate=memory.rate + (rate - memory.rate) / _RATE_STEPS,
    )
    keeps = _model_held(path, found) & (rate >= memory.rate / 2)
    with_cg = memory._replace(
        wait=jnp.where(keeps, 0, _WAIT_PER_ITERATION * memory.budget),
        rate=memory.rate / 2,
    )
    return _tree.select(iterations > 0, with_cg, alone)


def _model_held(path: Path, found: Found) -> Array:
    """Whether all of s was accepted, and f fell by most of what the model promised."""
    promised = path.ray.slope + path.ray.curvature / 2
    whole = (path.kind == Direction.NEWTON) & ~found.backtracked
    return whole & (found.change < _GOOD_SHARE * promised)
