"""The functions given to SciPy, as the values, gradients and products that the solver asks for."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy import ndarray

from jaxnc import _checks
from jaxnc.adapters._scipy_steps import Line, fitted_slope

_DIFFERENCE_SCHEMES = ("2-point", "3-point", "cs")
# How JAX, or NumPy code that meets a tracer, refuses to differentiate.
_REFUSALS = (TypeError, ValueError, NotImplementedError, AttributeError, jax.errors.JAXIndexError)


class Problem:
    """Calls the user's functions on copies, checks what they return, and counts the calls."""

    def __init__(
        self,
        fun: Any,
        x0: ndarray,
        args: tuple[Any, ...],
        *,
        box: tuple[ndarray, ndarray],
        jac: Any,
        hess: Any,
        hessp: Any,
        preconditioner: Any,
        absolute_step: Any,
        relative_step: Any,
    ) -> None:
        _checks.function("fun", fun, "(x, *args) that returns a scalar")
        if type(fun).__name__ == "MemoizeJac":  # SciPy's wrapper for jac=True hides the calls
            fun, jac = fun.fun, True
        if not (callable(jac) or jac is None or isinstance(jac, bool)):
            _checks.one_of("jac", jac, _DIFFERENCE_SCHEMES, "a function, True or None")
        if not (callable(hess) or hess is None or hasattr(hess, "get_matrix")):
            _checks.one_of("hess", hess, _DIFFERENCE_SCHEMES, "a function hess(x, *args)")
        if hessp is not None:
            _checks.function("hessp", hessp, "(x, p, *args)")
        self._fun, self._args, self._preconditioner = fun, args, preconditioner
        self._jac = jac if callable(jac) or jac is True else None
        self._hess, self._hessp = hess if callable(hess) else None, hessp
        self._absolute_step, self._relative_step = absolute_step, relative_step
        self._lower, self._upper = box
        # A relative step says that small entries have a scale of their own. Products take it from
        # the start, since a second difference would drown in rounding where an entry nears zero.
        is_relative = relative_step is not None and absolute_step is None and self._jac is None
        self._units = np.where(is_relative & (x0 != 0), np.minimum(np.abs(x0), 1), 1)
        self._fits_steps = relative_step is None and absolute_step is None
        self.nfev = self.njev = self.nhev = 0
        self._evaluate = _remembering_last(self._evaluate_afresh)
        self._fitted_gradient = _remembering_last(self._fitted_gradient_afresh)
        self._hessian_at = _remembering_last(self._hessian_afresh)
        self._autodiff = self._autodiff_twice = False

        first, _ = self._evaluate(x0)
        # A loss that is computed in single precision is judged, and differenced, as such.
        self.dtype = np.dtype("float32" if _scalar(first).dtype == "float32" else "float64")
        self._eps = float(np.finfo(self.dtype).eps)
        # Only a function that shows itself to be JAX's ever meets a tracer. The trial is abstract,
        # because a concrete one lets x.item() through, with a derivative of zero.
        if isinstance(first, jax.Array) and self._jac is None:
            self._autodiff = _works(lambda: jax.eval_shape(jax.grad(self._jax_value), x0))
        if self._autodiff and self._hess is None and hessp is None:
            self._autodiff_twice = _works(lambda: self._jax_hessian(x0)(x0))

    def value(self, x: ndarray) -> list[ndarray]:
        return [_scalar(self._evaluate(x)[0]).astype(self.dtype)]

    def value_and_grad(self, x: ndarray) -> list[ndarray]:
        if self._autodiff:
            output, grad = self._jax_value_and_grad(x)
            return [np.asarray(output, self.dtype), _vector(grad, x, "The gradient")]
        (value,) = self.value(x)
        return [value, self._gradient(x) if np.isfinite(value) else np.full_like(x, np.nan)]

    def product(self, x: ndarray, v: ndarray) -> list[ndarray]:
        return [_vector(self._hessian_at(x)(v.copy()), x, "A Hessian-vector product")]

    def precondition(self, x: ndarray, v: ndarray) -> list[ndarray]:
        applied = self._preconditioner(x.copy(), v.copy(), *self._args)
        return [_vector(applied, x, "The result of preconditioner")]

    def _evaluate_afresh(self, x: ndarray) -> tuple[Any, Any]:
        """The value as `fun` returns it and, for jac=True, the gradient."""
        self.nfev += 1
        output = self._fun(x.copy(), *self._args)
        if self._jac is not True:
            return output, None
        self.njev += 1
        if not (isinstance(output, tuple | list) and len(output) >= 2):
            raise TypeError("jac=True needs fun to return a pair (value, gradient).")
        return output[0], output[1]

    def _gradient(self, x: ndarray) -> ndarray:
        if self._autodiff:
            return self.value_and_grad(x)[1]
        if self._jac is True:
            return _vector(self._evaluate(x)[1], x, "The gradient that fun returns")
        if self._jac is not None:
            self.njev += 1
            return _vector(self._jac(x.copy(), *self._args), x, "The result of jac")
        if self._fits_steps:
            return self._fitted_gradient(x)[0].copy()
        return self._difference_gradient(x, self._steps(x))

    def _steps(self, x: ndarray) -> ndarray:
        """As in SciPy's `approx_derivative`: the default stands in for a step that x would lose."""
        default = self._eps ** (1 / 3) * np.maximum(1, np.abs(x))
        if self._absolute_step is not None:
            asked = np.asarray(self._absolute_step)
        elif self._relative_step is not None:
            asked = self._relative_step * np.abs(x)
        else:
            return default
        return np.where(x + asked == x, default, asked)

    def _fitted_gradient_afresh(self, x: ndarray) -> tuple[ndarray, ndarray]:
        """The gradient by differences, and the step that suited each entry."""
        self.njev += 1
        centre, found = float(self.value(x)[0]), []
        for i, step in enumerate(self._steps(x).tolist()):
            along = functools.partial(self._value_along, x, i)
            line = Line(along, float(x[i]), centre, float(self._lower[i]), float(self._upper[i]))
            fitted = fitted_slope(line, step, self._eps)
            found.append(fitted or (self._partial(x, i, step, lambda: centre), step))
        slopes, steps = np.array(found).T
        return slopes, steps

    def _difference_gradient(self, x: ndarray, steps: ndarray) -> ndarray:
        self.njev += 1
        centre = functools.cache(lambda: float(self.value(x)[0]))
        return np.array([self._partial(x, i, h, centre) for i, h in enumerate(steps)])

    def _partial(self, x: ndarray, i: int, h: float, centre: Callable[[], float]) -> float:
        def along(offset: float) -> float:
            return self._value_along(x, i, x[i] + offset)

        h = (x[i] + h) - x[i]  # a step that x can hold exactly
        behind, ahead = x[i] - self._lower[i], self._upper[i] - x[i]
        if h <= min(behind, ahead):
            return _slope(along, h)
        # Beside a bound, a one-sided difference of the same order looks into the box.
        h = min(h, ahead / 2) if ahead >= behind else -min(h, behind / 2)
        return (4 * along(h) - along(2 * h) - 3 * centre()) / (2 * h) if h else 0.0

    def _value_along(self, x: ndarray, i: int, entry: float) -> float:
        point = x.copy()
        point[i] = min(max(entry, self._lower[i]), self._upper[i])
        return float(self.value(point)[0])

    def _hessian_afresh(self, x: ndarray) -> Callable[[ndarray], Any]:
        """v -> Hv at x."""
        if self._hess is not None:
            self.nhev += 1
            matrix = self._hess(x.copy(), *self._args)
            if isinstance(matrix, ndarray | jax.Array) or not hasattr(matrix, "shape"):
                matrix = np.array(matrix, float, ndmin=2)
            if matrix.shape != (x.size, x.size):
                raise ValueError(f"hess must return shape {2 * x.shape}, not {matrix.shape}.")
            return lambda v: matrix @ v
        if self._hessp is not None:
            return functools.partial(self._given_product, x)
        if self._autodiff_twice:
            return self._jax_hessian(x)
        sizes = np.maximum(self._units, np.abs(x))
        if self._fits_steps and self._jac is None and not self._autodiff:
            sizes = self._fitted_gradient(x)[1] / self._eps ** (1 / 3)
        return functools.partial(self._difference_product, x, sizes)

    def _given_product(self, x: ndarray, v: ndarray) -> ndarray:
        self.nhev += 1
        return _vector(self._hessp(x.copy(), v, *self._args), x, "The result of hessp")

    def _difference_product(self, x: ndarray, sizes: ndarray, v: ndarray) -> ndarray:
        if not v.any():
            return v
        # The size of the entries of x that v moves, in multiples of v.
        along = v / sizes
        scale = np.sum(np.abs(along)) / (along @ along)
        if self._jac is not None or self._autodiff:
            return self._slope_in_box(self._gradient, x, v, self._eps ** (1 / 3) * scale)
        # A second difference of values needs longer steps, at both levels.
        relative = self._eps ** (1 / 4)
        gradient = functools.partial(self._difference_gradient, steps=relative * sizes)
        return self._slope_in_box(gradient, x, v, relative * scale)

    def _slope_in_box(self, function: Callable[..., Any], x: ndarray, v: ndarray, h: float) -> Any:
        """The derivative along v. Near a bound, the centre of the difference moves inwards."""
        lower, upper, moved = self._lower, self._upper, v != 0
        h = min(h, np.min((upper - lower)[moved] / np.abs(v[moved])) / 2)
        centre = np.clip(x, lower + h * np.abs(v), upper - h * np.abs(v))
        return _slope(lambda t: function(np.clip(centre + t * v, lower, upper)), h)

    def _jax_value(self, x: jax.Array) -> jax.Array:
        self.nfev += 1
        return self._fun(x, *self._args).reshape(())

    def _jax_value_and_grad(self, x: ndarray) -> tuple[jax.Array, jax.Array]:
        self.njev += 1
        return jax.value_and_grad(self._jax_value)(jax.numpy.array(x))

    def _jax_hessian(self, x: ndarray) -> Callable[[ndarray], Any]:
        self.njev += 1
        return jax.linearize(jax.grad(self._jax_value), jax.numpy.array(x))[1]


