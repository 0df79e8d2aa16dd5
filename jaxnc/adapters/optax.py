"""The solver as an Optax transformation, in place of `optax.lbfgs`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxnc import _checks
from jaxnc._api.result import result_of
from jaxnc._api.solver import Solver
from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method.bounds import Box
from jaxnc._method.records import Ending, Status
from jaxnc._precondition.given import Identity
from jaxnc._precondition.protocol import Preconditioner
from jaxnc._storage import joining, stamping
from jaxnc._tracing.parameters import Layout, PyTree
from jaxnc._tracing.squares import sum_of_squares
from jaxnc.adapters import _carried
from jaxnc.adapters._carried import Carried as _Carried  # the name in pickles of format 1
from jaxnc.adapters._checksum import checksum
from jaxnc.adapters._preconditioner import chosen_by_size

__all__ = ["AdaptiveState", "adaptive"]

_REFUSED = {
    "has_aux": "value_fn returns the loss alone, as for optax.lbfgs",
    "history": "record state.value in your own loop",
    "callback": "call it from your own loop",
    "max_time": "read a clock in your own loop",
    "progress": "show it from your own loop",
}


class AdaptiveState(NamedTuple):
    """The state of `adaptive`. In a chain, read a field with `optax.tree.get(state, name)`.

    Attributes:
        count: The calls of `update` so far.
        value: The loss after the latest update; inf before the first.
        grad: The gradient there, as `jax.grad` gives it.
        done: Whether the run has ended, with any status.
        status: A `jaxnc.Status`, as an int32 array.
        carried: Private to the solver.
    """

    count: Array  # type: ignore[assignment]  # Optax's name hides tuple.count
    value: Array
    grad: PyTree
    done: Array
    status: Array
    carried: _Carried


def adaptive(**keywords: Any) -> optax.GradientTransformationExtraArgs:
    """One step of `jaxnc.minimize` for each update. It is called as `optax.lbfgs` is.

    The updates are the whole signed step, so there is no learning rate. Stop on `state.done`: a
    loop that stops on a small gradient stops at a saddle too.

    Further keywords of `update` reach `value_fn` by name. When they, `value_fn` or `params` differ
    from what the state expects, the run evaluates again and clears `done`. Every value and gradient
    comes from `value_fn`, because those that `update` receives may be stale.

    Args:
        **keywords: Those of `jaxnc.minimize`, except `has_aux`, `history`, `callback`,
            `max_time` and `progress`. A function given as `hvp` or `preconditioner` is
            called as `function(params, v, **extra)`.

    Example:
        >>> def loss(x):
        ...     return jnp.sum((x**2 - 1) ** 2)
        >>> optimiser, params = jaxnc.adapters.optax.adaptive(), jnp.zeros(3)
        >>> state = optimiser.init(params)
        >>> while not state.done:
        ...     value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        ...     updates, state = optimiser.update(
        ...         grad, state, params, value=value, grad=grad, value_fn=loss
        ...     )
        ...     params = optax.apply_updates(params, updates)
        >>> print(abs(params).round(3))
        [1. 1. 1.]
    """
    for name, remedy in _REFUSED.items():
        if keywords.get(name) or (name == "max_time" and keywords.get(name) is not None):
            raise TypeError(f"The Optax adapter does not take {name}: {remedy}.")
    if "learning_rate" in keywords:
        raise TypeError("The updates are the whole step, so drop learning_rate.")
    for name in ("hvp", "preconditioner"):
        if callable(keywords.get(name)) and not isinstance(keywords[name], type):
            keywords[name] = _with_extra_by_name(keywords[name])
    Solver(_with_extra_by_name(jnp.sum), **keywords)  # checks the keywords now

    asked, method = keywords.get("preconditioner", "auto"), keywords.get("method", "adaptive")

    def choice(layout: Layout) -> tuple[Preconditioner, bool]:
        """The kind of a fresh state, and whether "auto" chose it. A function has no state."""
        chosen = chosen_by_size(asked, method, layout)
        if isinstance(chosen, Preconditioner):
            return chosen, chosen is not asked
        return Identity(), False

    def init(params: PyTree) -> AdaptiveState:
        params = jax.tree.map(_zeros_if_abstract, _floats_as_arrays(params))
        layout, x, frozen = Layout.split(params, "params")
        # The state's type depends on none of the user's functions.
        kind, automatic = choice(layout)
        plain: dict[str, Any] = keywords | {"hvp": "auto", "preconditioner": kind}
        stand_in = sum_of_squares(lambda _: jnp.zeros(1, layout.dtype))  # fit for GaussNewton too
        _, blank = Solver(stand_in, **plain)._start(params, ())
        state = AdaptiveState(
            count=jnp.int32(0),
            value=jnp.full((), jnp.inf, layout.dtype),
            grad=layout.merge_tangent(vectors.zeros_like(x), frozen),
            done=jnp.bool_(False),
            status=jnp.int32(Status.RUNNING),
            carried=_Carried.fresh(blank._iterate, kind, automatic),
        )
        return jax.tree.map(jnp.copy, state)  # a buffer that appears twice cannot be donated

    def update(
        grads: PyTree,
        state: AdaptiveState,
        params: PyTree = None,
        *,
        value: Any = None,
        grad: PyTree = None,
        value_fn: Callable[..., Array] | None = None,
        **extra: Any,
    ) -> tuple[PyTree, AdaptiveState]:
        del grads, value, grad
        if params is None:
            raise ValueError("update needs params: write update(grads, state, params, ...).")
        _checks.function("value_fn", value_fn, "(params, **extra) that returns the loss")
        params = _floats_as_arrays(params)
        layout, x, frozen = Layout.split(params, "params")
        kind, automatic = choice(layout)
        carried = _carried.accepted(state, None if automatic else kind)
        shapes = _carried.piece_shapes(state.grad)
        if layout.space.shapes != shapes or layout.dtype != carried.landing[0].dtype:
            raise ValueError("params must have the shapes and dtypes that init was given.")
        if (joined := joining.spans(carried.landing, 0)) != joining.spans(x, 0):
            layout, x, frozen = Layout.split(params, "params", joining.space_of(joined, shapes))
        # Under "auto", the kind that the state has stands.
        options = keywords | {"preconditioner": carried.preconditioner} if automatic else keywords
        solver = Solver(_with_extra_by_name(value_fn), **options)
        job, blank = solver._start(params, (extra,), layout.space)
        stored = carried.iterate(blank._iterate)

        objective = checksum(job.plan.objective.fun, job.given.inputs.fun)
        known = carried.checksum != _carried.UNKNOWN_OBJECTIVE
        changed = (known & (objective != carried.checksum)) | _differ(x, carried.landing)
        iterate = job.start(stored, x, needed=changed | (state.count == 0))
        ours = stamping.matches(carried.stamp, _carried.stamp_for(carried.preconditioner))
        iterate = job.within_bounds(iterate.ended(~ours, Ending.FOREIGN_STATE))
        following = job.advance(iterate, nit=iterate.counts.nit + 1)

        # Without a step, what is left to do is to undo the rounding of the previous update.
        moves = (following.counts.nit > iterate.counts.nit) | ~(changed | iterate.done)
        if bounds := job.given.bounds:
            moves |= _differ(x, Box(*bounds).projected(x))
        step = [
            jnp.where(moves, new - old, 0) for new, old in zip(following.point.x, x, strict=True)
        ]
        updates = layout.merge_tangent(step, frozen)
        if bounds:
            trees = (layout.merge_tangent(v, frozen) for v in (x, *bounds))
            updates = jax.tree.map(_landing_inside, updates, *trees)
        landing = vectors.add(x, layout.flatten(updates, "updates"))
        result = result_of(blank._with(following))
        return updates, AdaptiveState(
            count=optax.safe_increment(state.count),
            value=result.fun,
            grad=result.jac,
            done=following.done,
            status=result.status,
            carried=_Carried(
                {carried.label: jax.tree.leaves(following)},
                layout.flatten(layout.merge(landing, frozen), "params"),  # in each leaf's precision
                objective,
                carried.stamp,
            ),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _with_extra_by_name(function: Any) -> Callable[..., Any]:
    """`function(*arguments, **extra)`, for a solver whose one entry of `args` is `extra`."""

    def call(*arguments: Any) -> Any:
        return function(*arguments[:-1], **arguments[-1])

    call.__name__ = getattr(function, "__name__", call.__name__)  # for the errors of tracing
    return call


def _floats_as_arrays(params: PyTree) -> PyTree:
    """Optax optimises a Python or NumPy float wherever it stands, as a leaf of its own."""
    scalars = float | complex | np.number
    return jax.tree.map(lambda p: jnp.asarray(p) if isinstance(p, scalars) else p, params)


def _zeros_if_abstract(leaf: Any) -> Any:
    """Optax's `init` reads only types, so it takes anything that has a shape and a dtype."""
    if isinstance(leaf, Array | np.ndarray) or not (
        hasattr(leaf, "shape") and hasattr(leaf, "dtype")
    ):
        return leaf
    return jnp.zeros_like(leaf)


@jax.jit
def _landing_inside(update: Array, start: Array, lower: Array, upper: Array) -> Array:
    """The update, less its last bit where rounding would take start + update past a bound."""
    if not jnp.issubdtype(update.dtype, jnp.floating):
        return update
    end = start + update
    inwards = jnp.where(end < lower, jnp.inf, jnp.where(end > upper, -jnp.inf, update))
    return jnp.nextafter(update, inwards)


@jax.jit
def _differ(x: Vector, y: Vector) -> Array:
    return jnp.any(jnp.stack([jnp.any(u != v) for u, v in zip(x, y, strict=True)]))
