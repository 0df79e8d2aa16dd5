"""Raises the precision of the matrix products in the user's functions, on an accelerator.

By default a GPU multiplies two float32 matrices in TF32, which keeps three digits. A product with a
vector is exact, but `vmap` turns it into one of two matrices. `jax.default_matmul_precision` acts
only while a function is first traced, and would slow a CPU. So the trace itself is changed.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import core

T = TypeVar("T")

_HIGHEST = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)


def highest(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, with every product at the highest precision. It is traced once."""
    own, raised = both_forms(function, *arguments)
    return own() if raised is None else lax.platform_dependent(cpu=own, default=raised)


def both_forms(
    function: Callable[..., T], *arguments: Any
) -> tuple[Callable[[], T], Callable[[], T] | None]:
    """The call as it is, and at the highest precision if that is any different."""
    traced, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    structure = jax.tree.structure(shapes)

    def call(jaxpr: Any) -> T:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, traced.consts))

    jaxpr = traced.jaxpr
    raised = _raised(jaxpr, {})
    return lambda: call(jaxpr), None if raised is jaxpr else lambda: call(raised)


def _raised(part: Any, seen: dict[Any, Any]) -> Any:
    """A jaxpr or a parameter of an equation. If nothing in it changes, it is returned itself."""
    if isinstance(part, tuple):
        new = [_raised(entry, seen) for entry in part]
        # A linear solve keeps its jaxprs in a named tuple.
        return part if _same(new, part) else getattr(type(part), "_make", tuple)(new)
    if not isinstance(part, core.Jaxpr | core.ClosedJaxpr):
        return part
    if part not in seen:  # a body that is shared stays so, and is transformed only once
        if isinstance(part, core.Jaxpr):
            eqns = [_equation(eqn, seen) for eqn in part.eqns]
            seen[part] = part if _same(eqns, part.eqns) else part.replace(eqns=eqns)
        else:
            inner = _raised(part.jaxpr, seen)
            seen[part] = part if inner is part.jaxpr else core.ClosedJaxpr(inner, part.consts)
    return seen[part]


def _equation(eqn: Any, seen: dict[Any, Any]) -> Any:
    old = eqn.params
    if "precision" in old:
        coarse = any(atom.aval.dtype in (np.float32, np.complex64) for atom in eqn.invars)
        new = {"precision": _HIGHEST} if coarse and old["precision"] != _HIGHEST else {}
    elif platforms := old.get("branches_platforms"):
        pairs = zip(platforms, old["branches"], strict=True)
        branches: Any = tuple(body if on == ("cpu",) else _raised(body, seen) for on, body in pairs)
        new = {} if _same(branches, old["branches"]) else {"branches": branches}
    else:
        new = {name: now for name, was in old.items() if (now := _raised(was, seen)) is not was}
    return eqn.replace(params=old | new) if new else eqn


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
