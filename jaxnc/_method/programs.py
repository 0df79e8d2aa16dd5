"""Runs the solver's pieces: as one program under a transformation, and from plain Python each as a
program of its own, which is compiled when a run first reaches it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnc._linalg import backend
from jaxnc._linalg.vectors import Vector
from jaxnc._method.plan import Given, Parts, Plan, resolve
from jaxnc._method.state import LoopState
from jaxnc._tracing.mesh import under_mesh_of

T = TypeVar("T")
# So cheap a loss takes longer to trace at each call than to minimise, even without optimising.
_TINY_FLOPS = 2000
Bounds = tuple[Vector, Vector] | None


@dataclasses.dataclass(frozen=True)
class FromPython:
    """Python itself takes the branches and runs the loops."""

    plan: Plan
    given: Given

    are_traced = False

    def call(self, piece: Callable[..., T], state: LoopState, *rest: Any) -> T:
        """`piece(parts, state, *rest)`."""
        objective = self.plan.objective
        tiny = max(objective.fun.flops, objective.space.size**2) <= _TINY_FLOPS
        return _compiled(piece, self.plan, optimised=not tiny)(state, self.given, *rest)

    def within(self, bounds: Bounds) -> "FromPython":
        return FromPython(self.plan, self.given._replace(bounds=bounds))

    def read(self, *scalars: Array) -> list[Any]:
        """The scalars, where Python can work with them."""
        # One that lay on the state's devices would compile the next piece again.
        return [np.asarray(scalar.addressable_data(0))[()] for scalar in scalars]

    def where(self, condition: Any, if_true: Any, if_false: Any) -> Any:
        return if_true if condition else if_false

    def when(self, condition: Any, update: Callable[[T], T], carry: T) -> T:
        return update(carry) if condition else carry

    def repeat(self, body: Callable[[T], T], again: Callable[[T], Any], carry: T) -> T:
        """Apply `body` once, and then for as long as `again` holds."""
        while again(carry := body(carry)):
            pass
        return carry


@dataclasses.dataclass(frozen=True)
class Traced:
    """The same methods, inside a program that is being traced."""

    parts: Parts

    are_traced = True

    @property
    def plan(self) -> Plan:
        return self.parts.plan

    @property
    def given(self) -> Given:
        return self.parts.given

    def call(self, piece: Callable[..., T], state: LoopState, *rest: Any) -> T:
        return piece(self.parts, state, *rest)

    def within(self, bounds: Bounds) -> "Traced":
        return Traced(resolve(self.plan, self.given._replace(bounds=bounds))) if bounds else self

    def read(self, *scalars: Array) -> list[Any]:
        return list(scalars)

    def where(self, condition: Any, if_true: Any, if_false: Any) -> Any:
        return jnp.where(condition, if_true, if_false)

    def when(self, condition: Any, update: Callable[[T], T], carry: T) -> T:
        return backend.when(condition, update, carry)

    def repeat(self, body: Callable[[T], T], again: Callable[[T], Any], carry: T) -> T:
        def trip(now: tuple[Array, T]) -> tuple[Array, T]:
            carry = body(now[1])
            return again(carry), carry

        return lax.while_loop(lambda now: now[0], trip, (jnp.bool_(True), carry))[1]


Programs = FromPython | Traced


def as_one(piece: Callable[..., T], plan: Plan, state: LoopState, given: Given, *rest: Any) -> T:
    """`piece(parts, state, *rest)` as one program, which a caller's transformation may enclose."""
    return _compiled(piece, plan)(state, given, *rest)


@functools.lru_cache(maxsize=256)
def _compiled(piece: Callable[..., Any], plan: Plan, optimised: bool = True) -> Any:
    # A jit of its own for each plan, so that leaving this cache frees the compiled code.
    def program(state: LoopState, given: Given, *rest: Any) -> Any:
        run = functools.partial(piece, resolve(plan, given))
        return under_mesh_of((state.point.x, given.inputs), run)(state, *rest)

    options = None if optimised else {"xla_backend_optimization_level": 0}
    return jax.jit(functools.partial(backend.whole, program), compiler_options=options)
