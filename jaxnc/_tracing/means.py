"""Tests that the loss given to `mean_loss` is a mean over its rows.

A mean over some rows is the average of the means over their two halves. That takes values, which a
trace lacks. So a trace notes each untested loss, and the solver then calls the function once more.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc._checks import is_array, is_traced
from jaxnc._tracing import chunks, walk
from jaxnc._tracing.mesh import under_mesh_of
from jaxnc._tracing.parameters import Skeleton
from jaxnc._tracing.staging import CACHE_SIZE, Program, Trace, stage

_HALF = 8  # rows
_untested: ContextVar[list["Test"] | None] = ContextVar("untested", default=None)
_only_testing = ContextVar("only_testing", default=False)
# JAX traces a jitted function only once, so a later call notes nothing.
_tests_in: "weakref.WeakKeyDictionary[Program, Any]" = weakref.WeakKeyDictionary()


class NotAMeanError(ValueError):
    """The loss failed its test."""


class _TracedError(Exception):
    """Ends a call that was made for the tests alone, and has no values for them."""


class Test:
    """The test of one loss, which is repeated until it has had values that can tell."""

    def __init__(self, loss: Callable[..., Array], chunk_size: int) -> None:
        self._loss, self._chunk_size = loss, chunk_size
        self.is_open = chunk_size > 1

    def __call__(self, x: Any, dataset: Any, *args: Any) -> Array | None:
        """Test if possible. A result stands in for the mean, of which only the test is wanted."""
        only_testing = _only_testing.get()
        if not (self.is_open or only_testing):
            return None
        if is_traced((x, dataset, args, jax.device_put(0))):
            if only_testing:
                raise _TracedError
            if (untested := _untested.get()) is not None:
                untested.append(self)
            return None
        with jax.disable_jit(False), _setting(_only_testing, False):
            value = self._run(x, dataset, args)
        return value if only_testing else None

    def _run(self, x: Any, dataset: Any, args: tuple[Any, ...]) -> Array:
        rows = len(jax.tree.leaves(dataset)[0])
        blocks = chunks.count_blocks(dataset, rows, self._chunk_size)
        half = min(_HALF, self._chunk_size // blocks // 2, rows // blocks // 2)
        middle = rows // blocks // 2  # the ends may be padding
        parameters, point = Skeleton.of(x, _is_input)
        others, data = Skeleton.of((dataset, args), _is_input)

        def losses(data: list[Any], point: list[Any]) -> list[Array]:
            dataset, args = others.fill(data)

            def loss(start: int, count: int) -> Array:
                batch = chunks.take(dataset, blocks, start, count)
                return self._loss(parameters.fill(point), batch, *args)

            if not half:
                return [loss(0, 1)]
            return [loss(middle - half, 2 * half), loss(middle - half, half), loss(middle, half)]

        program, inputs = stage(under_mesh_of((x, dataset), losses), data, point)
        eps, is_random = _traits(program)
        values, nudged = _compiled(program)(inputs, point)
        if not half or is_traced(values):
            return values[0]
        whole, first, second = found = np.array(values, float)
        # At an exact fit the loss is mere rounding, which differs with the shape of the batch.
        slack = eps**0.5 * np.abs(found).max() + 2 * np.abs(np.array(nudged, float) - found).max()
        is_sum = abs(whole - first - second) <= slack
        # Random numbers, as for dropout, differ from batch to batch.
        if abs(whole - (first + second) / 2) > slack and (is_sum or not is_random):
            raise NotAMeanError(
                f"`loss` must return the mean over the rows of its batch, but it gave {whole:.6g} "
                f"for {2 * half * blocks} rows, and {first:.6g} and {second:.6g} for their halves. "
                "Use jnp.mean in place of jnp.sum, and let no row's term depend on other rows. For "
                "weights, take the mean of weight * term, where all the weights average 1."
            )
        self.is_open = self.is_open and not abs(whole) > 4 * slack
        return values[0]


@contextlib.contextmanager
def noting() -> Iterator[list[Test]]:
    """Gathers the open tests that a trace meets."""
    untested: list[Test] = []
    with _setting(_untested, untested):
        yield untested


def run_tests(traced: Trace, untested: list[Test], x: Any, call: Callable[[], Any]) -> None:
    """If values are known, make the traced call again. Each mean sees only the rows of its test."""
    if untested:
        _tests_in[traced.program] = weakref.WeakSet(untested)
    is_due = any(test.is_open for test in _tests_in.get(traced.program, ()))
    if not is_due or is_traced((traced.inputs, x)):
        return
    try:
        with jax.disable_jit(), _setting(_only_testing, True):
            call()
    except NotAMeanError:
        raise
    except Exception:  # the mean lies under a transformation, or the function runs only under jit
        pass


@contextlib.contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _is_input(leaf: Any) -> bool:
    return is_array(leaf) or isinstance(leaf, float | complex)


@functools.lru_cache(maxsize=CACHE_SIZE)
def _traits(program: Program) -> tuple[float, bool]:
    """The coarsest rounding unit in the program, and whether it draws random numbers."""
    outputs = (v.aval for eqn in walk.equations(program.jaxpr) for v in eqn.outvars)
    dtypes = {np.dtype(float), *(getattr(aval, "dtype", bool) for aval in outputs)}
    eps = max(float(jnp.finfo(d).eps) for d in dtypes if jnp.issubdtype(d, jnp.inexact))
    return eps, walk.uses(program.jaxpr, "random_bits")


@functools.lru_cache(maxsize=CACHE_SIZE)
def _compiled(program: Program) -> Callable[..., Any]:
    """The losses at a point, and at one that differs from it by a little more than rounding."""
    factor = 1 + min(64 * _traits(program)[0], 2**-7)

    def both(inputs: list[Array], point: list[Array]) -> Any:
        nudged = [u * factor if jnp.issubdtype(u.dtype, jnp.inexact) else u for u in point]
        return program(inputs, point), program(inputs, nudged)

    return jax.jit(both)
