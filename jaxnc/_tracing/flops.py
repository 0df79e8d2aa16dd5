"""A rough count of the arithmetic in a jaxpr."""

import math
from collections.abc import Iterable
from typing import Any

from jax.extend import core

_FREE = {"broadcast_in_dim", "convert_element_type", "name", "reshape", "slice", "squeeze"}
_TRANSCENDENTAL = {"cos", "erf", "exp", "expm1", "log", "log1p", "logistic", "pow", "sin", "tanh"}
_CUBIC = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}
_TRANSCENDENTAL_FLOPS = 10
_GUESSED_LOOP_TRIPS = 30


def flops(jaxpr: Any) -> float:
    return total(jaxpr.eqns)


def total(eqns: Iterable[Any]) -> float:
    def of(eqn: Any) -> float:
        inner = list(map(flops, core.jaxprs_in_params(eqn.params)))
        trips: dict[str, float] = {"scan": eqn.params.get("length"), "while": _GUESSED_LOOP_TRIPS}
        return trips.get(eqn.primitive.name, 1) * max(inner) if inner else _equation_flops(eqn)

    return sum(map(of, eqns))


def _shapes(eqn: Any) -> list[Any]:
    return [getattr(atom.aval, "shape", ()) for atom in (*eqn.invars, *eqn.outvars)]


def _equation_flops(eqn: Any) -> float:
    name, parameters = eqn.primitive.name, eqn.params
    shapes = _shapes(eqn)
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
    return (
        0 if name in _FREE else entries * (_TRANSCENDENTAL_FLOPS if name in _TRANSCENDENTAL else 1)
    )
