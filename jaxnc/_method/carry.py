"""What the loop carries."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.space import Space
from jaxnc._linalg.vectors import Vector
from jaxnc._method import effort, probe, termination
from jaxnc._method.effort import Effort
from jaxnc._method.flat import Excursion
from jaxnc._method.probe import Certificate
from jaxnc._method.records import Counts, Ending, Point, Record, Tally
from jaxnc._method.termination import Control
from jaxnc._precondition.protocol import Preconditioner


class Iterate(NamedTuple):
    """The run between two steps. It can exist before any evaluation.

    Where a figure is missing it holds −inf, so that `jax.debug_nans` finds only the user's NaNs.
    """

    point: Point
    grad_norm: Array
    start: Vector  # x at the last `init` or `refresh`
    counts: Counts
    counted_from: Tally  # the totals at the last `init` or `refresh`
    control: Control
    effort: Effort
    learned: Any  # the preconditioner's state
    key: Array
    certificate: Certificate
    record: Record
    history: Record | None
    excursion: Excursion | None = None  # only inside the loop

    @property
    def ending(self) -> Array:
        return self.control.ending

    @property
    def done(self) -> Array:
        return self.ending != Ending.RUNNING

    @property
    def spent(self) -> Tally:
        """The steps and the work since the last `init` or `refresh`."""
        counts, before = self.counts, self.counted_from
        return Tally(counts.nit - before.nit, counts.half_cost - before.half_cost)

    def ended(self, condition: Array, ending: int) -> "Iterate":
        return self._replace(control=termination.ended(self.control, condition, ending))


@functools.partial(jax.jit, static_argnames=("outputs", "preconditioner", "space", "history"))
def blank(
    x: Vector,
    key: Array,
    outputs: tuple[Any, ...],
    preconditioner: Preconditioner,
    space: Space,
    history: int | None,
) -> Iterate:
    """An iterate at x that `step.start` has yet to evaluate. `outputs` types the value and aux."""
    dtype, zero = x[0].dtype, jnp.int32(0)
    fun, *aux = (jnp.zeros(output.shape, output.dtype) for output in outputs)
    control = termination.opened(jnp.zeros((), dtype), fun)
    first = effort.first_effort(dtype, preconditioner._patience(space.size))
    record = no_record(fun.dtype, dtype)
    return Iterate(
        point=Point(x, fun + jnp.inf, aux, vectors.sharded_zeros(x)),
        grad_norm=jnp.full((), jnp.inf, dtype),
        start=x,
        counts=Counts(*[zero] * len(Counts._fields)),
        counted_from=Tally(zero, zero),
        control=control,
        effort=first,
        learned=preconditioner._blank(x, space),
        key=key,
        certificate=probe.no_certificate(dtype),
        record=record,
        history=jax.tree.map(lambda entry: jnp.full(history, entry), record) if history else None,
    )


def no_record(value_dtype: Any, dtype: Any) -> Record:
    """What a history holds where no step has been taken."""
    fun, missing, cost = (jnp.full((), -jnp.inf, kind) for kind in (value_dtype, dtype, float))
    zero = jnp.int32(0)
    return Record(fun, missing, missing, zero - 1, missing, zero, cost, zero)


def reopened(iterate: Iterate, x: Vector) -> Iterate:
    """The iterate at x, to be evaluated again. What it learned about curvature stays."""
    point, dtype = iterate.point, iterate.grad_norm.dtype
    if iterate.history is not None:
        empty = no_record(point.fun.dtype, dtype)
        iterate = iterate._replace(history=jax.tree.map(jnp.full_like, iterate.history, empty))
    control = termination.opened(vectors.wide_norm(x), point.fun)
    return iterate._replace(
        point=point._replace(x=x),
        start=x,
        counted_from=Tally(iterate.counts.nit, iterate.counts.half_cost),
        control=control,
        effort=effort.at_new_point(iterate.effort, control.first_size),
        certificate=probe.no_certificate(dtype),
    )
