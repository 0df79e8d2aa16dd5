"""`Solver`: checks the options, traces the user's functions, and hands them to the loop."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc import _checks
from jaxnc._api import driver, option_arrays
from jaxnc._api.callback import Callback
from jaxnc._api.driver import Job
from jaxnc._api.result import Result, result_of
from jaxnc._api.state import Labels, State
from jaxnc._checks import is_traced
from jaxnc._linalg.vectors import Vector
from jaxnc._method import carry
from jaxnc._method.carry import Limits, Plan
from jaxnc._method.method import Method
from jaxnc._method.records import Ending
from jaxnc._precondition import learned
from jaxnc._precondition.learned import Learned
from jaxnc._storage import stamping
from jaxnc._storage.stamping import Stamp
from jaxnc._tracing.mesh import under_mesh_of
from jaxnc._tracing.objective import Staged, check_hvp, stage_objective
from jaxnc._tracing.parameters import Layout, PyTree

DEFAULT_MAX_STEPS = 50_000

Preconditioner = str | Learned | Callable[..., PyTree] | None


class Solver:
    """`jaxnc.minimize`, one step at a time. It takes the same keywords.

        solver = jaxnc.Solver(fun)
        state = solver.init(x0, args)
        while not state.done:
            state = solver.step(state, args)
        result = solver.result(state)

    Every method is pure, and works under `jit`, `vmap` and `scan`.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        *,
        method: str | Method = "adaptive",
        gtol: float | Array | None = None,
        max_steps: int = DEFAULT_MAX_STEPS,
        max_cost: float | Array | None = None,
        max_step_norm: float | Array | None = None,
        has_aux: bool = False,
        check_curvature: bool | None = None,
        key: Array | None = None,
        hvp: str | Callable[..., PyTree] = "auto",
        preconditioner: Preconditioner = "auto",
        history: bool = False,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> None:
        _checks.function("fun", fun, "(x, *args) that returns a scalar")
        if not isinstance(method, Method):
            method = Method.preset(method)
        if gtol is not None:
            _checks.number("gtol", gtol, 0)
        _checks.integer("max_steps", max_steps, 0)
        if max_cost is not None:
            _checks.number("max_cost", max_cost, 1)  # the first gradient costs 1
        if max_step_norm is not None:
            _checks.number("max_step_norm", max_step_norm, 0, strict=True)
        for name, value in (("has_aux", has_aux), ("history", history), ("progress", progress)):
            _checks.flag(name, value)
        if history and is_traced(max_steps):
            raise TypeError("With history=True, max_steps sizes the history. Pass a Python int.")
        if check_curvature is not None:
            method = dataclasses.replace(method, check_curvature=check_curvature)
        check_hvp(hvp)
        if callback is not None:
            _checks.function("callback", callback, "(record)")

        self._fun, self._has_aux, self._hvp = fun, has_aux, hvp
        self._gtol = method.gtol if gtol is None else gtol
        self._method = dataclasses.replace(method, gtol=None)  # a new gtol compiles nothing
        self._max_steps, self._max_cost, self._max_step_norm = max_steps, max_cost, max_step_norm
        self._key = option_arrays.key_data(key)
        self._preconditioner = _checked_preconditioner(preconditioner, method)
        self._history = max(int(max_steps), 1) if history else None
        self._callback, self._progress = callback, progress

    def init(self, x0: PyTree, args: tuple[Any, ...] = ()) -> State:
        """The state at `x0`, with the objective evaluated there."""
        return driver.evaluate(*self._start(x0, args))._on_its_devices()

    def step(self, state: State, args: tuple[Any, ...] = ()) -> State:
        """Take one step, or find that the run is done. A done state is left as it is."""
        return driver.step(*self._continue(state, args), self._callback)

    def run(self, state: State, args: tuple[Any, ...] = ()) -> State:
        """Step until done."""
        return self._run(*self._continue(state, args))

    def refresh(self, state: State, args: tuple[Any, ...] = (), x: PyTree = None) -> State:
        """Evaluate again, for new `args` or at a new point `x`, and clear `done`.

        What the run has learned about curvature stays. `max_steps`, `max_cost` and `history`
        count from here.
        """
        _check_type(state)
        vector = state._iterate.point.x
        if x is not None:
            layout, vector, frozen = Layout.split(x, "x")
            if layout != state._labels.layout:
                raise ValueError("x must have the structure, shapes and dtypes of state.x.")
            state = dataclasses.replace(state, _frozen=frozen)
        state = state._with(carry.reopened(state._iterate, vector))
        return driver.evaluate(*self._continue(state, args, new_args=True))._on_its_devices()

    def result(self, state: State) -> Result:
        """The result so far. Its status is `RUNNING` until the state is done."""
        return result_of(self._accepted(state))

    def _run(self, job: Job, state: State) -> State:
        return driver.run(job, state, self._callback, self._progress)

    def _start(self, x0: PyTree, args: tuple[Any, ...]) -> tuple[Job, State]:
        """The job, and a state that awaits its first evaluation."""
        layout, x, frozen = Layout.split(x0)
        staged = self._stage(layout, x, frozen, args)
        chosen = self._learned(x, staged.objective.fun.flops)
        blank = under_mesh_of(x, carry.blank)
        iterate = blank(x, self._key, tuple(staged.outputs), chosen, self._history)
        name = self._name_of(chosen)
        labels = Labels(layout, staged.aux, staged.objective.hvp_name, name, chosen)
        state = State(iterate, frozen, labels, self._stamp(labels))
        return self._job(staged, state), state

    def _stamp(self, labels: Labels) -> Stamp:
        """The stamp that this solver gives to a state, and expects of one."""
        asked = self._preconditioner
        # What "auto" chose at the start stands.
        chosen = (
            labels.learned if asked == "auto" else asked if isinstance(asked, Learned) else None
        )
        return stamping.stamp_of(self._method, self._name_of(chosen), chosen, labels.layout)

    def _accepted(self, state: State) -> State:
        """Refuse another solver's state. Compiled code cannot raise, so there the run ends."""
        _check_type(state)
        expected = self._stamp(state._labels)
        if not is_traced(state._stamp):
            stamping.check(state._stamp, expected)
            return state
        ours = stamping.matches(state._stamp, expected)
        ending = jnp.where(ours, state._iterate.ending, Ending.FOREIGN_STATE)
        return state._with(state._iterate._replace(ending=ending))

    def _continue(
        self, state: State, args: tuple[Any, ...], new_args: bool = False
    ) -> tuple[Job, State]:
        """The job that takes a state on, and the state made fit for it."""
        state = self._accepted(state)
        if batch := state._iterate.ending.shape:
            raise ValueError(f"state holds a batch of runs, of shape {batch}. Use jax.vmap.")
        staged = self._stage(state._labels.layout, state._iterate.point.x, state._frozen, args)
        state = _with_outputs_of(staged, state, new_args)
        if self._history is not None:
            state = _with_room_for(self._history, state)
        return self._job(staged, state), state

    def _stage(
        self, layout: Layout, x: Vector, frozen: list[Array], args: tuple[Any, ...]
    ) -> Staged:
        apply = self._preconditioner if callable(self._preconditioner) else None
        return stage_objective(
            under_mesh_of((x, args), self._fun),
            layout,
            x,
            frozen,
            args,
            has_aux=self._has_aux,
            hvp=self._hvp,
            preconditioner=apply,
        )

    def _learned(self, x: Vector, flops: float | None) -> Learned | None:
        if self._preconditioner == "auto":
            return learned.automatic(x, flops)
        return self._preconditioner if isinstance(self._preconditioner, Learned) else None

    def _name_of(self, chosen: Learned | None) -> str:
        if chosen is None:
            return "user" if callable(self._preconditioner) else "none"
        return "dense" if isinstance(chosen, learned.Dense) else "limited-memory"

    def _job(self, staged: Staged, state: State) -> Job:
        records = state._iterate.history is not None or self._callback is not None
        plan = Plan(self._method, staged.objective, state._labels.learned, records)
        dtype = state._labels.layout.dtype
        longest = math.inf if self._max_step_norm is None else self._max_step_norm
        limits = Limits(
            gtol=None if self._gtol is None else option_arrays.scalar(self._gtol, dtype),
            max_steps=option_arrays.count(self._max_steps),
            max_half_cost=option_arrays.count(
                math.inf if self._max_cost is None else 2 * self._max_cost
            ),
            max_step_norm=option_arrays.scalar(longest, dtype),
        )
        return Job(plan, staged.inputs, limits)


def _checked_preconditioner(preconditioner: Any, method: Method) -> Preconditioner:
    if isinstance(preconditioner, type) and issubclass(preconditioner, Learned):
        raise TypeError(f"preconditioner must be an instance: write {preconditioner.__name__}().")
    if preconditioner is None or callable(preconditioner) or isinstance(preconditioner, Learned):
        return preconditioner
    others = "None, one of jaxnc.preconditioners, or a function apply(x, v, *args)"
    _checks.one_of("preconditioner", preconditioner, ("auto",), others)
    return method.preconditioner


def _check_type(state: Any) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from Solver.init, but it is a {type(state).__name__}. "
            "To restore one with Orbax, give it a state as the target."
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


def _with_room_for(steps: int, state: State) -> State:
    """Lengthen the history of a run that resumes with a greater `max_steps`."""
    it = state._iterate
    if it.history is None or len(it.history.fun) >= steps:
        return state
    value = jax.ShapeDtypeStruct((), it.point.fun.dtype)
    empty = carry.blank([it.grad_norm], it.key, (value,), None, steps).history
    history = jax.tree.map(lambda new, old: new.at[: len(old)].set(old), empty, it.history)
    return state._with(it._replace(history=history))
