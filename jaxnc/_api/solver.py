"""`Solver`: checks the options, traces the user's functions, and hands them to the loop."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc import _checks
from jaxnc._api import bounds as box_option
from jaxnc._api import driver, option_arrays
from jaxnc._api.bounds import Bounds
from jaxnc._api.callback import Callback
from jaxnc._api.driver import Job
from jaxnc._api.result import Result, result_of
from jaxnc._api.state import Labels, State
from jaxnc._checks import is_traced
from jaxnc._linalg.space import Space
from jaxnc._linalg.vectors import Vector
from jaxnc._method import state as loop_state
from jaxnc._method.method import Method
from jaxnc._method.plan import Given, Plan, may_replace_cg
from jaxnc._method.records import Ending, Limits
from jaxnc._precondition.automatic import automatic, may_be_sparse
from jaxnc._precondition.given import Identity, UserFunction
from jaxnc._precondition.protocol import LARGEST_BYTES, Preconditioner, check_size
from jaxnc._sampling.rounds import Sample
from jaxnc._storage import stamping
from jaxnc._storage.stamping import Stamp
from jaxnc._tracing import narrowing
from jaxnc._tracing.batches import Batches, SampledMean, holds_sampled_mean, stage_batches
from jaxnc._tracing.mesh import under_mesh_of
from jaxnc._tracing.objective import Inputs, Staged, check_hvp, stage_objective
from jaxnc._tracing.parameters import Layout, PyTree
from jaxnc._tracing.squares import SumOfSquares

DEFAULT_MAX_STEPS = 50_000
_BYTES_PER_RECORD = 52  # in float64
_NOT_SAMPLED = (
    "Inside another function, mean_loss(..., sampled=True) uses all the rows in every step. Give "
    "it to minimize or Solver itself, with the data set in args, and put any penalty in its loss."
)

PreconditionerOption = str | Preconditioner | Callable[..., PyTree] | None
StagedBatches = tuple[Batches, Inputs] | None


class Solver:
    """`jaxnc.minimize`, one step at a time. It takes the same keywords.

    Every method is pure, and works under `jit`, `vmap` and `scan`.

    Example:
        >>> solver = jaxnc.Solver(lambda x: jnp.sum((x**2 - 1) ** 2))
        >>> state = solver.init(jnp.zeros(3))
        >>> while not state.done:
        ...     state = solver.step(state)
        >>> print(solver.result(state).success, abs(state.x).round(3))
        True [1. 1. 1.]
    """

    def __init__(
        self,
        fun: Callable[..., Any],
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
    ) -> None:
        _checks.function("fun", fun, "(x, *args) that returns a scalar")
        if not isinstance(method, Method):
            method = Method.preset(method)
        if gtol is not None:
            _checks.number("gtol", gtol, 0)
        if ftol is not None:
            _checks.number("ftol", ftol, 0, below=1)
        if max_time is not None:
            _checks.number("max_time", max_time, 0)
        _checks.integer("max_steps", max_steps, 0)
        if max_cost is not None:
            _checks.number("max_cost", max_cost, 1)  # the first gradient costs 1
        if max_step_norm is not None:
            _checks.number("max_step_norm", max_step_norm, 0, strict=True)
        for name, value in (("has_aux", has_aux), ("history", history), ("progress", progress)):
            _checks.flag(name, value)
        if history and is_traced(max_steps):
            raise TypeError("With history=True, max_steps sizes the history. Pass a Python int.")
        if history:
            needed = _BYTES_PER_RECORD * int(max_steps)
            remedy = "Lower max_steps, or use a callback."
            check_size("history=True", f"max_steps={max_steps:,}", needed, LARGEST_BYTES, remedy)
        box_option.check_form(bounds)
        if check_curvature is not None:
            method = dataclasses.replace(method, check_curvature=check_curvature)
        check_hvp(hvp)
        if callback is not None:
            _checks.function("callback", callback, "(record)")

        if has_aux and isinstance(fun, SumOfSquares):  # so its residual returns the pair
            fun = dataclasses.replace(fun, has_aux=True)

        self._fun, self._has_aux, self._hvp, self._bounds = fun, has_aux, hvp, bounds
        self._laid_out: tuple[Any, tuple[Vector, Vector]] | None = None
        self._gtol = method.gtol if gtol is None else gtol
        self._method = dataclasses.replace(method, gtol=None)  # a new gtol compiles nothing
        self._max_steps, self._max_cost, self._max_step_norm = max_steps, max_cost, max_step_norm
        self._ftol, self._max_time = ftol, max_time
        self._key = option_arrays.key_data(key)
        self._preconditioner = _checked_preconditioner(preconditioner, method)
        self._apply = preconditioner if callable(preconditioner) else None
        self._history = max(int(max_steps), 1) if history else None
        self._callback, self._progress = callback, progress

    def init(self, x0: PyTree, args: tuple[Any, ...] = ()) -> State:
        """The state at `x0`, with the objective evaluated there."""
        job, state = self._start(x0, args)
        return state._with(job.start(state._iterate, state._iterate.point.x))._on_its_devices()

    def step(self, state: State, args: tuple[Any, ...] = ()) -> State:
        """Take one step, or find that the run is done. A done state is left as it is."""
        return driver.step(*self._continue(state, args), self._callback)

    def run(self, state: State, args: tuple[Any, ...] = ()) -> State:
        """Step until done."""
        return self._run(*self._continue(state, args))

    def refresh(self, state: State, args: tuple[Any, ...] = (), x: PyTree = None) -> State:
        """Evaluate again, for new `args` or at a new point `x`, and clear `done`.

        What the run has learned about curvature stays. `max_steps`, `max_cost`, `max_time` and
        `history` count from here.
        """
        _check_type(state)
        vector = state._iterate.point.x
        if x is not None:
            layout, vector, frozen = Layout.split(x, "x", state._labels.layout.space)
            if layout != state._labels.layout:
                raise ValueError("x must have the structure, shapes and dtypes of state.x.")
            state = dataclasses.replace(state, _frozen=frozen)
        job, state = self._continue(state, args, new_args=True)
        iterate = job.start(state._iterate, vector)
        return self._accepted(state._with(iterate))._on_its_devices()

    def result(self, state: State) -> Result:
        """The result so far. Its status is `RUNNING` until the state is done."""
        state = self._accepted(state)
        return result_of(state, self._box(state._labels.layout, state._iterate.point.x))

    def _run(self, job: Job, state: State) -> State:
        return driver.run(job, state, self._callback, self._progress)

    def _start(
        self, x0: PyTree, args: tuple[Any, ...], space: Space | None = None
    ) -> tuple[Job, State]:
        """The job, and a state that awaits its first evaluation."""
        layout, x, frozen = Layout.split(x0, space=space)
        bounds = self._box(layout, x)
        staged, batches = self._stage(layout, x, frozen, args)
        chosen = self._preconditioner or automatic(
            layout.space, layout.dtype, staged.objective, may_replace_cg(self._method), bool(bounds)
        )
        blank = under_mesh_of(x, loop_state.blank)
        iterate = blank(x, self._key, tuple(staged.outputs), chosen, layout.space, self._history)
        hvp, is_automatic = staged.objective.hvp_name, self._preconditioner is None
        labels = Labels(
            layout, staged.aux, hvp, chosen, is_automatic, may_be_sparse(staged.objective)
        )
        state = _with_sample(State(iterate, frozen, labels, self._stamp(labels)), batches, True)
        return self._job(staged, batches, state, bounds, args), state

    def _box(self, layout: Layout, x: Vector) -> tuple[Vector, Vector] | None:
        """The bounds as vectors. Steps from plain Python share them."""
        if self._bounds is None or is_traced(x):
            return self._bounds and box_option.as_vectors(self._bounds, layout, x)
        like = layout, [u.sharding if isinstance(u, Array) else None for u in x]
        if self._laid_out is not None and self._laid_out[0] == like:
            return self._laid_out[1]
        box = box_option.as_vectors(self._bounds, layout, x)
        self._laid_out = None if is_traced(box) else (like, box)
        return box

    def _kind(self, labels: Labels) -> Preconditioner:
        """The state's kind, with this solver's options where those do not shape the state."""
        own, text = self._preconditioner, stamping.preconditioner_text
        return own if own and text(own) == text(labels.preconditioner) else labels.preconditioner

    def _stamp(self, labels: Labels) -> Stamp:
        """The stamp that this solver gives to a state, and expects of one."""
        chosen = self._preconditioner or labels.preconditioner  # what "auto" chose at first stands
        if isinstance(chosen, UserFunction) and self._apply is None:
            chosen = Identity()
        return stamping.stamp_of(self._method, chosen, labels.layout)

    def _accepted(self, state: State) -> State:
        """Refuse another solver's state. Compiled code cannot raise, so there the run ends."""
        _check_type(state)
        expected = self._stamp(state._labels)
        if not is_traced(state._stamp):
            stamping.check(state._stamp, expected)
            return state
        ours = stamping.matches(state._stamp, expected)
        return state._with(state._iterate.ended(~ours, Ending.FOREIGN_STATE))

    def _continue(
        self, state: State, args: tuple[Any, ...], new_args: bool = False
    ) -> tuple[Job, State]:
        """The job that takes a state on, and the state made fit for it."""
        state = self._accepted(state)
        if batch := state._iterate.ending.shape:
            raise ValueError(f"state holds a batch of runs, of shape {batch}. Use jax.vmap.")
        layout, x = state._labels.layout, state._iterate.point.x
        staged, batches = self._stage(layout, x, state._frozen, args)
        state = _with_sample(_with_outputs_of(staged, state, new_args), batches, new_args)
        if self._history is not None:
            state = _with_room_for(self._history, state)
        job = self._job(staged, batches, state, self._box(layout, x), args)
        return job, state if new_args else state._with(job.within_bounds(state._iterate))

    def _stage(
        self, layout: Layout, x: Vector, frozen: list[Array], args: tuple[Any, ...]
    ) -> tuple[Staged, StagedBatches]:
        """The objective, and that of a batch if the run is to take samples."""

        def stage(fun: Any, args: tuple[Any, ...], hvp: Any, **options: Any) -> Staged:
            fun = under_mesh_of((x, args), fun)
            return stage_objective(fun, layout, x, frozen, args, hvp=hvp, **options)

        fun = self._fun
        if isinstance(fun, SampledMean) and isinstance(args, tuple):
            narrowing.check(args, "args")
            args = jax.tree.map(_on_device, args)  # once, for both traces
        staged = stage(fun, args, self._hvp, has_aux=self._has_aux, preconditioner=self._apply)
        if isinstance(fun, SampledMean):
            return staged, stage_batches(fun, args, self._hvp, stage)
        if holds_sampled_mean(staged.objective.fun):
            warnings.warn(_NOT_SAMPLED, stacklevel=4)
        return staged, None

    def _job(
        self,
        staged: Staged,
        sampled: StagedBatches,
        state: State,
        bounds: tuple[Vector, Vector] | None,
        args: tuple[Any, ...],
    ) -> Job:
        def value(x: Vector) -> Array:
            output = self._fun(state._labels.layout.merge(x, state._frozen), *args)
            return output[0] if self._has_aux else output

        kind, x = self._kind(state._labels), state._iterate.point.x
        kind._check(staged.objective)
        kind = kind._prepared(staged.objective, staged.inputs, state._labels.layout, x, bounds)
        batches, batch_inputs = sampled or (None, None)
        plan = Plan(self._method, staged.objective, kind, batches)
        dtype = state._labels.layout.dtype
        longest = math.inf if self._max_step_norm is None else self._max_step_norm
        limits = Limits(
            gtol=None if self._gtol is None else option_arrays.scalar(self._gtol, dtype),
            max_steps=option_arrays.count(self._max_steps),
            max_half_cost=option_arrays.count(
                math.inf if self._max_cost is None else 2 * self._max_cost
            ),
            max_step_norm=option_arrays.scalar(longest, dtype),
            ftol=None if self._ftol is None else option_arrays.scalar(self._ftol, dtype),
        )
        given = Given(staged.inputs, limits, bounds, batch_inputs)
        return Job(plan, given, jax.grad(value), self._max_time)


