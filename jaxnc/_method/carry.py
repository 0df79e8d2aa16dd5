"""What the loop carries, and what it is told."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method import termination
from jaxnc._method.memory import Memory, first_memory
from jaxnc._method.method import Method
from jaxnc._method.records import Counts, Ending, Record
from jaxnc._method.search import Point
from jaxnc._method.termination import Phase, Watch
from jaxnc._precondition.learned import Learned
from jaxnc._tracing.objective import Objective


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that decides the compiled program, beside the types of its arguments."""

    method: Method
    objective: Objective
    learned: Learned | None
    records: bool  # keep `Iterate.record` up to date


class Limits(NamedTuple):
    gtol: Array | None
    max_steps: Array
    max_half_cost: Array
    max_step_norm: Array


class Pause(NamedTuple):
    """`advance` returns when the run has reached either total."""

    nit: Array
    half_cost: Array


class Iterate(NamedTuple):
    """The loop's carry. It can exist before any evaluation."""

    point: Point
    grad_norm: Array
    phase: Array
    ending: Array
    counts: Counts
    counted_from: Pause  # the totals at the last `init` or `refresh`
    memory: Memory
    learned: Any
    watch: Watch
    key: Array
    min_curvature: Array
    curvature_bound: Array
    record: Record
    history: Record | None

    @property
    def done(self) -> Array:
        return self.ending != Ending.RUNNING

    @property
    def spent(self) -> Pause:
        """The steps and the work since the last `init` or `refresh`."""
        counts, before = self.counts, self.counted_from
        return Pause(counts.nit - before.nit, counts.half_cost - before.half_cost)


@functools.partial(jax.jit, static_argnames=("outputs", "learned", "history"))
def blank(
    x: Vector, key: Array, outputs: tuple[Any, ...], learned: Learned | None, history: int | None
) -> Iterate:
    """An iterate at x that awaits its first evaluation. `outputs` types the value and aux."""
    dtype, zero = x[0].dtype, jnp.int32(0)
    fun, *aux = (jnp.zeros(output.shape, output.dtype) for output in outputs)
    nan = jnp.full((), jnp.nan, dtype)
    record = _no_record(fun, nan)
    return Iterate(
        point=Point(x, fun + jnp.nan, aux, vectors.sharded_zeros(x)),
        grad_norm=nan,
        phase=jnp.int32(Phase.EVALUATE),
        ending=jnp.int32(Ending.RUNNING),
        counts=Counts(*[zero] * len(Counts._fields)),
        counted_from=Pause(zero, zero),
        memory=first_memory(dtype, learned._patience(vectors.size(x)) if learned else 0),
        learned=learned and learned._blank(x),
        watch=termination.first_watch(fun, nan, nan),
        key=key,
        min_curvature=nan,
        curvature_bound=jnp.full((), -jnp.inf, dtype),
        record=record,
        history=jax.tree.map(lambda entry: jnp.full(history, entry), record) if history else None,
    )


def _no_record(fun: Array, grad_norm: Array) -> Record:
    """What a history holds where no step has been taken."""
    nan, zero = jnp.full_like(grad_norm, jnp.nan), jnp.int32(0)
    return Record(
        jnp.full_like(fun, jnp.nan), nan, nan, zero - 1, nan, zero, nan.astype(float), zero
    )


def reopened(iterate: Iterate, x: Vector) -> Iterate:
    """The iterate at x, to be evaluated again. What it learned about curvature stays."""
    if iterate.history is not None:
        empty = _no_record(iterate.point.fun, iterate.grad_norm)
        iterate = iterate._replace(history=jax.tree.map(jnp.full_like, iterate.history, empty))
    return iterate._replace(
        point=iterate.point._replace(x=x),
        phase=jnp.full_like(iterate.phase, Phase.EVALUATE),
        ending=jnp.full_like(iterate.ending, Ending.RUNNING),
        counted_from=Pause(iterate.counts.nit, iterate.counts.half_cost),
    )
