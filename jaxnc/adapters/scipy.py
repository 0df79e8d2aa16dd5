"""The solver as a `method` of `scipy.optimize.minimize`."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc import _checks
from jaxnc._api.result import Result
from jaxnc._api.solver import DEFAULT_MAX_STEPS, PreconditionerOption, Solver
from jaxnc._api.state import State
from jaxnc._method.method import Method
from jaxnc._optional import require
from jaxnc._tracing.parameters import Layout
from jaxnc.adapters import _host
from jaxnc.adapters._preconditioner import chosen_by_size
from jaxnc.adapters._scipy_problem import Problem

__all__ = ["adaptive"]

_optimize = require("scipy.optimize", "scipy")

_STOPPED_BY_CALLBACK = 99  # as in every method of SciPy's


def adaptive(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    *,
    tol: float | None = None,
    gtol: float | None = None,
    xtol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    return_all: bool = False,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    method: str | Method = "adaptive",
    max_cost: float | None = None,
    max_step_norm: float | None = None,
    check_curvature: bool | None = None,
    key: Array | None = None,
    preconditioner: PreconditionerOption = "auto",
    **unknown_options: Any,
) -> Any:
    """Minimise a NumPy or JAX function in float64, and return an `OptimizeResult`.

        scipy.optimize.minimize(fun, x0, jac=jac, method=jaxnc.adapters.scipy.adaptive)

    The positional arguments are SciPy's. Without `jac`, a function that returns a JAX array is
    differentiated by JAX, and any other by central differences. Without `hess` or `hessp`, so is
    the gradient. The keywords are the `options`; those from `method` on are `jaxnc.minimize`'s.

    Args:
        tol: The default of `gtol`.
        gtol: Success needs |g|₂ ≤ `gtol`. None is the method's own rule.
        xtol: A run that has converged goes on until a step's mean size is at most this.
        maxiter: The greatest number of steps.
        disp: Print a summary at the end.
        return_all: Keep every iterate in `result.allvecs`.
        eps: The absolute step of a gradient by differences.
        finite_diff_rel_step: Its step relative to max(1, |x|), if `eps` is None.
    """
    _refuse_constraints(constraints)
    if unknown_options:
        message = f"Unknown solver options: {', '.join(unknown_options)}"
        warnings.warn(message, _optimize.OptimizeWarning, stacklevel=3)
    x0 = _checked_start(x0)
    box = _checked_bounds(bounds, x0.size)
    x0 = np.clip(x0, *box)
    if xtol is not None:
        _checks.number("xtol", xtol, 0)
    if gtol is None and tol is not None:
        _checks.number("tol", tol, 0)
        gtol = tol
    for name, step in (("eps", eps), ("finite_diff_rel_step", finite_diff_rel_step)):
        if step is not None and not (np.shape(step) in ((), x0.shape) and np.min(step) > 0):
            raise ValueError(f"{name} must be a positive number, or one for each entry of x0.")
    iterates = [x0]
    report = _reporter(callback, iterates if return_all else None)
    limits: dict[str, Any] = {
        "gtol": gtol,
        "max_steps": _max_steps(maxiter),
        "max_cost": max_cost,
        "max_step_norm": max_step_norm,
        "key": key,
        "bounds": None if bounds is None else box,
    }
    fixed: dict[str, Any] = {"method": method, "check_curvature": check_curvature}
    Solver(fun, preconditioner=preconditioner, **fixed, **limits)  # checks them before any call

    with jax.enable_x64(True):
        problem = Problem(
            fun,
            x0,
            args if isinstance(args, tuple) else (args,),
            box=box,
            jac=jac,
            hess=hess,
            hessp=hessp,
            preconditioner=preconditioner,
            absolute_step=eps,
            relative_step=finite_diff_rel_step,
        )
        if callable(preconditioner):
            preconditioner = _host_preconditioner
        chosen = chosen_by_size(preconditioner, method, Layout.split(x0)[0])
        kernel = _kernel(x0.size, problem.dtype, preconditioner=chosen, **fixed)
        run = _Run(kernel, problem, limits, report, x0)
        run.solve()
        verdict = run.latest
        # A short step proves nothing, so xtol can only add steps to a run that has converged.
        if xtol is not None and verdict.success:
            run.refine(xtol)
        result = _optimize_result(run, verdict, problem)
        if bounds is not None:
            result["active"] = np.array(run.latest.active)
    if return_all:
        result["allvecs"] = iterates
    if disp:
        _display(result)
    return result


class _Kernel(NamedTuple):
    """Methods of `Solver` as functions of `(problem, limits, x0 or state)`."""

    init: Callable[..., tuple[State, Result]]
    step: Callable[..., tuple[State, Result]]
    refresh: Callable[..., tuple[State, Result]]


@functools.lru_cache(maxsize=8)
def _kernel(size: int, dtype: np.dtype, **fixed: Any) -> _Kernel:
    """The solver for every problem of this size. `dtype` is that of the value."""
    scalar, vector = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((size,), np.float64)

    @jax.custom_jvp
    def fun(x: Array) -> Array:
        return _host.call("value", [scalar], x)[0]

    @fun.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, grad = _host.call("value_and_grad", [scalar, vector], *primals)
        return value, jnp.sum(grad * tangents[0]).astype(dtype)

    def hvp(x: Array, v: Array) -> Array:
        return _host.call("product", [vector], x, v)[0]

    def apply(method: Any, limits: dict[str, Any], operand: Any) -> tuple[State, Result]:
        solver = Solver(fun, hvp=hvp, **fixed, **limits)
        state = method(solver, operand)
        return state, solver.result(state)

    methods = (Solver.init, Solver.step, Solver.refresh)
    return _Kernel(*(_host.jit(functools.partial(apply, method)) for method in methods))


def _host_preconditioner(x: Array, v: Array) -> Array:
    return _host.call("precondition", [v], x, v)[0]


class _Run:
    """One solve, step by step. `latest` is the result so far."""

    def __init__(
        self,
        kernel: _Kernel,
        problem: Problem,
        limits: dict[str, Any],
        report: Callable[[Result], bool],
        x0: np.ndarray,
    ) -> None:
        self._kernel, self._problem, self._report = kernel, problem, report
        self._limits = dict(limits)
        self._state, self.latest = self._apply(kernel.init, x0)
        self._length = 0.0  # the mean size of the latest step's entries
        self.stopped = False

    def solve(self, shortest: float = -math.inf) -> None:
        """Step until done, stopped by the callback, or a step is no longer than `shortest`."""
        while not (self._state.done or self.stopped or self._length <= shortest):
            before = self.latest
            self._state, self.latest = self._apply(self._kernel.step, self._state)
            if int(self.latest.nit) > int(before.nit):
                self._length = np.mean(np.abs(np.asarray(self.latest.x) - np.asarray(before.x)))
                self.stopped = self._report(self.latest)

    def refine(self, xtol: float) -> None:
        """Go on from a converged point, within what is left of the limits."""
        limits = self._limits
        limits["max_steps"] -= int(self.latest.nit)
        if limits["gtol"] is not None:
            limits["gtol"] = 0.0
        if limits["max_cost"] is not None:
            limits["max_cost"] -= float(self.latest.cost)
        affordable = limits["max_cost"] is None or limits["max_cost"] >= 1
        if affordable and self._length > xtol and not self.stopped:
            self._state, self.latest = self._apply(self._kernel.refresh, self._state)
            self.solve(shortest=xtol)

    def _apply(self, method: Callable[..., Any], operand: Any) -> tuple[State, Result]:
        # One type for each limit, so that gtol=0 and gtol=1e-8 share compiled code.
        limits = {
            name: limit if limit is None or name in ("max_steps", "key", "bounds") else float(limit)
            for name, limit in self._limits.items()
        }
        return method(self._problem, limits, operand)


def _refuse_constraints(constraints: Any) -> None:
    if not (constraints is None or (isinstance(constraints, tuple | list) and not constraints)):
        raise ValueError(
            'jaxnc minimises without constraints, other than bounds. Use method="trust-constr".'
        )


def _checked_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper bound of each entry, from either of SciPy's forms."""
    sides: list[Any]
    try:
        if bounds is None:
            sides = [None, None]
        elif isinstance(bounds, _optimize.Bounds):
            sides = [bounds.lb, bounds.ub]
        else:
            sides = list(zip(*bounds, strict=True))
        below, above = sides
        lower, upper = _side(below, -np.inf, size), _side(above, np.inf, size)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "bounds must be a scipy.optimize.Bounds, or a sequence of (min, max) pairs, with one "
            f"for each of the {size} entries of x0."
        ) from error
    if (crossed := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
        i = np.argmax(crossed)
        raise ValueError(
            f"bounds leave no room for x0[{i}], which must lie from {lower[i]} to {upper[i]}. "
            "Give min <= max, and None for no bound."
        )
    return lower, upper


def _side(entries: Any, absent: float, size: int) -> np.ndarray:
    listed = entries if np.iterable(entries) else [entries]
    numbers = [absent if entry is None else np.asarray(entry).item() for entry in listed]
    return np.array(np.broadcast_to(np.array(numbers, float), size))


def _checked_start(x0: Any) -> np.ndarray:
    x0 = np.atleast_1d(x0)
    if x0.ndim != 1 or x0.size == 0 or np.iscomplexobj(x0):
        raise ValueError(
            f"x0 must be a real vector with entries, but it is {x0.dtype} of shape {x0.shape}. "
            "jaxnc.minimize takes other shapes and complex numbers."
        )
    return x0.astype(np.float64)


def _max_steps(maxiter: Any) -> int:
    """SciPy's methods take 1e4, inf and negative numbers too."""
    if maxiter is None:
        return DEFAULT_MAX_STEPS
    _checks.number("maxiter", maxiter, -math.inf)
    return int(np.clip(maxiter, 0, np.iinfo(np.int32).max))


def _reporter(callback: Any, iterates: list[np.ndarray] | None) -> Callable[[Result], bool]:
    """What follows each step: keep the point, call the callback, and say whether to stop."""
    if callback is not None:
        _checks.function("callback", callback, "(xk) or (intermediate_result)")
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # None, or a built-in function with no signature
        wants_result = False

    def report(result: Result) -> bool:
        if iterates is not None:
            iterates.append(np.array(result.x))
        try:
            if wants_result:
                callback(intermediate_result=_optimize.OptimizeResult(_point(result)))
            elif callback is not None:
                callback(np.array(result.x))
        except StopIteration:
            return True
        return False

    return report


def _point(result: Result) -> dict[str, Any]:
    return {
        "x": np.array(result.x),
        "fun": np.float64(result.fun),
        "jac": np.array(result.jac),
        "nit": int(result.nit),
    }


def _optimize_result(run: _Run, verdict: Result, problem: Problem) -> Any:
    status, message = int(verdict.status), verdict.message.replace("max_steps", "maxiter")
    if run.stopped:
        status, message = _STOPPED_BY_CALLBACK, "`callback` raised `StopIteration`."
    return _optimize.OptimizeResult(
        _point(run.latest),
        success=status == 0,
        status=status,
        message=message,
        nfev=problem.nfev,
        njev=problem.njev,
        nhev=problem.nhev,
        min_curvature=float(verdict.min_curvature),
        negative_curvature_used=int(run.latest.negative_curvature_used),
    )


def _display(result: Any) -> None:
    print(result.message)
    names = {
        "fun": "Value",
        "nit": "Steps",
        "nfev": "Values",
        "njev": "Gradients",
        "nhev": "Hessians",
    }
    for field, name in names.items():
        print(f"{name:>13}: {result[field]}")