def _checked_preconditioner(option: Any, method: Method) -> Preconditioner | None:
    """None leaves the choice until the objective has been traced."""
    if isinstance(option, type) and issubclass(option, Preconditioner):
        raise TypeError(f"preconditioner must be an instance: write {option.__name__}().")
    if isinstance(option, Preconditioner):
        return option
    if callable(option):
        return UserFunction()
    if option is not None:
        others = "None, one of jaxnc.preconditioners, or a function apply(x, v, *args)"
        _checks.one_of("preconditioner", option, ("auto",), others)
    return Identity() if option is None or method.preconditioner is None else None


def _check_type(state: Any) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from Solver.init, but it is a {type(state).__name__}. "
            "To open a stored one, use jaxnc.checkpoint.restore or jaxnc.checkpoint.migrate."
        )


def _with_outputs_of(staged: Staged, state: State, new_args: bool) -> State:
    """Check that fun returns what the state holds. With `new_args`, aux may change."""
    point = state._iterate.point
    held, returned = (
        [(array.shape, array.dtype) for array in arrays]
        for arrays in ([point.fun, *point.aux], staged.outputs)
    )
    if held != returned:
        if held[0] != returned[0] or not new_args:
            now, was = (
                ", ".join(map(stamping.type_text, arrays))
                for arrays in (staged.outputs, [point.fun, *point.aux])
            )
            remedy = "Solver.refresh" if held[0] == returned[0] else "Solver.init"
            raise TypeError(
                f"With these args, the value and aux of fun are ({now}), but the state holds "
                f"({was}). Pass the args last given to init or refresh, or give these to {remedy}."
            )
        aux = [jnp.zeros(*shape_and_dtype) for shape_and_dtype in returned[1:]]
        state = state._with(state._iterate._replace(point=point._replace(aux=aux)))
    elif not new_args or staged.aux.structure == state._labels.aux.structure:
        return state
    return dataclasses.replace(state, _labels=dataclasses.replace(state._labels, aux=staged.aux))


def _on_device(leaf: Any) -> Any:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) and _checks.is_array(leaf) else leaf


def _with_sample(state: State, batches: StagedBatches, new_args: bool) -> State:
    """The state with a sample if the run takes any. Only a new start may add or drop it."""
    it = state._iterate
    if (it.sample is None) == (batches is None):
        return state
    if not new_args:
        raise ValueError(
            f"The state is that of a run {'without' if batches else 'with'} samples, but this fun "
            "and these args make the other kind. Give them to Solver.refresh first."
        )
    return state._with(it._replace(sample=batches and Sample.none(it.point)))


def _with_room_for(steps: int, state: State) -> State:
    """Lengthen the history of a run that resumes with a greater `max_steps`."""
    it = state._iterate
    if it.history is None or len(it.history.fun) >= steps:
        return state
    empty = loop_state.no_record(it.point.fun.dtype, it.grad_norm.dtype)
    history = jax.tree.map(
        lambda none, old: jnp.full(steps, none).at[: len(old)].set(old), empty, it.history
    )
    return state._with(it._replace(history=history))
