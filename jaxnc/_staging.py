"""A user's function, traced into a program that can be a key of the compile cache.

A function is traced at every call, and the arrays that it closes over become inputs. Two programs
are equal when they hold the same operations and constants. So new data reuses compiled code,
whichever closure brings it, and a changed constant is never served stale.
"""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxnc._parameters import Static, is_array, is_traced

# Their parameters include Python callables that are made afresh at each trace.
_RULE_CARRIERS = ("custom_jvp_call", "custom_vjp_call")
_LARGEST_HASHED_DEVICE_ARRAY = 2**16


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function of `(inputs, *operands)` that returns a list of arrays."""

    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    fingerprint: Hashable = dataclasses.field(repr=False)

    def __call__(self, inputs: Sequence[Array], *operands: Any) -> list[Array]:
        # `inputs` begins with the constants, which precede the arguments in a jaxpr too.
        count = len(self.jaxpr.constvars)
        flat = [*inputs[count:], *jax.tree.leaves(operands)]
        return jax.core.eval_jaxpr(self.jaxpr, inputs[:count], *flat)

    @property
    def has_custom_rules(self) -> bool:
        return any(eqn.primitive.name.startswith("custom_") for eqn in _equations(self.jaxpr))

    @property
    def flops(self) -> float:
        """A rough count of the arithmetic in one call."""
        return _flops(self.jaxpr)

    def with_rules_of(self, derivative: Callable[..., Any], *operands: Any) -> "Program":
        """This program, told apart by its derivative too: a custom rule has its own closure."""
        traced = jax.make_jaxpr(derivative)(*operands)
        return Program(self.jaxpr, (self.fingerprint, _parameter_key(traced)))


def stage(
    function: Callable[..., list[Array]], data: list[Any], *operands: Any
) -> tuple[Program, list[Array]]:
    """Trace `function(data, *operands)`. The program's inputs are its closure, then `data`."""
    # JAX remembers traces by the function's identity, so a new wrapper makes it look again.
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(data, *operands)
    inputs = [jnp.asarray(value) for value in (*traced.consts, *data)]
    return Program(traced.jaxpr, _jaxpr_key(traced.jaxpr)), inputs


def _equations(jaxpr: Any) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from _equations(inner)


def _jaxpr_key(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _array_key(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def equation(eqn: Any) -> Hashable:
        parameters = eqn.params.items()
        if eqn.primitive.name.startswith(_RULE_CARRIERS):
            parameters = [(k, v) for k, v in parameters if isinstance(v, core.ClosedJaxpr | int)]
        keys = tuple((k, _parameter_key(v)) for k, v in parameters)
        return eqn.primitive, keys, tuple(map(name, (*eqn.invars, *eqn.outvars)))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    body = tuple(map(equation, jaxpr.eqns))
    return len(jaxpr.constvars), inputs, body, tuple(map(name, jaxpr.outvars))


def _parameter_key(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _jaxpr_key(value.jaxpr), tuple(map(_array_key, value.consts))
    if isinstance(value, core.Jaxpr):
        return _jaxpr_key(value)
    if isinstance(value, tuple | list):
        return tuple(map(_parameter_key, value))
    return _array_key(value) if is_array(value) else Static(value)


def _array_key(value: Any) -> Hashable:
    """The contents of a constant, or its identity where it cannot change and is costly to read."""
    if isinstance(value, Array):
        if not is_traced(value) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        large = value.size > _LARGEST_HASHED_DEVICE_ARRAY
        if is_traced(value) or large or not value.is_fully_addressable:
            return Static([value]) if is_traced(value) else Static(value)
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes(), digest_size=16).digest()


_FREE = {"broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze"}
_TRANSCENDENTAL = {"cos", "erf", "exp", "expm1", "log", "log1p", "logistic", "pow", "sin", "tanh"}
_CUBIC = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}
_TRANSCENDENTAL_FLOPS = 10
_GUESSED_LOOP_TRIPS = 30


def _flops(jaxpr: Any) -> float:
    return sum(map(_equation_flops, jaxpr.eqns))


def _equation_flops(eqn: Any) -> float:
    name, parameters = eqn.primitive.name, eqn.params
    if inner := [_flops(jaxpr) for jaxpr in core.jaxprs_in_params(parameters)]:
        trips = {"scan": parameters.get("length"), "while": _GUESSED_LOOP_TRIPS}.get(name, 1)
        return trips * max(inner)
    shapes = [getattr(atom.aval, "shape", ()) for atom in (*eqn.invars, *eqn.outvars)]
    entries = math.prod(shapes[-1]) if shapes else 0
    if name == "dot_general":
        (contracted, _), _ = parameters["dimension_numbers"]
        return 2 * entries * math.prod(shapes[0][axis] for axis in contracted)
    if name == "conv_general_dilated":
        output_features = shapes[1][parameters["dimension_numbers"].rhs_spec[0]]
        return 2 * entries * math.prod(shapes[1]) / max(output_features, 1)
    if name in _CUBIC:
        return math.prod(shapes[0]) * shapes[0][-1]
    if name.startswith("reduce"):
        return math.prod(shapes[0])
    return 0 if name in _FREE else entries * (_TRANSCENDENTAL_FLOPS if name in _TRANSCENDENTAL else 1)
