"""SciPy's minimisers as peers, with compiled derivatives."""

import contextlib
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxnc._benchmark.flat import flatten
from jaxnc._benchmark.timing import GTOL, Run, compile_cold
from jaxnc._optional import require
from jaxnc.problems import Problem

_UNLIMITED = 2**30

# Each method with its own stopping tests turned off.
METHODS: dict[str, dict[str, float]] = {
    "L-BFGS-B": {"ftol": 0.0, "gtol": 0.0, "maxfun": _UNLIMITED, "maxiter": _UNLIMITED},
    "TNC": {"ftol": 0.0, "gtol": 0.0, "xtol": 0.0, "maxfun": _UNLIMITED},
    "Newton-CG": {"xtol": 0.0, "maxiter": _UNLIMITED},
    "trust-ncg": {"gtol": 0.0, "maxiter": _UNLIMITED},
    "trust-krylov": {"gtol": 0.0, "maxiter": _UNLIMITED},
}
_GRADIENTS_ONLY = ("L-BFGS-B", "TNC")


class _Abandon(Exception):
    """Leaves SciPy from inside an evaluation, since one iteration can outlast the time limit."""


def _value_and_grad(fun: Callable, x: jax.Array, args: tuple) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(fun)(x, *args)


def _product(fun: Callable, x: jax.Array, v: jax.Array, args: tuple) -> jax.Array:
    return jax.jvp(lambda y: jax.grad(fun)(y, *args), (x,), (v,))[1]


@functools.lru_cache(maxsize=2)  # The methods share one problem's two programs.
def _compiled(
    derivative: Callable, problem: Problem, vectors: int
) -> tuple[jax.stages.Compiled, float]:
    flat = flatten(problem)
    return compile_cold(functools.partial(derivative, flat.fun), *[flat.x0] * vectors, problem.args)


class ScipyRunner:
    """`scipy.optimize.minimize`, stopped as soon as the gradient is small, or f at a `target`."""

    def __init__(self, problem: Problem, method: str, target: float | None = None) -> None:
        optimize = require("scipy.optimize", "benchmark")
        self._minimize = optimize.minimize
        self._threads = require("threadpoolctl", "benchmark").ThreadpoolController()
        self._method, self._target = method, target
        self._flat = flat = flatten(problem)
        self._x0 = flat.x0
        self._bounds = optimize.Bounds(flat.lower, flat.upper) if flat.bounded else None
        self._args = jax.device_put(problem.args)
        self._allowance = math.inf
        self._value_and_grad, self.compile_seconds = _compiled(_value_and_grad, problem, vectors=1)
        self._product = None
        if method not in _GRADIENTS_ONLY:
            self._product, seconds = _compiled(_product, problem, vectors=2)
            self.compile_seconds += seconds

    def run_within(self, seconds: float) -> Run:
        # The first calls pay for loading the programs.
        jax.block_until_ready(self._value_and_grad(self._x0, self._args))
        if self._product:
            jax.block_until_ready(self._product(self._x0, self._x0, self._args))
        self._allowance = seconds
        return self.repeat()

    def _has_arrived(self, x: np.ndarray, value: np.ndarray, grad: np.ndarray) -> bool:
        if self._target is None:
            return self._flat.grad_norm(x, grad) <= GTOL
        return bool(value <= self._target)

    def repeat(self) -> Run:
        iterate, steps, cost = self._x0, 0, 0.0
        small_at = None  # The last point evaluated, if the run may stop there.

        def charge(work: float) -> None:
            nonlocal cost
            if time.perf_counter() - start > self._allowance:
                raise _Abandon
            cost += work

        def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal iterate, small_at
            charge(1)
            value, grad = map(np.asarray, self._value_and_grad(x, self._args))
            small_at = x.copy() if self._has_arrived(x, value, grad) else None
            if small_at is not None and self._method == "TNC":  # Its callback cannot stop it.
                iterate = small_at
                raise _Abandon
            return float(value), grad.copy()  # JAX's buffer is read-only, and SciPy may write.

        def product(x: np.ndarray, v: np.ndarray) -> np.ndarray:
            charge(2)
            assert self._product is not None
            hv = np.array(self._product(x, v, self._args))
            if math.isnan(hv[0]):  # The method is lost, and would spin until the time limit.
                raise _Abandon
            return hv

        def after_step(intermediate_result: Any) -> None:
            nonlocal iterate, steps
            x = intermediate_result if self._method == "TNC" else intermediate_result.x
            iterate, steps = x.copy(), steps + 1
            charge(0)
            if small_at is not None and np.array_equal(small_at, iterate):
                raise StopIteration

        # SciPy's BLAS threads and XLA's would otherwise fight over the same cores.
        with self._threads.limit(limits=1, user_api="blas"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            start = time.perf_counter()
            # The trust-region methods raise ValueError when they meet an infinity.
            with contextlib.suppress(_Abandon, ValueError):
                self._minimize(
                    value_and_grad,
                    self._x0,
                    method=self._method,
                    jac=True,
                    hessp=product if self._product else None,
                    bounds=self._bounds,
                    callback=after_step,
                    options=METHODS[self._method],
                )
            seconds = time.perf_counter() - start
        return Run(self._flat.unravel(iterate), seconds, seconds <= self._allowance, steps, cost)
