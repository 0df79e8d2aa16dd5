"""Steps along −inverse(J'J + λD) g, after Levenberg, Marquardt and Moré (1978).

J is the Jacobian of a sum of squares. How J'J is stored and factorised is left to a `Model`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import backend, vectors
from jaxnc._linalg.damped import DampedInverse
from jaxnc._linalg.vectors import Vector
from jaxnc._precondition import geodesic
from jaxnc._precondition.pairs import Update
from jaxnc._precondition.protocol import Metric, Subproblem
from jaxnc._tracing.jacobian import Residuals

PATIENCE = 16  # a fit with small residuals is usually over by then
_FALL, _RISE, _GREATEST_RISE = 5, 2, 10
_FALL_WHILE_STRAIGHT = 25
_FAIR_SHARE, _GOOD_SHARE = 0.25, 0.75  # of the predicted decrease
LOOKS = (2, 16)  # the least and the greatest limit on a step's corrections


class Damping(NamedTuple):
    weight: Array  # λ
    columns: Array  # the greatest square that each column of J has had
    sizes: Array  # the greatest |x| of each entry; 0 if it began at 0, and −1 before the first step
    curved: Array  # a step has fallen short of its model, so steps are corrected from now on
    share: Array  # of the model's step, that the latest corrected step stands for
    expected: Array  # the decrease that the model predicts for that

    @staticmethod
    def first(weight: float, n: int, dtype: Any) -> "Damping":
        zeros, zero = jnp.zeros(n, dtype), jnp.zeros((), dtype)
        return Damping(zero + weight, zeros, zeros - 1, jnp.bool_(False), zero + 1, zero)


class Gram(NamedTuple):
    """J'J at one point."""

    squares: Array  # its diagonal
    # Given the columns of J to keep and a diagonal E, the inverse of J'J + E.
    inverse: Callable[[Array, Array], DampedInverse]


class Model(NamedTuple):
    residuals: Residuals
    gram: Callable[[], Gram]
    half_cost: int  # of that
    most_looks: int  # for the corrections of one step
    identity: DampedInverse | None  # in the form of `Gram.inverse`, if CG needs M


def metric(state: Damping, problem: Subproblem, model: Model, wanted: Array) -> Metric:
    """The damped step, if it is `wanted` and the cost allows it."""
    grad, half_cost = vectors.ravel(problem.grad), model.half_cost
    affordable = wanted & (problem.cost_left >= half_cost + 2)  # the search needs a gradient

    def build(_: Any) -> tuple[Damping, DampedInverse | None, Array, Array, Array]:
        new, inverse = _factorised(state, model.gram(), problem)
        v = -inverse.times(grad)
        looks = jnp.minimum(model.most_looks, (problem.cost_left - half_cost) // 2 - 1)
        looks = jnp.where(affordable & problem.alone & state.curved, looks, 0)
        bent = geodesic.corrected(_valley(model.residuals, problem, inverse), v, looks)
        expected = geodesic.predicted_reduction(grad, v, inverse.damping, bent.share)
        new = new._replace(share=bent.share, expected=expected)
        bend = jnp.sum(grad * (bent.step - bent.share * v))
        kept = None if model.identity is None else inverse
        return new, kept, bent.step, bend, half_cost + 2 * bent.looks

    steepest = problem.radius * vectors.ravel(problem.downhill)
    unbuilt = state, model.identity, steepest, jnp.zeros_like(problem.grad_norm), jnp.int32(0)
    state, inverse, step, bend, spent = backend.when(affordable, build, unbuilt)
    own = vectors.unravel(step, problem.x)
    if inverse is None:
        return Metric(state, None, problem.downhill, spent, own, bend)

    def apply(v: Vector) -> Vector:
        return vectors.unravel(inverse.times(vectors.ravel(v)), v)

    return Metric(state, apply, apply(problem.downhill), spent, own, bend)


def learned(state: Damping, update: Update, least_weight: float) -> Damping:
    """λ adapts to how well the step has borne the model out."""
    taken = jnp.where(update.moves, update.alpha, 0) * state.share
    fair, good, perfect = (
        update.reduction >= share * state.expected
        for share in (_FAIR_SHARE, _GOOD_SHARE, geodesic.GOOD_SHARE)
    )
    curved = state.curved | (taken < 1) | ~perfect
    fall = jnp.where(curved, _FALL, _FALL_WHILE_STRAIGHT) * taken
    factor = jnp.where(good, 1 / fall, jnp.where(fair, 1, _RISE))
    factor = jnp.where(taken < 1, _RISE / jnp.maximum(taken, _RISE / _GREATEST_RISE), factor)
    weight = jnp.clip(state.weight * factor, least_weight, update.eps**-2)
    new = state._replace(weight=weight, curved=curved)
    return vectors.select(update.alone | update.spoilt, new, state)


def _factorised(state: Damping, gram: Gram, problem: Subproblem) -> tuple[Damping, DampedInverse]:
    x, squares = vectors.ravel(problem.x), gram.squares
    # A column that is not finite is left out, and so is damped as it was before.
    used = jnp.isfinite(squares) & (True if problem.free is None else vectors.ravel(problem.free))

    limits = jnp.finfo(x.dtype)
    # Moré's running maximum, but a column that has shrunk for good must not freeze its entry.
    columns = jnp.clip(state.columns, squares, squares / limits.eps**0.5)
    columns = jnp.where(used & (squares > 0), columns, state.columns)
    sizes = jnp.where(state.sizes == 0, 0, jnp.maximum(state.sizes, jnp.abs(x)))
    # A short column alone would let its entry run off to where the residuals no longer depend on
    # it. So a change by its own size counts as at least an equal share of the residuals.
    by_size = vectors.ratio(jnp.sqrt(2 * problem.fun / len(x)).astype(x.dtype), sizes) ** 2
    damping = jnp.minimum(state.weight * jnp.maximum(columns, by_size), limits.max * limits.eps)
    damping = jnp.where(damping >= limits.tiny, damping, 1)
    return state._replace(columns=columns, sizes=sizes), gram.inverse(used, damping)


def _valley(residuals: Residuals, problem: Subproblem, inverse: DampedInverse) -> geodesic.Valley:
    pull_back = jax.vjp(lambda x: residuals(problem.inputs.fun, x), problem.x)[1]

    def moved(step: Array) -> Vector:
        return vectors.add(problem.x, vectors.unravel(step, problem.x))

    def look(step: Array) -> tuple[Array, Array]:
        value, slopes = residuals.loss(problem.inputs.fun, moved(step))
        (pulled,) = pull_back(slopes)
        return jnp.asarray(value, step.dtype), vectors.ravel(problem.masked(pulled))

    def allows(step: Array) -> Array:
        allowed = vectors.norm([step]) <= problem.max_distance
        if problem.box is not None:
            lower, x, upper = map(vectors.ravel, (problem.box[0], moved(step), problem.box[1]))
            allowed &= jnp.all((lower <= x) & (x <= upper))
        return allowed

    grad = vectors.ravel(problem.grad)
    return geodesic.Valley(problem.fun.astype(grad.dtype), grad, inverse, look, allows)
