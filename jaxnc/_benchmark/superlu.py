"""A peer for `Sparse`: a plain loop on SciPy's SuperLU, with jitted derivatives.

A sum of squares gets Gauss-Newton's full steps. Any other loss gets Newton's, with a multiple of
the identity added where H is indefinite, and with a line search.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxnc._benchmark.timing import Run
from jaxnc._tracing.objective import stage_objective
from jaxnc._tracing.parameters import Layout
from jaxnc._tracing.sparsity import Detector
from jaxnc._tracing.squares import SumOfSquares
from jaxnc.problems import Problem

_FIRST_SHIFT, _SHIFT_GROWTH = 1e-8, 10  # the first is a share of H's greatest entry
_ARMIJO, _HALVINGS = 1e-4, 40
_MOST_STEPS = 1000


class SuperLURunner:
    """It stops at the first point whose loss is at most `target`."""

    compile_seconds = float("nan")

    def __init__(self, problem: Problem, target: float) -> None:
        start, self._unravel = ravel_pytree(problem.x0)
        self._start, self._target, self._seconds = np.asarray(start), target, 0.0

        def loss(x: Array) -> Array:
            return problem.fun(self._unravel(x), *problem.args)

        self._loss = jax.jit(loss)
        if isinstance(fun := problem.fun, SumOfSquares):
            self._step = _gauss_newton(
                lambda x: ravel_pytree(fun.residual(self._unravel(x), *problem.args))[0], start
            )
        else:
            self._step = _newton(self._loss, start)
        self._loss(self._step(self._start))  # compiles

    def run_within(self, seconds: float) -> Run:
        self._seconds, x, steps, began = seconds, self._start, 0, time.perf_counter()
        while (value := float(self._loss(x))) > self._target and steps < _MOST_STEPS:
            if time.perf_counter() - began > seconds:
                break
            x, steps = self._step(x), steps + 1
        spent = time.perf_counter() - began
        return Run(self._unravel(jnp.asarray(x)), spent, value <= self._target, steps, float("nan"))

    def repeat(self) -> Run:
        return self.run_within(self._seconds)


def _gauss_newton(residual: Callable[[Array], Array], start: Array) -> Callable[..., np.ndarray]:
    n, like = len(start), jax.jit(residual)(start)
    # J is a block of this function's Hessian.
    whole = _pattern(lambda z: z[n:] @ residual(z[:n]), jnp.concatenate([start, like]))
    pattern = whole[n:, :n]
    rows, columns = pattern.tocoo().coords
    colours = _column_colours(pattern)
    seeds = (colours == np.arange(colours.max() + 1)[:, None]).astype(start.dtype)

    @jax.jit
    def derivatives(x: Array) -> tuple[Array, Array]:
        value, forward = jax.linearize(residual, x)
        return value, jax.vmap(forward)(seeds)[colours[columns], rows]

    def step(x: np.ndarray) -> np.ndarray:
        value, entries = map(np.asarray, derivatives(x))
        jacobian = scipy.sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
        return x - _factors(jacobian.T @ jacobian).solve(jacobian.T @ value)

    return step


def _newton(loss: Callable[..., Array], start: Array) -> Callable[..., np.ndarray]:
    n, pattern = len(start), _pattern(loss, start)
    rows, columns = pattern.tocoo().coords
    # A full row would give every column a colour of its own, so it is read as a column.
    full = np.diff(pattern.indptr) > n / 4
    colours = _column_colours(pattern[~full]) if not full.all() else np.zeros(n, int)
    colours[full] = colours.max() + 1 + np.arange(full.sum())
    read, seeded = np.where(full[rows], [columns, rows], [rows, columns])
    seeds = (colours == np.arange(colours.max() + 1)[:, None]).astype(start.dtype)
    identity = scipy.sparse.eye_array(n, format="csc")

    @jax.jit
    def derivatives(x: Array) -> tuple[Array, Array, Array]:
        (value, gradient), product = jax.linearize(jax.value_and_grad(loss), x)
        return value, gradient, jax.lax.map(product, seeds)[1][colours[seeded], read]

    def step(x: np.ndarray) -> np.ndarray:
        value, gradient, entries = map(np.asarray, derivatives(x))
        hessian = scipy.sparse.csc_array((entries, pattern.indices, pattern.indptr), (n, n))
        factors = _factors(hessian)
        shift = first = _FIRST_SHIFT * np.abs(entries).max()
        while factors.U.diagonal().min() <= 0:
            factors, shift = _factors(hessian + shift * identity), _SHIFT_GROWTH * shift
        s = -factors.solve(gradient)
        lengths = 0.5 ** np.arange(_HALVINGS)
        passing = (a for a in lengths if loss(x + a * s) <= value + _ARMIJO * a * (gradient @ s))
        length = next(passing, 0)
        # Beside a saddle, the shifted step is far too short.
        while shift > first and length >= 1 and loss(x + 2 * length * s) < loss(x + length * s):
            length *= 2
        return x + length * s

    return step


def _pattern(fun: Callable[..., Array], x: Array) -> Any:
    layout, point, frozen = Layout.split(x)
    objective, inputs, *_ = stage_objective(fun, layout, point, frozen, ())
    return Detector.of(objective, inputs, point).pattern(inputs).matrix


def _column_colours(pattern: Any) -> np.ndarray:
    """Columns that share a row get different colours."""
    meets, colours = (pattern.T @ pattern).tocsr(), np.full(pattern.shape[1], -1)
    for column, others in enumerate(np.split(meets.indices, meets.indptr[1:-1])):
        colours[column] = min(set(range(len(others) + 1)) - set(colours[others].tolist()))
    return colours


def _factors(matrix: Any) -> Any:
    """With pivots on the diagonal, so that their signs are those of the eigenvalues."""
    options = {"SymmetricMode": True}
    return scipy.sparse.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
    )
