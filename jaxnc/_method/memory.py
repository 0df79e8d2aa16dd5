"""What one step tells the next: σ, how far to trust s, and how much CG to do."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.passes import Outcome
from jaxnc._method.directions import Path
from jaxnc._method.records import Direction
from jaxnc._method.search import Found

CG_CAP = 10_000
_LEAST_BUDGET = 4
_BUDGET_GROWTH = 4
_GOOD_SHARE = 0.7
_TOLERANCE_PER_SURPRISE = 3
_RADIUS_GROWTH = 4
_WAIT_PER_ITERATION = 16
_RATE_STEPS = 8
_FALL_PER_GAIN = 1.8  # the tangent to a parabola falls twice as far as the parabola


class Memory(NamedTuple):
    sigma: Array  # the latest step length along a d
    radius: Array  # the tuned search's first trial along s is no longer than this
    budget: Array  # CG's iterations in a step that uses CG
    surprise: Array  # how far the latest |g| was from CG's residual, relative to the |g| before
    wait: Array  # steps along s = −Mg, with no CG, before CG is tried again
    rate: Array  # the recent decrease in f per gradient in such steps
    gain: Array  # the decrease in the latest step if it was such a step, or else inf


def first_memory(dtype: Any, wait: int) -> Memory:
    one = jnp.ones((), dtype)
    budget = jnp.int32(_LEAST_BUDGET + wait // _WAIT_PER_ITERATION)
    return Memory(one, one, budget, one, jnp.int32(wait), rate=one - 1, gain=one * jnp.inf)


def earned_tolerance(memory: Memory) -> Array:
    """A model that has held has earned an accurate solve: restarts waste CG's work.

    The second term is the first choice of Eisenstat and Walker (1996), loosened.
    """
    by_budget = _LEAST_BUDGET / memory.budget.astype(memory.sigma.dtype)
    return jnp.minimum(by_budget, _TOLERANCE_PER_SURPRISE * memory.surprise)


def at_new_point(memory: Memory, size: Array) -> Memory:
    """The memory for a start or a new loss, at an x of this size."""
    # The first trial stays close: far away, a loss may raise an error.
    radius, one = jnp.maximum(1, size / 10), jnp.ones_like(size)
    return memory._replace(radius=radius, surprise=one, gain=one * jnp.inf)


def likely_step(memory: Memory, slope: Array) -> Array:
    """The α along −Mg that would gain about as much as the last such step.

    The rule is (3.60) of Nocedal and Wright. A self-scaled M errs on the large side.
    """
    alpha = _FALL_PER_GAIN * memory.gain / -slope
    return jnp.where(alpha > 0, alpha, 1)


def remember(
    memory: Memory, path: Path, found: Found, length: Array, krylov: Outcome, fall: Array
) -> Memory:
    """The memory after an accepted step of this length, which multiplied |g| by `fall`."""
    iterations, held = krylov.iterations, _model_held(path, found)
    comparable = held & (found.alpha == 1) & (iterations > 0) & ~krylov.indefinite & krylov.finite
    along_d = path.kind == Direction.NEGATIVE_CURVATURE
    grown = jnp.minimum(_BUDGET_GROWTH * memory.budget, CG_CAP)
    grown = jnp.where(iterations >= memory.budget, grown, memory.budget)
    shrunk = jnp.maximum(memory.budget // 2, _LEAST_BUDGET)
    budget = jnp.where(held, grown, shrunk)
    return memory._replace(
        sigma=jnp.where(along_d, found.alpha, memory.sigma),
        radius=jnp.maximum(memory.radius, _RADIUS_GROWTH * length),
        budget=jnp.where(iterations > 0, budget, memory.budget),
        surprise=jnp.where(comparable, jnp.abs(fall - krylov.residual), 1),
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
        gain=-found.change,
    )
    keeps = _model_held(path, found) & (rate >= memory.rate / 2)
    with_cg = memory._replace(
        wait=jnp.where(keeps, 0, _WAIT_PER_ITERATION * memory.budget),
        rate=memory.rate / 2,
        gain=jnp.full_like(memory.gain, jnp.inf),
    )
    return vectors.select(iterations > 0, with_cg, alone)


def _model_held(path: Path, found: Found) -> Array:
    """Whether all of s was accepted, and f fell by most of what the model promised."""
    promised = path.ray.slope + path.ray.curvature / 2
    whole = (path.kind == Direction.NEWTON) & ~found.backtracked
    return whole & (found.change < _GOOD_SHARE * promised)
