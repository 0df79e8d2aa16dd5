"""The covariance of fitted parameters, and their standard errors."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc import _checks
from jaxnc._api import bounds as box_option
from jaxnc._api.bounds import Bounds
from jaxnc._api.hessian_tools import flat, sandwich, shared, sparse_errors
from jaxnc._api.hessian_tools.sparse_errors import SparseFit
from jaxnc._linalg import blocks, inverse, vectors
from jaxnc._linalg.inverse import Factors
from jaxnc._linalg.precision import highest
from jaxnc._linalg.vectors import Vector
from jaxnc._precondition.sparse import Sparse
from jaxnc._tracing import powers
from jaxnc._tracing.derivatives import Box
from jaxnc._tracing.jacobian import Residuals, residuals_of
from jaxnc._tracing.objective import Inputs, Objective
from jaxnc._tracing.parameters import Layout, PyTree, refuse_derivatives

_MATRICES_STORED = 6
_JACOBIANS_STORED = 3
_FACTORS_STORED, _FACTORS_FOR_SANDWICH = 8, 32
_NO_JACOBIAN = (
    "JAX cannot give the Jacobian of these residuals. If a custom derivative rule closes over a "
    "traced value, pass that value to the rule as an argument."
)


class _Fit(NamedTuple):
    """The covariance is the inverse of these factors times the variance, but 0 for held entries."""

    factors: Factors
    variance: Array
    held: Array
    root: Array | None = None  # of a sandwich, which replaces that inverse wherever it is finite

    @property
    def is_minimum(self) -> Array:
        is_real = self.root is None or ~jnp.isnan(self.root).any()
        return jnp.all(self.factors.values >= -self.factors.errors) & is_real


# With the fit come the matrix, the standard errors and `positive_definite`, in the vector's order.
_Found = tuple[_Fit, Array, Vector, Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Covariance:
    """What `covariance` returns. It is a pytree.

    Attributes:
        matrix: The covariance, in the order of `ravel_pytree(x)`. Fixed leaves have no rows, and a
            complex leaf has its real parts and then its imaginary parts. It is None with
            `Sparse()`, since it would be dense.
        standard_errors: The square roots of its diagonal, like `x`. An entry that the data do not
            determine has inf, and one that is held on a bound has 0. All others are NaN if H has a
            negative eigenvalue, or if `x`, H or the gradient is not finite.
        positive_definite: Whether H determines every free entry, and has no negative eigenvalue.
            It does not test the gradient, so it does not show that `x` is a minimum.
    """

    matrix: Array | None
    standard_errors: Any
    positive_definite: Array
    _fit: _Fit | SparseFit = dataclasses.field(repr=False)
    _x: tuple[Vector, list[Array]] = dataclasses.field(repr=False)
    _layout: Layout = dataclasses.field(repr=False, metadata={"static": True})

    def standard_errors_of(self, function: Callable[[PyTree], PyTree]) -> PyTree:
        """The standard errors of `function(x)`, in its structure, by the delta method.

        Each is √(g'Σg), for the gradient g of that entry and the covariance Σ. It is finite if the
        data determine that entry, even where they do not determine all of `x`.

        Example:
            A fitted line is known best at the middle of its data.

            >>> t, y = jnp.arange(5.0), jnp.array([1.0, -1.0, 0.0, -1.0, 1.0])
            >>> fun = jaxnc.sum_of_squares(lambda p: p[0] + p[1] * t - y)
            >>> errors = covariance(fun, jnp.zeros(2)).standard_errors_of(lambda p: p[0] + p[1] * t)
            >>> print(*(f"{error:.2f}" for error in errors))
            0.89 0.63 0.52 0.63 0.89
        """
        _checks.function("function", function, "(x) that returns arrays")
        if jnp.ndim(self.positive_definite):
            raise ValueError(
                "This covariance is a batch. Map over it: "
                "jax.vmap(lambda one: one.standard_errors_of(function))(found)."
            )
        x, frozen = self._x
        value = function(self._layout.merge(x, frozen))
        arrays = filter(_checks.is_array, jax.tree.leaves(value))
        if not any(a.size and jnp.issubdtype(a.dtype, jnp.inexact) for a in arrays):
            raise TypeError(f"function must return float or complex arrays, but it gave {value!r}.")
        layout, like, fixed = Layout.split(value, "function(x)")

        def entries(x: Vector) -> Vector:
            return layout.flatten(function(self._layout.merge(x, frozen)), "function(x)")

        def flat_function(point: Array) -> Array:
            return flat.ravel(powers.with_finite_slopes(entries, vectors.unravel(point, x)))

        if isinstance(self._fit, SparseFit):
            value, pull_back = highest(jax.vjp, flat_function, flat.ravel(x))
            errors = shared.compiled(highest, sparse_errors.along)(self._fit, value, pull_back)
        else:
            gradients = highest(_jacobian, flat_function, flat.ravel(x))
            errors = shared.compiled(_errors_along)(self._fit, gradients)
        return layout.merge_tangent(flat.unravel(errors, like), fixed)


def covariance(
    fun: Callable[..., Array],
    x: PyTree,
    args: tuple[Any, ...] = (),
    *,
    bounds: Bounds = None,
    absolute_sigma: bool = False,
    hvp: str | Callable[..., PyTree] = "auto",
    batch_size: int = shared.BATCH_SIZE,
    max_bytes: int = shared.MAX_BYTES,
    preconditioner: Sparse | None = None,
) -> Covariance:
    """The covariance of the parameters `x` that minimise `fun`.

    It is the inverse of the Hessian H. For a `sum_of_squares` with the Jacobian J, it is the
    inverse of J'J, times the variance of the residuals, as from SciPy's `curve_fit`. A row
    whose residual and gradient are both zero is no data. A robust loss gets a sandwich estimator.

    Args:
        fun: A negative log-likelihood `fun(x, *args)`, summed over the data, or a `sum_of_squares`,
            or any function that returns the value of one.
        x: The minimiser, as any pytree that `minimize` takes.
        args: A tuple, as for `minimize`.
        bounds: Those of the fit. An entry that equals a bound is held there. Its standard error is
            0, and it takes no degree of freedom.
        absolute_sigma: Each residual is already divided by its standard deviation, so their
            variance is 1 and is not estimated. It matters only for a `sum_of_squares` with the
            linear loss.
        hvp: As for `minimize`. A `sum_of_squares` needs none.
        batch_size: The most Hessian-vector products to make at once.
        max_bytes: A request that would store more than about this much is refused.
        preconditioner: `Sparse()` takes the errors from a sparse factor, and forms no `matrix`.

    Returns:
        `.matrix`, `.standard_errors`, `.positive_definite` and `.standard_errors_of(function)`.
        They have no derivatives with respect to `x` and `args`.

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
    box = _box(bounds, layout, point)
    n, batch_size = vectors.size(point), shared.static_count("batch_size", batch_size)
    if preconditioner is not None:
        return _sparse(
            preconditioner, fun, layout, point, frozen, args, hvp, box, absolute_sigma, max_bytes
        )
    stored = _MATRICES_STORED * n**2
    remedy = "Pass preconditioner=Sparse(), compute single columns with jaxnc.inverse_hvp"
    shared.check_memory(f"The covariance of {n:,} variables", stored, layout, max_bytes, remedy)
    objective, inputs, *_ = shared.stage_hessian(fun, layout, point, frozen, args, hvp)
    if (residuals := residuals_of(objective)) is not None:
        if box is not None:
            residuals = residuals_of(objective, finite_slopes=True) or residuals
        what = f"The Jacobian of {residuals.m:,} residuals and {n:,} variables"
        stored += _JACOBIANS_STORED * residuals.m * n
        shared.check_memory(what, stored, layout, max_bytes, remedy)
        if not residuals.has_jacobian:
            raise TypeError(_NO_JACOBIAN)
        solve = shared.compiled(
            highest, _of_squares, residuals, objective.eps, bool(absolute_sigma)
        )
    else:
        solve = shared.compiled(highest, _of_likelihood, objective, batch_size)
    inputs, point, box = refuse_derivatives(
        (inputs, point, box), shared.no_derivative("covariance")
    )
    fit, matrix, errors, definite = solve(inputs, point, box)
    return Covariance(
        shared.compiled(_in_users_order, layout)(matrix, point, frozen),
        layout.merge_tangent(errors, frozen),
        definite,
        _fit=fit,
        _x=(point, frozen),
        _layout=layout,
    )


def _sparse(
    kind: Sparse,
    fun: Callable[..., Array],
    layout: Layout,
    x: Vector,
    frozen: list[Array],
    args: tuple[Any, ...],
    hvp: Any,
    box: Box | None,
    absolute_sigma: bool,
    max_bytes: int,
) -> Covariance:
    if not isinstance(kind, Sparse):
        raise TypeError(
            f"preconditioner must be None or jaxnc.preconditioners.Sparse(), but it is {kind!r}."
        )
    objective, inputs, *_ = shared.stage_hessian(fun, layout, x, frozen, args, hvp)
    structure = kind._analysis(objective, inputs, layout, x, box).structure
    what = f"The sparse covariance with a bandwidth of {structure.bandwidth:,}"
    residuals = residuals_of(objective)
    factors = _FACTORS_FOR_SANDWICH if residuals and residuals.is_robust else _FACTORS_STORED
    stored, remedy = factors * structure.factor_size, "Fit fewer parameters at once"
    shared.check_memory(what, stored, layout, max_bytes, remedy)
    if residuals is None:
        solve = shared.compiled(highest, sparse_errors.of_likelihood, structure, objective)
    elif residuals.has_products:
        options = structure, residuals, objective.eps, bool(absolute_sigma)
        solve = shared.compiled(highest, sparse_errors.of_squares, *options)
    else:
        raise TypeError(_NO_JACOBIAN)
    inputs, x, box = refuse_derivatives((inputs, x, box), shared.no_derivative("covariance"))
    fit, errors = solve(inputs, x, box, _held(x, box), _is_valid(x, box))
    errors = layout.merge_tangent(vectors.unravel(errors, x), frozen)
    return Covariance(None, errors, fit.definite, _fit=fit, _x=(x, frozen), _layout=layout)


def _box(bounds: Bounds, layout: Layout, x: Vector) -> Box | None:
    box_option.check_form(bounds)
    if bounds is None:
        return None
    box = box_option.as_vectors(bounds, layout, x)
    if not _checks.is_traced(outside := _is_outside(x, box)) and outside:
        raise ValueError("x lies outside its bounds. Pass the bounds with which it was fitted.")
    return box


def _is_outside(x: Vector, box: Box) -> Array:
    return jnp.stack([jnp.any((u < a) | (u > b)) for u, a, b in zip(x, *box, strict=True)]).any()


def _held(x: Vector, box: Box | None) -> Array:
    if box is None:
        return jnp.zeros(vectors.size(x), bool)
    return (flat.ravel(x) == flat.ravel(box[0])) | (flat.ravel(x) == flat.ravel(box[1]))


def _of_squares(
    residuals: Residuals,
    eps: float,
    absolute_sigma: bool,
    inputs: Inputs,
    x: Vector,
    box: Box | None,
) -> _Found:
    held, loss = _held(x, box), residuals.robust_loss(inputs.fun, x)
    rows = jnp.concatenate([flat.gathered(part) for part in residuals.augmented(inputs.fun, x)])
    jacobian, misfit = jnp.where(held, 0, rows[:, :-1]), rows[:, -1]
    is_data = (misfit != 0) | jnp.any(jacobian != 0, axis=1)  # a row of zero weight is not
    scores, weighted = misfit, jacobian
    if loss is not None:
        scores = sandwich.scores(*loss, misfit)
        curvatures = sandwich.curvatures(*loss, misfit, is_data, jnp.sum(~held), eps)
        weighted = jnp.sqrt(jnp.abs(curvatures))[:, None] * jacobian
    if box is not None:  # each held entry is determined by a residual of its own
        weighted = jnp.concatenate([weighted, jnp.diag(held.astype(rows.dtype))])
    factors = _if_valid(_refined(inverse.of_gram(weighted.T, eps), weighted), x, box, misfit)
    if absolute_sigma and loss is None:
        return _found(_Fit(factors, jnp.ones((), rows.dtype), held), x)
    freedom = (jnp.sum(is_data) - jnp.sum(~factors.null) + jnp.sum(held)).astype(rows.dtype)
    pooled = jnp.sum(scores**2) / jnp.maximum(freedom, 1)
    root = None if loss is None else sandwich.root(factors, jacobian, scores, curvatures, pooled)
    return _found(_Fit(factors, jnp.where(freedom > 0, pooled, jnp.inf), held, root), x)


def _refined(factors: Factors, jacobian: Array) -> Factors:
    """An SVD may leave a determined entry enough of a part in a null direction to look free."""
    images = blocks.times(jacobian / factors.scales, factors.vectors)
    overlaps = blocks.times(images.T, jnp.where(factors.null, images, 0))
    parts = blocks.times(factors.vectors * factors.reciprocals, overlaps)
    return factors._replace(vectors=factors.vectors - parts)


def _of_likelihood(
    objective: Objective, batch_size: int, inputs: Inputs, x: Vector, box: Box | None
) -> _Found:
    here, held = vectors.ravel(x), _held(x, box)

    def hessian(point: Array) -> Array:
        """That of the free entries, and the identity for the held ones."""
        product = flat.hessian(objective, inputs, vectors.unravel(point, x), box)
        matrix = blocks.unit_products(
            lambda v: product(jnp.where(held, 0, v)), here, flat.batch(objective, batch_size)
        )
        return jnp.where(held | held[:, None], jnp.diag(held.astype(here.dtype)), matrix)

    factors = inverse.of_symmetric(hessian(here), shared.noise(objective))
    # Along a curved valley of minima, H is singular only at the very bottom. Beside it, a small
    # eigenvalue appears, which a Newton step removes. So its change in that step is its error.
    gradient = jnp.where(held, 0, flat.ravel(objective.value_and_grad(inputs, x)[2]))
    step = jnp.where(held, 0, inverse.solve(factors, gradient))
    there = here - step if box is None else jnp.clip(here - step, *map(vectors.ravel, box))
    change = jnp.abs(inverse.values_of(hessian(there), factors) - factors.values)
    near = jnp.abs(jnp.sum(gradient * step)) < shared.NEAR**2
    small = jnp.abs(factors.values) < objective.eps ** (1 / 4)
    doubtful = near & small & jnp.isfinite(change)
    errors = jnp.maximum(factors.errors, jnp.where(doubtful, 2 * change, 0))
    factors = _if_valid(factors._replace(errors=errors), x, box, gradient)
    return _found(_Fit(factors, jnp.ones((), here.dtype), held), x)


def _if_valid(factors: Factors, x: Vector, box: Box | None, misfit: Array) -> Factors:
    """A linear model has a finite H even where its parameters or its data are NaN."""
    valid = _is_valid(x, box) & jnp.isfinite(misfit).all()
    return factors._replace(values=jnp.where(valid, factors.values, jnp.nan))


def _is_valid(x: Vector, box: Box | None) -> Array:
    finite = jnp.isfinite(flat.ravel(x)).all()
    return finite if box is None else finite & ~_is_outside(x, box)


def _found(fit: _Fit, x: Vector) -> _Found:
    factors, held = fit.factors, fit.held
    matrix = inverse.invert(factors, fit.variance)
    if fit.root is not None:
        matrix = jnp.where(jnp.isfinite(matrix), blocks.times(fit.root, fit.root.T), matrix)
    matrix = jnp.where(held | held[:, None], 0, matrix)
    errors = jnp.where(fit.is_minimum | held, jnp.sqrt(jnp.diag(matrix)), jnp.nan)
    definite = fit.is_minimum & jnp.all(factors.values > factors.errors)
    return fit, matrix, vectors.unravel(errors, x), definite


def _jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    try:
        return jax.jacfwd(function)(x)
    except TypeError:  # a `custom_vjp`, such as Diffrax's default adjoint, has no forward mode
        return jax.jacrev(function)(x)


def _errors_along(fit: _Fit, gradients: Array) -> Array:
    gradients = jnp.where(fit.held, 0, gradients)
    errors = inverse.deviations(fit.factors, fit.variance, gradients)
    if fit.root is not None:
        replaced = jnp.isfinite(errors) & (errors != 0)
        errors = jnp.where(replaced, blocks.norms(blocks.times(gradients, fit.root)), errors)
    return jnp.where(fit.is_minimum | (errors == 0), errors, jnp.nan)


def _in_users_order(layout: Layout, matrix: Array, x: Vector, frozen: list[Array]) -> Array:
    """The vector's order is the layout's own, so number its entries and see where they go."""
    numbers = vectors.unravel(jnp.arange(len(matrix), dtype=matrix.dtype), x)
    parts = []
    for leaf in jax.tree.leaves(layout.merge_tangent(numbers, frozen)):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    order = vectors.ravel(parts).astype(int)
    return matrix[order][:, order]
