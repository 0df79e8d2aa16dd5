"""J'J + λD for a sum of squares, after Levenberg, Marquardt and Moré (1978)."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc import _checks
from jaxnc._linalg import backend, damped, vectors
from jaxnc._linalg.damped import Inverse
from jaxnc._linalg.space import Space
from jaxnc._linalg.vectors import Vector
from jaxnc._precondition import geodesic
from jaxnc._precondition.hessian import Hessian
from jaxnc._precondition.pairs import Update
from jaxnc._precondition.protocol import (
    FEW,
    LARGEST_BYTES,
    VALUES_PER_GRADIENT,
    Metric,
    Preconditioner,
    Subproblem,
    check_size,
)
from jaxnc._tracing.jacobian import Residuals, residuals_of
from jaxnc._tracing.objective import Objective

_PATIENCE = 16  # a fit with small residuals is usually over by then
# λ starts at this share of n, which bounds the scaled J'J.
_FIRST_DAMPING = 0.01
_FALL, _RISE, _GREATEST_RISE = 5, 2, 10
_FALL_WHILE_STRAIGHT = 25
_FAIR_SHARE, _GOOD_SHARE = 0.25, 0.75  # of the predicted decrease
_LOOKS = (2, 16)  # the least and the greatest limit on a step's corrections
# A large product of matrices does this many operations in the time that a loss takes for one.
_MATRIX_SPEED = 4


class _Damping(NamedTuple):
    weight: Array  # λ
    columns: Array  # the greatest square that each column of J has had
    sizes: Array  # the greatest |x| of each entry; 0 if it began at 0, and −1 before the first step
    curved: Array  # a step has fallen short of its model, so steps are corrected from now on
    share: Array  # of the model's step, that the latest corrected step stands for
    expected: Array  # the decrease that the model predicts for that


@dataclasses.dataclass(frozen=True)
class GaussNewton(Preconditioner):
    """J'J + λD, where J is the Jacobian of a sum of squares' residuals.

    λ adapts to how well each step bears the model out. The diagonal D makes the steps the same in
    any units of the parameters. The smaller of J'J and JJ' is factorised at each step. Under
    a robust loss, the rows of J are weighted as in iteratively reweighted least squares.

    Attributes:
        max_bytes: A larger J or J'J is refused with an error. A run holds several copies.
    """

    max_bytes: int = LARGEST_BYTES

    _name = "gauss-newton"
    _sizes_its_steps = True

    def __post_init__(self) -> None:
        _checks.integer("max_bytes", self.max_bytes, 1)

    def _check(self, objective: Objective) -> None:
        name, residuals = "preconditioner=GaussNewton()", residuals_of(objective)
        if residuals is None:
            raise ValueError(
                f"{name} needs a sum of squares. Call jaxnc.least_squares(residual, x0), or pass "
                "fun=jaxnc.sum_of_squares(residual), with any weights inside the residual."
            )
        check_size(
            name,
            f"{residuals.m:,} residuals and {residuals.n:,} parameters",
            bytes_held(residuals),
            self.max_bytes,
            'Use "auto", which needs no matrix, map over rows with jaxnc.data.by_row, or raise '
            "max_bytes.",
        )
        if residuals.x_is_sharded:
            raise ValueError(
                f"{name} needs all the parameters on each device, but x0 is sharded. Shard only "
                'the rows of the data, or use "auto".'
            )
        if not residuals.has_jacobian:
            raise ValueError(
                f"{name} cannot differentiate this residual, as when a custom derivative rule "
                'closes over a traced value. Make that an argument of the rule, or use "auto".'
            )

    def _blank(self, x: Vector, space: Space) -> _Damping:
        zeros, zero = jnp.zeros(space.size, x[0].dtype), jnp.zeros((), x[0].dtype)
        weight = zero + _FIRST_DAMPING * space.size
        return _Damping(weight, zeros, zeros - 1, jnp.bool_(False), zero + 1, zero)

    def _patience(self, n: int) -> int:
        return _PATIENCE

    def _factorisation(self, n: int) -> Hessian | None:
        return Hessian() if n <= FEW else None

    def _at(self, state: _Damping, problem: Subproblem) -> Metric:
        residuals = residuals_of(problem.objective)
        assert residuals is not None
        grad, half_cost = vectors.ravel(problem.grad), _half_cost(residuals, problem.objective)
        wanted = problem.alone | (self._factorisation(residuals.n) is None)
        affordable = wanted & (problem.cost_left >= half_cost + 2)  # the search needs a gradient

        def build(_: Any) -> tuple[_Damping, Inverse, Array, Array, Array]:
            new, inverse = _factorised(state, residuals, problem)
            v = -inverse.times(grad)
            # The corrections may take as long as J and its factors did.
            cost = step_cost(residuals.flops, residuals, problem.objective)
            limit = min(max(round(2 * cost), _LOOKS[0]), _LOOKS[1])
            looks = jnp.minimum(limit, (problem.cost_left - half_cost) // 2 - 1)
            looks = jnp.where(affordable & problem.alone & state.curved, looks, 0)
            bent = geodesic.corrected(_valley(residuals, problem, inverse), v, looks)
            expected = geodesic.predicted_reduction(grad, v, inverse.damping, bent.share)
            new = new._replace(share=bent.share, expected=expected)
            bend = jnp.sum(grad * (bent.step - bent.share * v))
            return new, inverse, bent.step, bend, half_cost + 2 * bent.looks

        identity = damped.blank(residuals.n, _rows_if_wide(residuals), grad.dtype)
        steepest = problem.radius * vectors.ravel(problem.downhill)
        unbuilt = state, identity, steepest, jnp.zeros_like(problem.grad_norm), jnp.int32(0)
        state, inverse, step, bend, spent = backend.when(affordable, build, unbuilt)

        def apply(v: Vector) -> Vector:
            return vectors.unravel(inverse.times(vectors.ravel(v)), v)

        own = vectors.unravel(step, problem.x)
        return Metric(state, apply, apply(problem.downhill), spent, own, bend)

    def _learn(self, state: _Damping, update: Update) -> _Damping:
        taken = jnp.where(update.moves, update.alpha, 0) * state.share
        fair, good, perfect = (
            update.reduction >= share * state.expected
            for share in (_FAIR_SHARE, _GOOD_SHARE, geodesic.GOOD_SHARE)
        )
        curved = state.curved | (taken < 1) | ~perfect
        fall = jnp.where(curved, _FALL, _FALL_WHILE_STRAIGHT) * taken
        factor = jnp.where(good, 1 / fall, jnp.where(fair, 1, _RISE))
        factor = jnp.where(taken < 1, _RISE / jnp.maximum(taken, _RISE / _GREATEST_RISE), factor)
        weight = jnp.clip(state.weight * factor, update.eps**2, update.eps**-2)
        new = state._replace(weight=weight, curved=curved)
        return vectors.select(update.alone | update.spoilt, new, state)


def step_cost(jacobian_flops: float, residuals: Residuals, objective: Objective) -> float:
    """The time that J and its factors take, in gradients."""
    small, large = sorted((residuals.m, residuals.n))
    algebra = (2 * large + small / 3) * small**2 / _MATRIX_SPEED
    return (jacobian_flops + algebra) / (VALUES_PER_GRADIENT * max(objective.fun.flops, 1))


def bytes_held(residuals: Residuals) -> int:
    """The size of the largest array."""
    m, n = residuals.m, residuals.n
    entries = m * n if _rows_if_wide(residuals) else max(n * n, residuals.entries_held)
    return entries * residuals.dtype.itemsize


def _half_cost(residuals: Residuals, objective: Objective) -> int:
    """Of J. Like that of other preconditioners, the algebra is not counted."""
    values = residuals.flops / max(objective.fun.flops, 1)
    return min(max(math.ceil(2 * values / VALUES_PER_GRADIENT), 2), 2**24)


def _rows_if_wide(residuals: Residuals) -> int | None:
    return residuals.m if residuals.n > max(residuals.m, FEW) else None


def _factorised(
    state: _Damping, residuals: Residuals, problem: Subproblem
) -> tuple[_Damping, Inverse]:
    x, wide = vectors.ravel(problem.x), _rows_if_wide(residuals) is not None
    matrix = (residuals.matrix if wide else residuals.gram)(problem.inputs.fun, problem.x)
    squares = jnp.sum(matrix * matrix, axis=0) if wide else damped.diagonal(matrix)
    # A column that is not finite is left out, and so is damped as it was before.
    used = jnp.isfinite(squares) & (True if problem.free is None else vectors.ravel(problem.free))
    matrix = jnp.where(used & (True if wide else used[:, None]), matrix, 0)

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
    inverse = (damped.from_wide if wide else damped.from_gram)(matrix, damping)
    return state._replace(columns=columns, sizes=sizes), inverse


def _valley(residuals: Residuals, problem: Subproblem, inverse: Inverse) -> geodesic.Valley:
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
