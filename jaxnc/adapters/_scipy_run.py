"""The solver, stepped from Python on the functions that were given to SciPy."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc._api.result import Result
from jaxnc._api.solver import Solver
from jaxnc._api.state import State
from jaxnc.adapters import _host
from jaxnc.adapters._scipy_problem import Problem


class _Kernel(NamedTuple):
    """Methods of `Solver` as functions of `(problem, limits, x0 or state)`."""

    init: Callable[..., tuple[State, Result]]
    step: Callable[..., tuple[State, Result]]
    refresh: Callable[..., tuple[State, Result]]


@functools.lru_cache(maxsize=8)
def kernel_for(size: int, dtype: np.dtype, **fixed: Any) -> _Kernel:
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


def host_preconditioner(x: Array, v: Array) -> Array:
    return _host.call("precondition", [v], x, v)[0]


class Run:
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
        self._limits = limits | {"key": _host.on_cpu(limits["key"])}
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