def _slope(function: Callable[[float], Any], h: float) -> Any:
    """The derivative at 0 by a central difference, or a one-sided one at a domain's edge."""
    ahead, behind = function(h), function(-h)
    finite_ahead, finite_behind = np.isfinite(ahead).all(), np.isfinite(behind).all()
    if finite_ahead and finite_behind:
        return (ahead - behind) / (2 * h)
    if finite_ahead or finite_behind:
        return (ahead - function(0)) / h if finite_ahead else (function(0) - behind) / h
    return ahead * np.nan


def _scalar(value: Any) -> ndarray:
    if isinstance(value, tuple) and len(value) == 2:
        raise ValueError("fun returned a pair. If it is (value, gradient), pass jac=True.")
    if value is None or np.size(value) != 1 or np.iscomplexobj(value):
        raise ValueError(f"fun must return a real scalar, but it returned {value!r}.")
    return np.asarray(value).reshape(())


def _vector(output: Any, x: ndarray, name: str) -> ndarray:
    """A copy, because a function may return the same buffer each time."""
    if np.size(output) != x.size or output is None:
        found = "is None" if output is None else f"has shape {np.shape(output)}"
        raise ValueError(f"{name} must have the shape of x0, {x.shape}, but it {found}.")
    return np.array(output, float).reshape(x.shape)


def _remembering_last(function: Callable[[ndarray], Any]) -> Callable[[ndarray], Any]:
    by_bytes = functools.lru_cache(maxsize=1)(lambda data: function(np.frombuffer(data)))
    return lambda x: by_bytes(x.tobytes())


def _works(derivative: Callable[[], Any]) -> bool:
    try:
        derivative()
    except _REFUSALS:
        return False
    return True
