"""Finds the `sum_of_squares` that a program returns, through any wrappers."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxnc._tracing import graph, rows, squares
from jaxnc._tracing.walk import equations

# Applied to a single number, these give that number.
_IDENTITIES = ("broadcast_in_dim", "copy", "name", "reduce_sum", "reshape", "squeeze")
_NEUTRAL = {"add": 0, "mul": 1}


def returned_sum(jaxpr: Any) -> tuple[Any, Any] | None:
    """An equivalent jaxpr, and the equation in it that sums the squares for the first result."""
    while any(map(_is_sum, equations(jaxpr))):
        jaxpr = graph.inlined(jaxpr, lambda eqn: _is_sum(eqn) or rows.is_mark(eqn))
        eqn = _origin(jaxpr)
        if eqn is not None and _is_sum(eqn) and len(eqn.outvars) == 1:
            return jaxpr, eqn
        if eqn is None or _checkpointed(eqn) is None:
            break
        jaxpr = _opened(jaxpr, eqn)
    return None


def _is_sum(eqn: Any) -> bool:
    return graph.label_of(eqn) in (squares.MARK, *squares.ROBUST_MARKS)


def _origin(jaxpr: Any) -> Any:
    """The equation that computes the first result, which later ones only pass on."""
    wanted = jaxpr.outvars[0]
    for eqn in reversed(jaxpr.eqns):
        if any(v is wanted for v in eqn.outvars):
            if not _passes_on(eqn):
                return eqn
            (wanted,) = graph.variables(eqn.invars)
    return None


def _passes_on(eqn: Any) -> bool:
    name, operands = eqn.primitive.name, graph.variables(eqn.invars)
    if len(operands) != 1 or operands[0].aval.size != 1 or eqn.outvars[0].aval.size != 1:
        return False
    if name == "convert_element_type":
        return jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating)
    if name in _NEUTRAL:  # Python's `sum` begins with 0
        return all(atom.val == _NEUTRAL[name] for atom in eqn.invars if atom is not operands[0])
    return name in _IDENTITIES


def _checkpointed(eqn: Any) -> Any:
    """The body of a `jax.checkpoint`, in either of its forms."""
    if eqn.primitive.name == "remat2":
        return eqn.params["jaxpr"]
    primitive: Any = eqn.params.get("_prim")
    return primitive.jaxpr if type(primitive).__name__ == "RematTraced" else None


def _opened(jaxpr: Any, checkpoint: Any) -> Any:
    """The jaxpr with the body of this checkpoint in the place of its call."""
    body = _checkpointed(checkpoint)

    def run(*operands: Any) -> list[Any]:
        values = graph.entered(jaxpr, operands)
        inner = graph.entered(body, values.compute(jaxpr.eqns, checkpoint.invars))
        values.update(zip(checkpoint.outvars, inner.compute(body.eqns, body.outvars), strict=True))
        return values.compute(jaxpr.eqns, jaxpr.outvars)

    return jax.make_jaxpr(run)(*(v.aval for v in jaxpr.invars))
