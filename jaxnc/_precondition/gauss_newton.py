"""Damped Gauss-Newton steps for a sum of squares, from a dense Jacobian."""

import dataclasses
import functools
import math

import jax.numpy as jnp
from jax import Array

from jaxnc import _checks
from jaxnc._linalg import damped
from jaxnc._linalg.space import Space
from jaxnc._linalg.vectors import Vector
from jaxnc._precondition import marquardt
from jaxnc._precondition.hessian import Hessian
from jaxnc._precondition.marquardt import LOOKS, Damping, Gram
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

# λ starts at this share of n, which bounds the scaled J'J.
_FIRST_DAMPING = 0.01
# A large product of matrices does this many operations in the time that a loss takes for one.
_MATRIX_SPEED = 4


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

    def _blank(self, x: Vector, space: Space) -> Damping:
        return Damping.first(_FIRST_DAMPING * space.size, space.size, x[0].dtype)

    def _patience(self, n: int) -> int:
        return marquardt.PATIENCE

    def _factorisation(self, n: int) -> Hessian | None:
        return Hessian() if n <= FEW else None

    def _at(self, state: Damping, problem: Subproblem) -> Metric:
        residuals = residuals_of(problem.objective)
        assert residuals is not None
        # The corrections may take as long as J and its factors did.
        cost = step_cost(residuals.flops, residuals, problem.objective)
        model = marquardt.Model(
            residuals,
            functools.partial(_gram, residuals, problem),
            _half_cost(residuals, problem.objective),
            min(max(round(2 * cost), LOOKS[0]), LOOKS[1]),
            damped.blank(residuals.n, _rows_if_wide(residuals), problem.x[0].dtype),
        )
        wanted = problem.alone | (self._factorisation(residuals.n) is None)
        return marquardt.metric(state, problem, model, wanted)

    def _learn(self, state: Damping, update: Update) -> Damping:
        return marquardt.learned(state, update, update.eps**2)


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


def _gram(residuals: Residuals, problem: Subproblem) -> Gram:
    wide = _rows_if_wide(residuals) is not None
    matrix = (residuals.matrix if wide else residuals.gram)(problem.inputs.fun, problem.x)

    def inverse(used: Array, damping: Array) -> damped.Inverse:
        kept = jnp.where(used & (True if wide else used[:, None]), matrix, 0)
        return (damped.from_wide if wide else damped.from_gram)(kept, damping)

    return Gram(jnp.sum(matrix * matrix, axis=0) if wide else damped.diagonal(matrix), inverse)
