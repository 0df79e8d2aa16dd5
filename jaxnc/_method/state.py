"""The loop's state: all that a run carries from one step to the next."""

import functools
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.space import Space
from jaxnc._linalg.vectors import Vector
from jaxnc._method import forcing, stopping
from jaxnc._method.forcing import StepControl
from jaxnc._method.records import Certificate, Counts, Ending, Point, Record, Tally
from jaxnc._method.stopping import Halt, Progress, Window
from jaxnc._precondition.protocol import Preconditioner

# Stored states keep the working memory only if it has this tag. Raise the number when a field
# changes its meaning or its type, but not its name.
LAYOUT = np.uint32(
    zlib.crc32(repr((1, Progress._fields, Window._fields, StepControl._fields)).encode())
)


class LoopState(NamedTuple):
    """The run between two steps. It can exist before any evaluation.

    Where a figure is missing it holds −inf, so that `jax.debug_nans` finds only the user's NaNs.
    """

    point: Point
    grad_norm: Array
    start: Vector  # x at the last `init` or `refresh`
    first_fun: Array  # f there
    counts: Counts
    counted_from: Tally  # the totals there
    ending: Array
    learned: Any  # the preconditioner's state
    key: Array
    certificate: Certificate
    record: Record
    history: Record | None
    seconds: Array  # that `max_time` has counted since the last `init` or `refresh`
    sample: Any  # belongs to a run on a growing sample, and is otherwise None
    # The working memory, which is all scalars. Another release may rebuild it.
    progress: Progress
    control: StepControl
    layout: Array

    @property
    def done(self) -> Array:
        return self.ending != Ending.RUNNING

    @property
    def spent(self) -> Tally:
        """The steps and the work since the last `init` or `refresh`."""
        counts, before = self.counts, self.counted_from
        return Tally(counts.nit - before.nit, counts.half_cost - before.half_cost)

    def is_before(self, pause: Tally) -> Array:
        return (self.counts.nit < pause.nit) & (self.counts.half_cost < pause.half_cost)

    def ended(self, condition: Array, ending: Array | int) -> "LoopState":
        """The state with this ending, if the condition holds."""
        return self._replace(ending=jnp.where(condition, ending, self.ending))

    def stepped(self, kind: Array, alpha: Array, curvature: Array, ncg: Array) -> "LoopState":
        """The state with a count and a record of the step that has led to its point."""
        counts = self.counts.plus(nit=1)
        cost = counts.half_cost.astype(self.record.cost.dtype) / 2
        record = Record(
            self.point.fun, self.grad_norm, alpha, kind, curvature, ncg, cost, counts.nit
        )
        return self._replace(counts=counts, record=record)


@functools.partial(jax.jit, static_argnames=("outputs", "preconditioner", "space", "history"))
def blank(
    x: Vector,
    key: Array,
    outputs: tuple[Any, ...],
    preconditioner: Preconditioner,
    space: Space,
    history: int | None,
) -> LoopState:
    """A state at x that has yet to be evaluated. `outputs` types the value and aux."""
    dtype, zero = x[0].dtype, jnp.int32(0)
    fun, *aux = (jnp.zeros(output.shape, output.dtype) for output in outputs)
    record, patience = no_record(fun.dtype, dtype), preconditioner._patience(space.size)
    return LoopState(
        point=Point(x, fun + jnp.inf, aux, vectors.sharded_zeros(x)),
        grad_norm=jnp.full((), jnp.inf, dtype),
        start=x,
        first_fun=fun,
        counts=Counts(*[zero] * len(Counts._fields)),
        counted_from=Tally(zero, zero),
        ending=jnp.int32(Ending.RUNNING),
        learned=preconditioner._blank(x, space),
        key=key,
        certificate=Certificate.none(dtype),
        record=record,
        history=jax.tree.map(lambda entry: jnp.full(history, entry), record) if history else None,
        seconds=jnp.float32(0),
        sample=None,
        progress=stopping.no_progress(fun.dtype, dtype),
        control=forcing.first_control(dtype, patience),
        layout=jnp.asarray(LAYOUT),
    )


def no_record(value_dtype: Any, dtype: Any) -> Record:
    """What a history holds where no step has been taken."""
    fun, missing, cost = (jnp.full((), -jnp.inf, kind) for kind in (value_dtype, dtype, float))
    zero = jnp.int32(0)
    return Record(fun, missing, missing, zero - 1, missing, zero, cost, zero)


def reopened(state: LoopState, x: Vector) -> LoopState:
    """The state at x, to be evaluated again. What it learned about curvature stays."""
    point, dtype = state.point, state.grad_norm.dtype
    if state.history is not None:
        empty = no_record(point.fun.dtype, dtype)
        state = state._replace(history=jax.tree.map(jnp.full_like, state.history, empty))
    return state._replace(
        point=point._replace(x=x),
        ending=jnp.full_like(state.ending, Ending.RUNNING),
        seconds=jnp.zeros_like(state.seconds),
        counted_from=Tally(state.counts.nit, state.counts.half_cost),
        certificate=Certificate.none(dtype),
    )


def with_fresh_memory(state: LoopState, gtol: Array | None) -> LoopState:
    """The state with the working memory of a run that has just come to its evaluated point."""
    size, fun = vectors.wide_norm(state.point.x), state.point.fun
    gained = jnp.fmax(state.first_fun - fun, 0).astype(size.dtype)
    return state._replace(
        progress=stopping.opened(fun, state.grad_norm, gained, size, state.spent, gtol),
        control=forcing.at_new_point(state.control, size),
    )


def rebuilt_memory(state: LoopState, patience: int | None) -> tuple[Progress, StepControl, Array]:
    """The working memory for a state that another release has stored. The run goes on by evaluating
    and verifying its point."""
    control = forcing.first_control(state.grad_norm.dtype, patience)
    state = with_fresh_memory(state._replace(control=control), None)
    return state.progress._replace(halt=jnp.int32(Halt.TURN)), state.control, jnp.asarray(LAYOUT)
