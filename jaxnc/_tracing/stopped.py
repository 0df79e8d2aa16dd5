"""Finds a `stop_gradient` that would make a derivative silently wrong."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend import core

from jaxnc._tracing.walk import RULE_CARRIERS, transparent_body, uses

# A linear solve stops the gradient of its factors, and has a rule that makes up for it.
_OWN_DERIVATIVE = (*RULE_CARRIERS, "custom_linear_solve", "linear_solve")


class _Dependence(enum.IntEnum):
    NONE = 0
    VISIBLE = 1
    HIDDEN = 2


class _Pieces(NamedTuple):
    """The dependence of an array that joins several leaves, piece by piece."""

    sizes: tuple[int, ...]
    each: tuple[_Dependence, ...]


_Mark = _Dependence | _Pieces


def _worst(mark: _Mark) -> _Dependence:
    return max(mark.each) if isinstance(mark, _Pieces) else mark


def _as_variable(mark: _Mark) -> _Mark:
    """A leaf whose own gradient is constant is frozen on purpose, and so no variable."""
    if isinstance(mark, _Pieces):
        return mark._replace(each=tuple(min(one, _Dependence.VISIBLE) for one in mark.each))
    return min(mark, _Dependence.VISIBLE)


def hides_dependence(jaxpr: Any, variables: int) -> bool:
    """Whether a gradient depends on its `variables`, the last inputs, through a `stop_gradient`."""
    if not uses(jaxpr, "stop_gradient"):
        return False
    inputs: list[_Mark] = [_Dependence.NONE] * (len(jaxpr.invars) - variables)
    found = _follow(jaxpr, [*inputs, *[_Dependence.VISIBLE] * variables])[-variables:]
    found = _follow(jaxpr, [*inputs, *map(_as_variable, found)])[-variables:]
    return _Dependence.HIDDEN in map(_worst, found)


def _follow(jaxpr: Any, inputs: Sequence[_Mark]) -> list[_Mark]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> _Mark:
        varies = not isinstance(atom, core.Literal) and atom in known
        inexact = varies and jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)
        return known[atom] if inexact else _Dependence.NONE

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _through(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _through(eqn: Any, operands: list[_Mark]) -> Sequence[_Mark]:
    name, worst = eqn.primitive.name, max(map(_worst, operands), default=_Dependence.NONE)
    if name == "concatenate" and eqn.outvars[0].aval.ndim == 1:
        sizes = tuple(atom.aval.size for atom in eqn.invars)
        return [_Pieces(sizes, tuple(map(_worst, operands)))]
    joined = operands[0] if name == "split" else None
    if isinstance(joined, _Pieces) and joined.sizes == tuple(eqn.params["sizes"]):
        return joined.each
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
            worst = max([worst, *map(_worst, _follow(inner, [worst] * len(inner.invars)))])
    return [worst] * len(eqn.outvars)
