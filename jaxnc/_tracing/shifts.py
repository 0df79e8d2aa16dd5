"""Follows a stopped maximum m through a trace, to see whether it cancels.

Softmax and its kin subtract m before `exp`, and later divide it out or add it back. Any other use
of m is a dependence that a derivative would miss.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

# These move entries, or choose between them and a constant that masks some.
_MOVING = {
    *("broadcast_in_dim", "convert_element_type", "copy", "name", "pvary", "reduce_precision"),
    *("dynamic_slice", "gather", "reshape", "select_n", "slice", "squeeze", "transpose"),
    *("reshard", "sharding_constraint"),
}


class Shift(NamedTuple):
    """An array is v + km, or v exp(km) if `is_factor`, where v does not depend on m."""

    source: Hashable  # the variable that holds m
    k: int = 1
    is_factor: bool = False
    is_bare: bool = True  # v is zero, so stopping the array again hides nothing more


def through(eqn: Any, shifts: Sequence[Shift | None], varying: Sequence[bool]) -> Shift | None:
    """The shift of the equation's result, or None if it has no such form.

    Each operand has a shift or None, and at least one has a shift.
    """
    first, *others = filter(None, shifts)
    if any((one.source, one.is_factor) != (first.source, first.is_factor) for one in others):
        return None
    name, ks = eqn.primitive.name, [one.k if one else 0 for one in shifts]
    if name == "stop_gradient":
        return first if first.is_bare else None
    bare = name in _MOVING and all(one.is_bare for one in (first, *others))
    first = first._replace(is_bare=bare)
    if name in _MOVING:
        alike = all(k == first.k for k, varies in zip(ks, varying, strict=True) if varies)
        return first if alike else None
    if name == ("log" if first.is_factor else "exp"):
        return first._replace(is_factor=not first.is_factor)
    k = _of_factors(eqn, ks) if first.is_factor else _of_terms(name, ks)
    return None if k is None else first._replace(k=k)


def _of_terms(name: str, ks: list[int]) -> int | None:
    return {"add": sum(ks), "add_any": sum(ks), "sub": ks[0] - ks[-1], "neg": -ks[0]}.get(name)


def _of_factors(eqn: Any, ks: list[int]) -> int | None:
    name = eqn.primitive.name
    if name in ("abs", "add", "add_any", "neg", "psum", "psum_invariant", "reduce_sum", "sub"):
        return ks[0] if len(set(ks)) == 1 else None
    if name == "integer_pow":
        return ks[0] * int(eqn.params["y"])
    return {"mul": sum(ks), "dot_general": sum(ks), "div": ks[0] - ks[-1], "sign": 0}.get(name)
