"""Early errors for bad options. Each names the argument and what it accepts."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
    return isinstance(leaf, jax.Array)


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation in progress."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def one_of(name: str, value: Any, choices: Iterable[str], otherwise: str = "") -> None:
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return
    close = difflib.get_close_matches(value, choices, n=1) if isinstance(value, str) else []
    accepted = ", ".join(map(repr, choices)) + (f", or {otherwise}" if otherwise else "")
    hint = f" Did you mean {close[0]!r}?" if close else ""
    error = ValueError if isinstance(value, str) else TypeError
    raise error(f"{name} must be one of {accepted}, but it is {value!r}.{hint}")


def number(
    name: str, value: Any, least: float, *, strict: bool = False, below: float | None = None
) -> None:
    """A real scalar of at least `least`, or above it if `strict`. A tracer has only a type."""
    kinds = (jnp.floating, jnp.integer)
    real_array = is_array(value) and any(jnp.issubdtype(value.dtype, kind) for kind in kinds)
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) or (real_array and value.shape == ())
    ):
        raise TypeError(f"{name} must be a real number, but it is {value!r}.")
    if is_traced(value):
        return
    if math.isnan(value) or value < least or (strict and value == least):
        relation = "greater than" if strict else "at least"
        raise ValueError(f"{name} must be {relation} {least}, but it is {value}.")
    if below is not None and value >= below:
        raise ValueError(f"{name} must be less than {below}, but it is {value}.")


def integer(name: str, value: Any, least: int) -> None:
    whole_array = is_array(value) and jnp.issubdtype(value.dtype, jnp.integer)
    if isinstance(value, bool) or not (isinstance(value, numbers.Integral) or whole_array):
        raise TypeError(f"{name} must be an integer, but it is {value!r}.")
    number(name, value, least)


def flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but it is {value!r}.")


def function(name: str, value: Any, signature: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function {signature}, but it is {value!r}.")
