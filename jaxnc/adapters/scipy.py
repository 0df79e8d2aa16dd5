"""The solver as a `method` of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnc import _checks
from jaxnc._api.result import Result
from jaxnc._api.solver import PreconditionerOption, Solver
from jaxnc._method.method import Method
from jaxnc._optional import require
from jaxnc._tracing.parameters import Layout
from jaxnc.adapters import _scipy_options
from jaxnc.adapters._preconditioner import chosen_by_size
from jaxnc.adapters._scipy_problem import Problem
from jaxnc.adapters._scipy_run import Run, host_preconditioner, kernel_for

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
        finite_diff_rel_step: Its step relative to |x|, if `eps` is None.

    Example:
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> result = minimize(rosen, [0, 0], jac=rosen_der, method=jaxnc.adapters.scipy.adaptive)
        >>> print(result.success, result.x.round(6))
        True [1. 1.]
    """
    _scipy_options.refuse_constraints(constraints)
    if unknown_options:
        message = f"Unknown solver options: {', '.join(unknown_options)}"
        warnings.warn(message, _optimize.OptimizeWarning, stacklevel=3)
    x0 = _scipy_options.checked_start(x0)
    box = _scipy_options.checked_bounds(bounds, x0.size)
    x0 = np.clip(x0, *box)
    if xtol is not None:
        _checks.number("xtol", xtol, 0)
    if gtol is None and tol is not None:
        _checks.number("tol", tol, 0)
        gtol = tol
    _scipy_options.check_step("eps", eps, x0)
    _scipy_options.check_step("finite_diff_rel_step", finite_diff_rel_step, x0)
    iterates = [x0]
    report = _reporter(callback, iterates if return_all else None)
    limits: dict[str, Any] = {
        "gtol": gtol,
        "max_steps": _scipy_options.max_steps(maxiter),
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
            preconditioner = host_preconditioner
        chosen = chosen_by_size(preconditioner, method, Layout.split(x0)[0])
        kernel = kernel_for(x0.size, problem.dtype, preconditioner=chosen, **fixed)
        run = Run(kernel, problem, limits, report, x0)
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


def _optimize_result(run: Run, verdict: Result, problem: Problem) -> Any:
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
