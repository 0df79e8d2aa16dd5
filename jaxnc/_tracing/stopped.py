"""Finds a `stop_gradient` that would make a derivative silently wrong."""

import enum
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend import core

from jaxnc._tracing import authors, shifts, walk
from jaxnc._tracing.shifts import Shift
from jaxnc._tracing.walk import RULE_CARRIERS, scan_counts, uses

# A linear solve stops the gradient of its factors, and has a rule that makes up for it.
_OWN_DERIVATIVE = (*RULE_CARRIERS, "custom_linear_solve", "linear_solve")
_CALLS = ("closed_call", "eval_jaxpr", "jit", "remat2", "shard_map")


class _Dependence(enum.IntEnum):
    NONE = 0
    MAXIMUM = 1  # visible, and only through a maximum
    VISIBLE = 2
    HIDDEN = 3


class _Pieces(NamedTuple):
    """The dependence of an array that joins several leaves, piece by piece."""

    sizes: tuple[int, ...]
    each: tuple[_Dependence, ...]


class _Branches(NamedTuple):
    """A result of a `cond`, by branch. The backward pass reads it in the same branch."""

    each: tuple["_Mark", ...]


_Mark = _Dependence | _Pieces | _Branches | Shift


def _worst(mark: _Mark) -> _Dependence:
    if isinstance(mark, Shift | _Branches):
        return _Dependence.HIDDEN
    return max(mark.each) if isinstance(mark, _Pieces) else mark


def _joined(*marks: _Mark) -> _Mark:
    if any(isinstance(mark, Shift | _Branches) for mark in marks):
        return _Branches(marks)
    return max(map(_worst, marks))


def _as_variable(mark: _Mark) -> _Mark:
    """A leaf whose own gradient is constant is frozen on purpose, and so no variable."""
    if isinstance(mark, _Pieces):
        return mark._replace(each=tuple(one and _Dependence.VISIBLE for one in mark.each))
    return _worst(mark) and _Dependence.VISIBLE


def hides_dependence(jaxpr: Any, variables: int, fun: Any) -> bool:
    """Whether a gradient depends on its `variables`, the last inputs, through a `stop_gradient`.

    `jaxpr` is the gradient of the jaxpr `fun`. The stops of JAX and jaxnc do not count.
    """
    if not uses(jaxpr, "stop_gradient"):
        return False
    harmless = authors.harmless_stops(jaxpr, fun)
    inputs: list[_Mark] = [_Dependence.NONE] * (len(jaxpr.invars) - variables)
    found = _follow(jaxpr, [*inputs, *[_Dependence.VISIBLE] * variables], harmless)[-variables:]
    found = _follow(jaxpr, [*inputs, *map(_as_variable, found)], harmless)[-variables:]
    return _Dependence.HIDDEN in map(_worst, found)


def _follow(jaxpr: Any, inputs: Sequence[_Mark], harmless: Container[Any]) -> list[_Mark]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> _Mark:
        varies = not isinstance(atom, core.Literal) and atom in known
        inexact = varies and jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)
        return known[atom] if inexact else _Dependence.NONE

    for eqn in jaxpr.eqns:
        marks = _through(eqn, list(map(read, eqn.invars)), harmless)
        known.update(zip(eqn.outvars, marks, strict=True))
    return list(map(read, jaxpr.outvars))


def _through(eqn: Any, operands: list[_Mark], harmless: Container[Any]) -> Sequence[_Mark]:
    name, worst = eqn.primitive.name, max(map(_worst, operands), default=_Dependence.NONE)
    if name == "optimization_barrier" or (name == "stop_gradient" and eqn.outvars[0] in harmless):
        return operands
    if name == "concatenate" and eqn.outvars[0].aval.ndim == 1:
        sizes = tuple(atom.aval.size for atom in eqn.invars)
        return [_Pieces(sizes, tuple(map(_worst, operands)))]
    joined = operands[0] if name == "split" else None
    if isinstance(joined, _Pieces) and joined.sizes == tuple(eqn.params["sizes"]):
        return joined.each
    bodies = walk.bodies(eqn)
    if worst == _Dependence.NONE:
        pass
    elif not bodies and any(isinstance(mark, Shift) for mark in operands):
        return [_shifted(eqn, operands)] * len(eqn.outvars)
    elif name == "stop_gradient" and worst == _Dependence.MAXIMUM:
        return [Shift(eqn.outvars[0])]
    elif name == "stop_gradient":
        worst = _Dependence.HIDDEN
    elif name == "reduce_max" and worst == _Dependence.VISIBLE:
        worst = _Dependence.MAXIMUM
    elif name in _OWN_DERIVATIVE:
        worst = worst if name in RULE_CARRIERS else _Dependence.VISIBLE
    elif name in _CALLS or type(eqn.params.get("_prim")).__name__ == "RematTraced":
        return _follow(bodies[0], operands, harmless)
    elif name == "cond":
        return _through_cond(bodies, operands[1:], harmless)
    elif name == "scan":
        return _through_scan(eqn, operands, harmless)
    else:
        # In any other body, any operand may reach any input.
        for body in bodies:
            results = _follow(body, [worst] * len(body.invars), harmless)
            worst = max([worst, *map(_worst, results)])
    return [worst] * len(eqn.outvars)


def _through_cond(
    branches: list[Any], operands: list[_Mark], harmless: Container[Any]
) -> list[_Mark]:
    def seen_by(i: int, mark: _Mark) -> _Mark:
        if isinstance(mark, _Branches) and len(mark.each) == len(branches):
            return mark.each[i]
        return mark

    results = [
        _follow(b, [seen_by(i, mark) for mark in operands], harmless)
        for i, b in enumerate(branches)
    ]
    return list(map(_joined, *results))


def _through_scan(eqn: Any, operands: list[_Mark], harmless: Container[Any]) -> list[_Mark]:
    """Follow the body until the carry's marks settle. Each trip has a maximum of its own."""
    first, count = scan_counts(eqn)
    before, carry, after = operands[:first], operands[first:][:count], operands[first + count :]
    while True:
        results = _follow(eqn.params["jaxpr"], [*before, *carry, *after], harmless)
        pairs = zip(carry, results, strict=False)
        carried: list[_Mark] = [max(_worst(old), _worst(new)) for old, new in pairs]
        if carried == carry:
            return [*carry, *results[count:]]
        carry = carried


def _shifted(eqn: Any, operands: list[_Mark]) -> _Mark:
    found = [mark if isinstance(mark, Shift) else None for mark in operands]
    if any(_worst(mark) == _Dependence.HIDDEN for mark in operands if not isinstance(mark, Shift)):
        return _Dependence.HIDDEN
    shift = shifts.through(eqn, found, [mark != _Dependence.NONE for mark in operands])
    if shift is None:
        return _Dependence.HIDDEN
    return shift if shift.k else _Dependence.VISIBLE
