"""The front door."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxnc._api.bounds import Bounds
from jaxnc._api.callback import Callback
from jaxnc._api.implicit import attach
from jaxnc._api.result import Result
from jaxnc._api.solver import DEFAULT_MAX_STEPS, PreconditionerOption, Solver
from jaxnc._method.method import Method
from jaxnc._tracing.parameters import PyTree


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: str | Method = "adaptive",
    bounds: Bounds | None = None,
    gtol: float | Array | None = None,
    ftol: float | Array | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    max_cost: float | Array | None = None,
    max_time: float | None = None,
    max_step_norm: float | Array | None = None,
    has_aux: bool = False,
    check_curvature: bool | None = None,
    key: Array | None = None,
    hvp: str | Callable[..., PyTree] = "auto",
    preconditioner: PreconditionerOption = "auto",
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimise a smooth function, and leave any saddle on the way.

    Args:
        fun: `fun(x, *args)` returns a real scalar.
        x0: Any pytree. Its float and complex arrays are optimised, and so are the Python floats in
            its dicts, lists and tuples. There, a Python int beside arrays is refused. Other leaves
            stay as they are.
        args: A tuple. Its arrays and Python floats are traced; its other leaves are static.
        method: `"adaptive"`, `"curvilinear"`, `"paper"`, `"paper-curvilinear"`, or a `Method`.
        bounds: `(lower, upper)`, or SciPy's `Bounds`. Each side is like `x0`, but None, a number or
            an array that broadcasts may stand for a subtree. `fun` is evaluated only inside them.
        gtol: Success needs |g|₂ ≤ `gtol`. None is the method's own rule.
        ftol: A looser test. It passes once the decrease still to come, or that of a long recent
            stretch, is under this share of the loss or of its whole decrease, whichever is less.
        max_steps: The greatest number of steps.
        max_cost: A hard cap on `result.cost`, which is work counted in gradients.
        max_time: A limit in seconds, without compilation. It needs a call from plain Python.
        max_step_norm: No trial point lies further than this from the iterate.
        has_aux: `fun` returns `(scalar, aux)`.
        check_curvature: Probe for negative curvature before reporting success. None is the
            method's choice.
        key: The probe's PRNG key. None is a fixed key, so runs repeat.
        hvp: `"forward"`, `"reverse"`, `"finite-difference"`, `"auto"` for the first of these that
            works, or a function `hvp(x, v, *args)`.
        preconditioner: `"auto"`, None, one of `jaxnc.preconditioners`, or a function
            `apply(x, v, *args)` that is positive definite and close to inverse(H) v.
        history: Keep a `Record` of every step in `result.history`.
        callback: `callback(record)` runs on the host after each step. It stops the run by
            returning True or raising `StopIteration`.
        progress: Show a live progress bar.

    Returns:
        A `Result` that holds the best point. Numerical trouble is a status, never an exception.
        Its `x`, `fun` and `aux` have derivatives with respect to `args` and to the arrays that
        `fun` closes over. Those of a failed run are NaN.

    Example:
        The gradient is zero at this start, and each entry has a minimum at −1 and at 1.

        >>> result = jaxnc.minimize(lambda x: jnp.sum((x**2 - 1) ** 2), jnp.zeros(3))
        >>> print(result.success, abs(result.x).round(3))
        True [1. 1. 1.]
    """
    solver = Solver(
        fun,
        method=method,
        bounds=bounds,
        gtol=gtol,
        ftol=ftol,
        max_steps=max_steps,
        max_cost=max_cost,
        max_time=max_time,
        max_step_norm=max_step_norm,
        has_aux=has_aux,
        check_curvature=check_curvature,
        key=key,
        hvp=hvp,
        preconditioner=preconditioner,
        history=history,
        callback=callback,
        progress=progress,
    )
    return attach.solve(solver._run, *solver._start(x0, args))
