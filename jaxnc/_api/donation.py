"""From plain Python, a large preconditioner is updated in place, by donating its arrays.

Only arrays that no user can hold are donated: the run's own, or a copy of the user's.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxnc._checks import is_traced
from jaxnc._method.plan import Plan
from jaxnc._method.state import LoopState
from jaxnc._tracing.mesh import under_mesh_of

_LEAST_BYTES = 2**22  # a second copy of less costs nothing that matters


def applies(iterate: LoopState, *others: Any) -> bool:
    if sum(leaf.size * leaf.dtype.itemsize for leaf in _learned(iterate)) < _LEAST_BYTES:
        return False
    return not is_traced((iterate, others, jax.device_put(0)))


def with_own_copy(iterate: LoopState) -> LoopState:
    return iterate._replace(learned=copied(iterate.learned))


def call(
    program: Callable[..., LoopState], plan: Plan, iterate: LoopState, *rest: Any
) -> LoopState:
    """`program(plan, iterate, *rest)`, after which `iterate.learned` is gone."""
    return _donating(program, plan)(iterate.learned, iterate._replace(learned=None), *rest)


def first_intact(plan: Plan, *iterates: LoopState) -> LoopState:
    """Failing all, the last one with a preconditioner that has yet to learn."""
    for iterate in iterates:
        if not any(isinstance(leaf, jax.Array) and leaf.is_deleted() for leaf in _learned(iterate)):
            return iterate
    x = iterate.point.x
    blank = under_mesh_of(x, jax.jit(plan.preconditioner._blank, static_argnums=1))
    return iterate._replace(learned=blank(x, plan.objective.space))


def _learned(iterate: LoopState) -> list[Any]:
    return jax.tree.leaves(iterate.learned)


@jax.jit
def copied(tree: Any) -> Any:
    return jax.tree.map(jnp.copy, tree)


@functools.lru_cache(maxsize=64)
def _donating(program: Callable[..., LoopState], plan: Plan) -> Any:
    def in_place(learned: Any, iterate: LoopState, *rest: Any) -> LoopState:
        return program(plan, iterate._replace(learned=learned), *rest)

    return jax.jit(in_place, donate_argnums=0)
