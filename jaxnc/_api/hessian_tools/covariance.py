"""The covariance of fitted parameters, and their standard errors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc import _checks
from jaxnc._api.hessian_tools import flat, shared
from jaxnc._linalg import inverse, vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._tracing.jacobian import Residuals, residuals_of
from jaxnc._tracing.objective import Inputs, Objective
from jaxnc._tracing.parameters import Layout, PyTree, refuse_derivatives
from jaxnc._tracing.squares import SumOfSquares

_MATRICES_STORED = 6
_JACOBIANS_STORED = 3
_NEAR = 0.1  # standard errors: a point that is this close to a minimum stands for it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Covariance:
    """What `covariance` returns. It is a pytree.

    Attributes:
        matrix: The covariance, in the order of `ravel_pytree(x)`. Fixed leaves have no rows, and a
            complex leaf has its real parts and then its imaginary parts.
        standard_errors: The square roots of its diagonal, like `x`. An entry that the data do not
            determine has inf. All are NaN if H has a negative eigenvalue, or if `x`, H or the
            gradient is not finite.
        positive_definite: Whether H determines every entry, and has no negative eigenvalue.
    """

    matrix: Array
    standard_errors: Any
    positive_definite: Array


def covariance(
    fun: Callable[..., Array],
    x: PyTree,
    args: tuple[Any, ...] = (),
    *,
    absolute_sigma: bool = False,
    hvp: str | Callable[..., PyTree] = "auto",
    batch_size: int = shared.BATCH_SIZE,
    max_bytes: int = shared.MAX_BYTES,
) -> Covariance:
    """The covariance of the parameters `x` that minimise `fun`.

    It is the inverse of the Hessian H. For a `sum_of_squares` with the Jacobian J, it is the
    inverse of J'J, times the variance of the residuals, as from SciPy's `curve_fit`.

    Args:
        fun: A negative log-likelihood `fun(x, *args)`, summed over the data, or a `sum_of_squares`.
        x: The minimiser, as any pytree that `minimize` takes.
        args: A tuple, as for `minimize`.
        absolute_sigma: Each residual is already divided by its standard deviation, so their
            variance is 1 and is not estimated. It matters only for a `sum_of_squares`.
        hvp: As for `minimize`. A `sum_of_squares` needs none.
        batch_size: The most Hessian-vector products to make at once.
        max_bytes: A request that would store more than about this much is refused.

    Returns:
        `.matrix`, `.standard_errors` and `.positive_definite`. They have no derivatives.

    Example:
        The standard error of a mean is the data's standard deviation over √n.

        >>> y = jnp.array([1.0, 2.0, 3.0, 6.0])
        >>> fun = jaxnc.sum_of_squares(lambda mean, y: y - mean)
        >>> found = covariance(fun, y.mean(), args=(y,))
        >>> print(f"{found.standard_errors:.4f} {y.std(ddof=1) / 2:.4f}")
        1.0801 1.0801
    """
    x = jax.tree.map(lambda leaf: flat.gathered(leaf) if isinstance(leaf, Array) else leaf, x)
    layout, point, frozen = Layout.split(x, "x")
    _checks.flag("absolute_sigma", absolute_sigma)
    n, batch_size = vectors.size(point), shared.static_count("batch_size", batch_size)
    stored, remedy = _MATRICES_STORED * n**2, "Compute single columns with jaxnc.inverse_hvp"
    shared.check_memory(f"The covariance of {n:,} variables", stored, layout, max_bytes, remedy)
    objective, inputs, *_ = shared.stage_hessian(fun, layout, point, frozen, args, hvp)
    if isinstance(fun, SumOfSquares):
        residuals = residuals_of(objective)
        if residuals is not None:
            what = f"The Jacobian of {residuals.m:,} residuals and {n:,} variables"
            stored += _JACOBIANS_STORED * residuals.m * n
            shared.check_memory(what, stored, layout, max_bytes, remedy)
        if residuals is None or not residuals.has_jacobian:
            raise TypeError(
                "JAX cannot give the Jacobian of these residuals. If a custom derivative rule "
                "closes over a traced value, pass that value to the rule as an argument."
            )
        solve = shared.compiled(_of_squares, residuals, objective.eps, bool(absolute_sigma))
    else:
        solve = shared.compiled(_of_likelihood, objective, batch_size)
    found = solve(*refuse_derivatives((inputs, point), shared.no_derivative("covariance")))
    return Covariance(
        shared.compiled(_in_users_order, layout)(found.matrix, point, frozen),
        layout.merge_tangent(found.standard_errors, frozen),
        found.positive_definite,
    )


def _of_squares(
    residuals: Residuals, eps: float, absolute_sigma: bool, inputs: Inputs, x: Vector
) -> Covariance:
    jacobian = residuals.matrix(inputs.fun, x)
    misfits = flat.ravel(residuals(inputs.fun, x)).astype(jacobian.dtype)
    factors = _if_finite(inverse.of_gram(flat.gathered(jacobian).T, eps), flat.ravel(x), misfits)
    if absolute_sigma:
        return _covariance(factors, 1.0, x)
    squares = jnp.sum(misfits**2)
    freedom = residuals.m - jnp.sum(~factors.null, dtype=jacobian.dtype)
    return _covariance(factors, jnp.where(freedom > 0, squares / freedom, jnp.inf), x)


def _of_likelihood(objective: Objective, batch_size: int, inputs: Inputs, x: Vector) -> Covariance:
    def hessian(point: Array) -> Array:
        return flat.dense_hessian(objective, inputs, vectors.unravel(point, x), batch_size)

    here = vectors.ravel(x)
    factors = inverse.of_symmetric(hessian(here), shared.noise(objective))
    # Along a curved valley of minima, H is singular only at the very bottom. Beside it, a small
    # eigenvalue appears, which a Newton step removes. So its change in that step is its error.
    gradient = flat.ravel(objective.value_and_grad(inputs, x)[2])
    step = inverse.solve(factors, gradient)
    change = jnp.abs(inverse.values_of(hessian(here - step), factors) - factors.values)
    near = jnp.abs(jnp.sum(gradient * step)) < _NEAR**2
    small = jnp.abs(factors.values) < objective.eps ** (1 / 4)
    doubtful = near & small & jnp.isfinite(change)
    errors = jnp.maximum(factors.errors, jnp.where(doubtful, 2 * change, 0))
    return _covariance(_if_finite(factors._replace(errors=errors), here, gradient), 1.0, x)


def _if_finite(factors: inverse.Factors, *arrays: Array) -> inverse.Factors:
    """A linear model has a finite H even where its parameters or its data are NaN."""
    finite = jnp.stack([jnp.isfinite(array).all() for array in arrays]).all()
    return factors._replace(values=jnp.where(finite, factors.values, jnp.nan))


def _covariance(factors: inverse.Factors, variance: Array | float, x: Vector) -> Covariance:
    matrix = inverse.invert(factors, variance)
    minimum = jnp.all(factors.values >= -factors.errors)
    errors = jnp.where(minimum, jnp.sqrt(jnp.diag(matrix)), jnp.nan)
    return Covariance(matrix, vectors.unravel(errors, x), jnp.all(factors.values > factors.errors))


def _in_users_order(layout: Layout, matrix: Array, x: Vector, frozen: list[Array]) -> Array:
    """The vector's order is the layout's own, so number its entries and see where they go."""
    numbers = vectors.unravel(jnp.arange(len(matrix), dtype=matrix.dtype), x)
    parts = []
    for leaf in jax.tree.leaves(layout.merge_tangent(numbers, frozen)):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    order = vectors.ravel(parts).astype(int)
    return matrix[order][:, order]
