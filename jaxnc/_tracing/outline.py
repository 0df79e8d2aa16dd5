"""A jaxpr split into its form, which decides the compiled code, and the constants that fill it."""

import dataclasses
import functools
import hashlib
import re
import types
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxnc._checks import is_array, is_traced
from jaxnc._tracing.parameters import Static
from jaxnc._tracing.walk import RULE_CARRIERS, RULE_PARAMETERS, constants_of, transparent_body

_LARGEST_HASHED_DEVICE_ARRAY = 2**16
_EQUATION_FIELDS = {"invars", "outvars", "primitive", "params", "effects", "source_info", "ctx"}
# The derivative rules of JAX's special functions, such as logsumexp, call no code of the user's.
_FIXED_RULE = re.compile(rf"_\w+_jvp at {re.escape(jax.__path__[0])}.*\b(special|other)\.py:\d+")


class _Form:
    """A large tuple that is hashed only once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Form) and self._parts == other._parts


class Outline(NamedTuple):
    """`arrays` and `literals` are in the order in which `rewrite` meets them."""

    form: Hashable
    arrays: list[Any]
    literals: list[Any]
    # One entry for each place whose derivative rules may change. Equal entries mean equal rules.
    rules: tuple[Hashable, ...]

    @property
    def contents(self) -> Hashable:
        """Equal only for jaxprs that compute the same values."""
        return self.form, tuple(map(array_key, (*self.arrays, *self.literals)))


# JAX hands back the same jaxpr for each call of a jitted function.
_OUTLINES: "weakref.WeakKeyDictionary[Any, Outline]" = weakref.WeakKeyDictionary()


def remembered_outline(jaxpr: Any) -> Outline:
    if (found := _OUTLINES.get(jaxpr)) is None:
        found = _OUTLINES[jaxpr] = outline(jaxpr)
    return found


def outline(jaxpr: Any) -> Outline:
    numbers: dict[Any, int] = {}
    arrays = constants_of(jaxpr)
    literals: list[Any] = []
    rules: list[Hashable] = []

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            literals.append(atom.val)
            return atom.aval
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def equation(eqn: Any) -> Hashable:
        names = tuple(map(name, (*eqn.invars, *eqn.outvars)))
        parameters, inner_form = dict(eqn.params), None
        if (body := transparent_body(eqn)) is not None:
            inner = remembered_outline(parameters.pop("jaxpr"))
            inner_form = inner.form
            arrays.extend(inner.arrays)
            literals.extend(inner.literals)
            rules.extend([weakref.ref(body)] if inner.rules else [])
        elif eqn.primitive.name in RULE_CARRIERS:
            parameters = {k: v for k, v in parameters.items() if k not in RULE_PARAMETERS}
            inner_form = _fixed_rule(eqn)
            rules.extend([] if inner_form else [object()])
        elif any(remembered_outline(j).rules for j in core.jaxprs_in_params(parameters)):
            rules.append(object())
        keys = tuple((k, _PARAMETER_KEYS.get(k, _parameter_key)(v)) for k, v in parameters.items())
        # The context holds settings, such as threefry_partitionable, that act at compile time.
        return eqn.primitive, names, keys, inner_form, eqn.ctx

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    body = tuple(map(equation, jaxpr.eqns))
    unlike_any_other = None if _shows_all_it_does(jaxpr) else object()
    form = _Form(len(arrays), inputs, body, tuple(map(name, jaxpr.outvars)), unlike_any_other)
    return Outline(form, arrays, literals, tuple(rules))


def _fixed_rule(eqn: Any) -> Any:
    """Where the rule is defined, if it cannot change. Others are differentiated at every call."""
    rule = eqn.params.get("jvp_jaxpr_fun")
    found = rule and _FIXED_RULE.fullmatch(rule.debug_info.func_src_info)
    return found and found[0]


def _shows_all_it_does(jaxpr: Any) -> bool:
    """A high-level primitive hides Python code, and a later JAX may add a field to equations."""
    return not jaxpr.is_high and set(core.JaxprEqn.__slots__) == _EQUATION_FIELDS


def array_key(value: Any) -> Hashable:
    """The contents of a constant, or its identity where it cannot change and is costly to read."""
    if isinstance(value, Array):
        large = value.size > _LARGEST_HASHED_DEVICE_ARRAY
        if is_traced(value) or large or not value.is_fully_addressable:
            return object() if is_traced(value) else Static(value)
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.ndim == 0:
        return array.tobytes()
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes(), digest_size=16).digest()


def _parameter_key(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        return remembered_outline(value).contents
    if isinstance(value, tuple | list):
        return tuple(map(_parameter_key, value))
    return (value.dtype, array_key(value)) if is_array(value) else Static(value)


def _callback_key(value: Any) -> Any:
    """A `lambda` in a loss is new at each trace, but does the same if it reads the same cells."""
    if isinstance(value, types.FunctionType):
        scopes = (value.__globals__, *(value.__closure__ or ()))
        defaults = (*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
        return value.__code__, tuple(map(Static, (*scopes, *defaults)))
    if isinstance(value, functools.partial):
        keywords = tuple((name, Static(entry)) for name, entry in value.keywords.items())
        return _callback_key(value.func), tuple(map(Static, value.args)), keywords
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        fields = dataclasses.fields(value)
        return type(value), *(_callback_key(getattr(value, field.name)) for field in fields)
    return Static(value)


def _policy_key(value: Any) -> Hashable:
    """JAX makes some checkpoint policies as closures over names."""
    if isinstance(value, types.FunctionType) and value.__module__.startswith("jax."):
        return value.__code__, *(repr(cell.cell_contents) for cell in value.__closure__ or ())
    return Static(value)


_PARAMETER_KEYS = {"callback": _callback_key, "policy": _policy_key}
