"""Standard errors from Cholesky's factor of a sparse matrix A, which is H or J'J.

The diagonal of inverse(A) is the gradient of log det A with respect to that of A. So reverse mode
through the factorisation gives it at the cost of a few, as Takahashi's recurrence does.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnc._api.hessian_tools import sandwich, shared
from jaxnc._linalg import banded, blocks, vectors
from jaxnc._linalg.lanczos import ROUNDING_MULTIPLE
from jaxnc._linalg.ordering import Structure
from jaxnc._linalg.vectors import Vector
from jaxnc._precondition import sparse_factors
from jaxnc._precondition.sparse_factors import fixed_normal, reordered, restored
from jaxnc._tracing.derivatives import Box
from jaxnc._tracing.jacobian import Residuals
from jaxnc._tracing.objective import Inputs, Objective

# A singular matrix is shifted twice, by amounts in this ratio. A variance that then changes by more
# than this share owes its size to the shift, and is unbounded.
_SHIFT_RATIO, _SETTLED = 4, 0.01
_GRADIENTS_AT_ONCE = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SparseFit:
    """The arrays are in the order of the structure."""

    structure: Structure = dataclasses.field(metadata={"static": True})
    matrix: banded.Matrix  # DAD, with a row of the identity for each entry that is held
    units: Array  # D, with a zero for each of those
    shift: Array  # 0 if A is clearly definite, and NaN if there are no errors to give
    variance: Array
    middle: banded.Matrix | None = None  # DBD, where the covariance is inverse(A) B inverse(A)

    @property
    def definite(self) -> Array:
        return self.shift == 0

    def factor(self, shift: Array, matrix: banded.Matrix | None = None) -> banded.Factor:
        shifted = (matrix or self.matrix).plus_diagonal(shift + jnp.zeros_like(self.units))
        return banded.factorise(shifted, self.structure.bandwidth, self.structure.panel)

    def inverse_diagonal(self, shift: Array, matrix: banded.Matrix | None = None) -> Array:
        shifts = jnp.full_like(self.units, shift)
        return jax.grad(lambda d: self.factor(d, matrix).log_determinant())(shifts)

    def at_both_shifts(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The function of the shift, and whether a larger shift leaves it as it is."""

        def next_shift(k: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            found = function(self.shift * jnp.where(k == 0, 1, _SHIFT_RATIO))
            return jnp.where(k == 0, found, last[0]), found

        blank = jnp.zeros_like(jax.eval_shape(function, self.shift))
        first, second = lax.fori_loop(0, 1 + (self.shift > 0), next_shift, (blank, blank))
        return first, first - second <= _SETTLED * first

    def deviations(self, squares: Array, settled: Array, moves: Array) -> Array:
        errors = jnp.where(settled, jnp.sqrt(self.variance * squares), jnp.inf)
        return jnp.where(moves, jnp.where(jnp.isnan(self.shift), jnp.nan, errors), 0)

    def errors(self, diagonal: Array, settled: Array) -> Array:
        """Those of x, from the diagonal of the scaled covariance."""
        scaled = self.deviations(diagonal, settled, self.units != 0)
        return restored(self.structure, self.units * scaled)


def of_likelihood(
    structure: Structure,
    objective: Objective,
    inputs: Inputs,
    x: Vector,
    box: Box | None,
    held: Array,
    valid: Array,
) -> tuple[SparseFit, Array]:
    def hessian(point: Vector) -> Callable[[Vector], Vector]:
        product = objective.hessian(inputs, point, box)
        return lambda v: vectors.where(free, product(vectors.where(free, v)))

    free, normal = vectors.unravel(~held, x), fixed_normal(x)
    found = sparse_factors.factorised(structure, objective, hessian(x), normal, free)
    units = found.scaling
    gradient = jnp.where(held, 0, units * vectors.ravel(objective.value_and_grad(inputs, x)[2]))

    # Beside a curved valley of minima, H has a small eigenvalue, which a Newton step removes. So
    # the change of the least curvature in that step is its error.
    step = found.newton_step(gradient)
    there = vectors.add(x, vectors.unravel(units * step, x))
    there = there if box is None else list(map(jnp.clip, there, *box))
    start = jnp.where(held, 0, vectors.ravel(normal))
    soft = lax.fori_loop(0, 3, lambda _, v: blocks.unit(found.newton_step(v)), start)
    ordered, unscaled = reordered(structure, soft), vectors.unravel(units * soft, x)
    curvature = jnp.sum(ordered * found.matrix.times(ordered))
    change = jnp.abs(vectors.dot(unscaled, hessian(there)(unscaled)) - curvature)
    near = jnp.abs(jnp.sum(gradient * step)) < shared.NEAR**2
    doubtful = near & (jnp.abs(curvature) < objective.eps**0.25) & jnp.isfinite(change)
    error = jnp.maximum(found.floor, jnp.where(doubtful, 2 * change, 0))

    valid &= found.finite & found.complete & jnp.isfinite(gradient).all()
    fit = _fit(structure, found.matrix, found.units, error, objective.eps, valid)
    return fit, fit.errors(*fit.at_both_shifts(fit.inverse_diagonal))


def of_squares(
    structure: Structure,
    residuals: Residuals,
    eps: float,
    absolute_sigma: bool,
    inputs: Inputs,
    x: Vector,
    box: Box | None,
    held: Array,
    valid: Array,
) -> tuple[SparseFit, Array]:
    """The estimators are those of `covariance.py` and `sandwich.py`."""
    parts, forward, backward = residuals.linearised(inputs.fun, x)
    misfit, loss = vectors.ravel(parts).astype(x[0].dtype), residuals.robust_loss(inputs.fun, x)

    def image(v: Array) -> Array:
        return vectors.ravel(forward(vectors.unravel(jnp.where(held, 0, v), x)))

    def product(weights: Array, v: Array) -> Array:
        pulled = vectors.unravel(weights * image(v), parts)
        pulled = [u.astype(part.dtype) for u, part in zip(pulled, parts, strict=True)]
        return jnp.where(held, 0, vectors.ravel(backward(pulled)))

    def gram(weights: Array) -> banded.Matrix:
        colours, each = lax.optimization_barrier(structure.colours), jnp.arange(structure.products)
        products = lax.map(lambda c: product(weights, (colours == c).astype(misfit.dtype)), each)
        return sparse_factors.assembled(structure, products)

    random = vectors.ravel(fixed_normal(x))
    is_data = (misfit != 0) | (image(random) != 0)  # a row of zero weight is not
    scores, weights = misfit, jnp.ones_like(misfit)
    if loss is not None:
        scores = sandwich.scores(*loss, misfit)
        weights = sandwich.curvatures(*loss, misfit, is_data, jnp.sum(~held), eps)
    whole, moves = gram(weights), reordered(structure, ~held)
    units = jnp.where(moves, lax.rsqrt(blocks.or_one(jnp.abs(whole.diagonal()))), 0)
    matrix = whole.scaled(units).plus_diagonal((~moves).astype(units.dtype))

    # One more product checks the pattern.
    checked = reordered(structure, product(weights, restored(structure, units) * random))
    missed = units * checked - matrix.times(jnp.where(moves, reordered(structure, random), 0))
    valid &= jnp.isfinite(misfit).all() & (jnp.max(jnp.abs(missed)) <= eps**0.5)
    fit = _fit(structure, matrix, units, ROUNDING_MULTIPLE * eps, eps, valid)
    diagonal, settled = fit.at_both_shifts(fit.inverse_diagonal)
    if absolute_sigma and loss is None:
        return fit, fit.errors(diagonal, settled)

    nullity = jnp.round(fit.shift * jnp.sum(diagonal))  # each null direction adds 1 / shift
    freedom = (jnp.sum(is_data) - jnp.sum(~held)).astype(misfit.dtype) + nullity
    pooled = jnp.sum(scores**2) / jnp.maximum(freedom, 1)
    variance = jnp.where(freedom > 0, pooled if loss is None else 1, jnp.inf)
    fit = dataclasses.replace(fit, variance=variance)
    if loss is None:
        return fit, fit.errors(diagonal, settled)

    def plus(values: Array, border: Array) -> banded.Matrix:
        return banded.Matrix(matrix.values + values, matrix.columns, matrix.border + border)

    def log_determinant(more: Array) -> Array:
        values, _, border = gram(more).scaled(units)
        return fit.factor(fit.shift, plus(values, border)).log_determinant()

    # A row's j'inverse(A)j is the slope of log det A with respect to that row's weight.
    leverage = jnp.clip(weights * jax.grad(log_determinant)(jnp.zeros_like(weights)), 0, 1)
    middle = gram(scores**2 + leverage * pooled).scaled(units)
    # The sandwich is the slope of inverse(A − tB). A shift as small as ours would lose its digits.
    change = middle.values, middle.border
    zeros = tuple(map(jnp.zeros_like, change))
    slopes = jax.jvp(lambda *more: fit.inverse_diagonal(fit.shift, plus(*more)), zeros, change)[1]
    fit = dataclasses.replace(fit, middle=middle)
    return fit, fit.errors(jnp.where(fit.definite, -slopes, jnp.nan), settled)


def along(fit: SparseFit, value: Array, pull_back: Callable[[Array], tuple[Array]]) -> Array:
    """The error of each entry of a function's value, by solves with its gradient."""

    def variances(shift: Array) -> Array:
        factor = fit.factor(shift)

        def of_entry(index: Array) -> Array:
            (gradient,) = pull_back((jnp.arange(len(value)) == index).astype(value.dtype))
            g = jnp.where(fit.units != 0, fit.units * reordered(fit.structure, gradient), 0)
            y = factor.solve(g)
            plain = jnp.sum(g * y)
            own = plain if fit.middle is None else jnp.sum(y * fit.middle.times(y))
            return jnp.stack([plain, own, jnp.max(jnp.abs(g))])

        return lax.map(of_entry, jnp.arange(len(value)), batch_size=_GRADIENTS_AT_ONCE).T

    (_, squares, sizes), (settled, _, _) = fit.at_both_shifts(variances)
    return jnp.where(jnp.isnan(sizes), jnp.nan, fit.deviations(squares, settled, sizes != 0))


def _fit(
    structure: Structure,
    matrix: banded.Matrix,
    units: Array,
    error: Array | float,
    eps: float,
    valid: Array,
) -> SparseFit:
    """An eigenvalue of the scaled matrix counts as zero if it is no larger than the `error`."""
    one = jnp.ones((), units.dtype)
    fit = SparseFit(structure, matrix, units, one, one)
    # The inverse's rounding error is eps / shift, so the shift is well above eps.
    shift = jnp.maximum(eps**0.75, _SHIFT_RATIO * error * one)
    trials = jnp.stack([-error * one, shift])
    definite, semidefinite = lax.map(lambda trial: fit.factor(trial).definite, trials)
    shift = jnp.where(valid & semidefinite, jnp.where(definite, 0, shift), jnp.nan)
    return dataclasses.replace(fit, shift=shift)
