"""Finds a `stop_gradient` that would make a derivative silently wrong."""

import enum
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import core

from jaxnc._tracing.walk import RULE_CARRIERS, transparent_body, uses

# A linear solve stops the gradient of its factors, and has a rule that makes up for it.
_OWN_DERIVATIVE = (*RULE_CARRIERS, "custom_linear_solve", "linear_solve")


class _Dependence(enum.IntEnum):
    NONE = 0
    VISIBLE = 1
    HIDDEN = 2


def hides_dependence(jaxpr: Any, variables: int) -> bool:
    """Whether a gradient depends on its `variables`, the last inputs, through a `stop_gradient`."""
    if not uses(jaxpr, "stop_gradient"):
        return False
    inputs = [_Dependence.NONE] * (len(jaxpr.invars) - variables)
    found = _follow(jaxpr, inputs + [_Dependence.VISIBLE] * variables)[-variables:]
    # A leaf whose own gradient is constant is frozen on purpose, and so no variable.
    free = [min(dependence, _Dependence.VISIBLE) for dependence in found]
    return _Dependence.HIDDEN in _follow(jaxpr, inputs + free)[-variables:]


def _follow(jaxpr: Any, inputs: Sequence[_Dependence]) -> list[_Dependence]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> _Dependence:
        varies = not isinstance(atom, core.Literal) and atom in known
        inexact = varies and jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)
        return known[atom] if inexact else _Dependence.NONE

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _through(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _through(eqn: Any, operands: list[_Dependence]) -> list[_Dependence]:
    name, worst = eqn.primitive.name, max(operands, default=_Dependence.NONE)
    if worst == _Dependence.NONE:
        pass
    elif name == "stop_gradient":
        worst = _Dependence.HIDDEN
    elif name == "reduce_max" and worst == _Dependence.VISIBLE:
        worst = _Dependence.NONE  # softmax and its kin stop a shift that cancels
    elif name in _OWN_DERIVATIVE:
        worst = worst if name in RULE_CARRIERS else _Dependence.VISIBLE
    elif name != "scan" and (body := transparent_body(eqn)) is not None:
        return _follow(body, operands)
    else:
        # In a loop or a branch, any operand may reach any input.
        for inner in core.jaxprs_in_params(eqn.params):
            worst = max([worst, *_follow(inner, [worst] * len(inner.invars))])
    return [worst] * len(eqn.outvars)
