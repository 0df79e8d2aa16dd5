"""Makes JAX's errors about traced values name the user's function and its parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import errors

from jaxnc._checks import is_traced

_NEEDS_A_VALUE = (
    errors.ConcretizationTypeError,
    errors.TracerArrayConversionError,
    errors.TracerIntegerConversionError,
)


def call(function: Callable[..., Any], *arguments: Any, known_as: Any = None) -> Any:
    """`function(*arguments)`. `known_as` is the user's function, if `function` wraps it."""
    try:
        return function(*arguments)
    except _NEEDS_A_VALUE as error:
        first = error
    # JAX names the function that it was asked to trace, so that must be the user's.
    leaves, structure = jax.tree.flatten(arguments)

    @functools.wraps(known_as or function)
    def again(*traced: Any) -> None:
        supply = iter(jax.tree.leaves(traced))
        function(
            *jax.tree.unflatten(structure, [next(supply) if is_traced(u) else u for u in leaves])
        )

    try:
        jax.eval_shape(again, *jax.tree.map(lambda u: u if is_traced(u) else None, arguments))
    except _NEEDS_A_VALUE:
        raise
    except Exception:  # a function with side effects may fail otherwise the second time
        pass
    raise first
