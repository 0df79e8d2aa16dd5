"""What one step tells the next: σ, how far to trust s, and how much CG to do."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector

CG_CAP = 10_000  # T is stored, so its length must not grow with n
# The budget grows quickly while the model holds, and shrinks slowly, since a restart wastes work.
_LEAST_BUDGET, _BUDGET_GROWTH = 4, 4
_TOLERANCE_PER_SURPRISE = 3  # loosens the first choice of Eisenstat and Walker (1996)
_SHARE_OF_GTOL = 0.8  # CG need not take its residual any lower
_LEAST_TOLERANCE = 10  # in eps; rounding keeps the residual above this
_RADIUS_GROWTH = 4
_WAIT_PER_ITERATION = 16  # so that failed attempts at CG take about an eighth of the work
_RATE_STEPS = 8  # the rate is a mean over about this many
_FALL_PER_GAIN = 1.8  # the tangent to a parabola falls twice as far as the parabola


class Effort(NamedTuple):
    sigma: Array  # the latest step length along a d
    radius: Array  # the tuned search's first trial along s is no longer than this
    budget: Array  # CG's iterations in a step that uses CG
    surprise: Array  # how far the latest |g| was from CG's residual, relative to the |g| before
    wait: Array  # steps along s = −Mg, with no CG, before CG is tried again
    rate: Array  # the recent decrease in f per gradient in such steps
    gain: Array  # the decrease in the latest step if it was such a step, or else inf
    reach: Array  # w'y / y'y for the latest step: a safe multiple of −g, and at least 1 / |H|


class Allotment(NamedTuple):
    """What CG may do in an ordinary step. With a limit of 0, s is −Mg."""

    limit: Array
    tolerance: Array  # relative to |g|
    reach: Array  # `Effort.reach`


class Experience(NamedTuple):
    """What an accepted step showed."""

    along_d: Array
    alpha: Array
    length: Array
    gain: Array
    model_held: Array
    bent_down: Array  # the slope grew steeper along the step, so the curvature is negative
    iterations: Array
    cost: Array  # in gradients
    surprise: Array


def first_effort(dtype: Any, patience: int | None) -> Effort:
    one, wait = jnp.ones((), dtype), patience or 0
    budget = jnp.int32(_LEAST_BUDGET + wait // _WAIT_PER_ITERATION)
    return Effort(one, one, budget, one, jnp.int32(wait), one - 1, one * jnp.inf, one - 1)


def at_new_point(effort: Effort, size: Array) -> Effort:
    """The effort for a start or a new loss, at an x of this size."""
    # The first trial stays close: far away, a loss may raise an error.
    radius, one = jnp.where(size > 10, size / 10, 1), jnp.ones_like(size)
    return effort._replace(radius=radius, surprise=one, gain=one * jnp.inf)


def likely_step(effort: Effort, slope: Array) -> Array:
    """The α along −Mg that would gain about as much as the last such step.

    The rule is (3.60) of Nocedal and Wright. A self-scaled M errs on the large side.
    """
    alpha = _FALL_PER_GAIN * effort.gain / -slope
    return jnp.where(alpha > 0, jnp.minimum(alpha, 1), 1)


@dataclasses.dataclass(frozen=True)
class Forcing:
    """The paper's way: CG runs to the forcing rule's tolerance."""

    rule: Callable[[Array, Array], Array | float]

    def allot(self, effort: Effort, grad_norm: Array, nit: Array, gtol: Array | None) -> Allotment:
        return Allotment(
            jnp.int32(CG_CAP), jnp.asarray(self.rule(grad_norm, nit), grad_norm.dtype), effort.reach
        )


@dataclasses.dataclass(frozen=True)
class Budget(Forcing):
    """A model that has held has earned a long and accurate solve. A poor one gets a short one."""

    eps: float

    def allot(self, effort: Effort, grad_norm: Array, nit: Array, gtol: Array | None) -> Allotment:
        by_budget = _LEAST_BUDGET / effort.budget.astype(grad_norm.dtype)
        earned = jnp.minimum(by_budget, _TOLERANCE_PER_SURPRISE * effort.surprise)
        tolerance = jnp.minimum(super().allot(effort, grad_norm, nit, gtol).tolerance, earned)
        floor = 0 if gtol is None else _SHARE_OF_GTOL * gtol / grad_norm
        tolerance = jnp.maximum(jnp.maximum(tolerance, floor), _LEAST_TOLERANCE * self.eps)
        return Allotment(jnp.where(effort.wait > 0, 0, effort.budget), tolerance, effort.reach)


def updated(effort: Effort, step: Experience, shares_with_model: bool) -> Effort:
    grown = jnp.minimum(_BUDGET_GROWTH * effort.budget, CG_CAP)
    grown = jnp.where(step.iterations >= effort.budget, grown, effort.budget)
    budget = jnp.where(step.model_held, grown, jnp.maximum(effort.budget // 2, _LEAST_BUDGET))
    effort = effort._replace(
        sigma=jnp.where(step.along_d, step.alpha, effort.sigma),
        radius=jnp.maximum(effort.radius, _RADIUS_GROWTH * step.length),
        budget=jnp.where(step.iterations > 0, budget, effort.budget),
        surprise=step.surprise,
    )
    return _shared(effort, step) if shares_with_model else effort


def _shared(effort: Effort, step: Experience) -> Effort:
    """Where M is a model by itself: whether the next step uses CG, or s = −Mg alone.

    CG is tried when its wait is over, or when a step meets negative curvature. It keeps the run for
    as long as its model holds and it gains at least half as fast as M did alone.
    """
    rate = step.gain / step.cost.astype(step.gain.dtype)
    alone = effort._replace(
        wait=jnp.where(step.bent_down, 0, jnp.maximum(effort.wait - 1, 0)),
        rate=effort.rate + (rate - effort.rate) / _RATE_STEPS,
        gain=step.gain,
    )
    keeps = step.model_held & (rate >= effort.rate / 2)
    with_cg = effort._replace(
        wait=jnp.where(keeps, 0, _WAIT_PER_ITERATION * effort.budget),
        rate=effort.rate / 2,
        gain=jnp.full_like(effort.gain, jnp.inf),
    )
    return vectors.select(step.iterations > 0, with_cg, alone)


def in_box(effort: Effort, old: Effort, w: Vector, y: Vector, overshot: Array) -> Effort:
    """With bounds, CG has `overshot` if a new face leaves more of g than CG left on the old one."""
    budget = jnp.where(overshot, jnp.maximum(old.budget // 2, _LEAST_BUDGET), effort.budget)
    return with_reach(effort, w, y)._replace(budget=budget)


def with_reach(effort: Effort, w: Vector, y: Vector) -> Effort:
    reach = vectors.dot(w, y) / vectors.dot(y, y)
    return effort._replace(reach=jnp.where((reach > 0) & jnp.isfinite(reach), reach, effort.reach))
