"""Gradients and Hessian-vector products of a program, and the choice of a product that works."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc._checks import is_traced
from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._tracing.outline import remembered_outline
from jaxnc._tracing.staging import CACHE_SIZE, Program, Trace
from jaxnc._tracing.stopped import hides_dependence
from jaxnc._tracing.walk import uses

HVP_MODES = ("forward", "reverse", "finite-difference")
_UNUSED_EPS = 0.0  # only a finite difference reads it

# From the inputs and x to a list: the value, the arrays of aux, and the leaves of the gradient.
Gradient = Callable[[list[Array], Vector], list[Array]]
Box = tuple[Vector, Vector]  # the lower and the upper bounds


def value_and_grad(fun: Callable[[list[Array], Vector], list[Array]]) -> Gradient:
    def gradient(inputs: list[Array], x: Vector) -> list[Array]:
        def value(x: Vector) -> tuple[Array, list[Array]]:
            first, *aux = fun(inputs, x)
            return first, aux

        (first, aux), grad = jax.value_and_grad(value, has_aux=True)(x)
        return [first, *aux, *grad]

    return gradient


@functools.lru_cache(maxsize=CACHE_SIZE)
def gradient_of(fun: Program) -> Any:
    # Under jit, the checks, the line search and the products share one derivation.
    return jax.jit(value_and_grad(fun))


def can_derive(traced: Trace, x: Vector) -> bool:
    """Whether the program's gradient and products are those of the function as it is now."""
    program, inputs = traced
    if not program.rules:
        return True

    def contents(function: Any, *operands: Vector) -> Hashable:
        return remembered_outline(function.trace(inputs, *operands).jaxpr).contents

    try:
        gradient = gradient_of(program)
        known = gradient.trace(inputs, x).jaxpr
        if len(known.invars) > len(inputs) + len(x) or is_traced(known.consts):
            return False  # a rule closes over a tracer
        if program.with_new_rules is None:
            return True
        new = jax.jit(value_and_grad(program.with_new_rules))
        if contents(new, x) != contents(gradient, x):
            return False
        # A rule may call a function with a rule of its own, which only a product shows.
        mode = working_mode(gradient, "auto", _UNUSED_EPS, inputs, x, fun=program)
        if mode == "finite-difference" or not remembered_outline(known).rules:
            return True
        new_product = jax.jit(functools.partial(product, new, mode, _UNUSED_EPS))
        return contents(new_product, x, x) == contents(_exact_product(gradient, mode), x, x)
    except Exception:  # differentiating the function itself works, or explains why it cannot
        return False


@functools.lru_cache(maxsize=CACHE_SIZE)
def _exact_product(gradient: Any, mode: str) -> Any:
    return jax.jit(functools.partial(product, gradient, mode, _UNUSED_EPS))


def linearised(
    gradient: Callable[[Vector], list[Array]], mode: str, x: Vector
) -> tuple[Array, LinearMap]:
    """The value at x, and v -> Hv by the "forward" or the "reverse" mode."""

    def grad_and_value(x: Vector) -> tuple[Vector, Array]:
        outputs = gradient(x)
        return outputs[-len(x) :], outputs[0]

    if mode == "forward":
        _, push_forward, value = jax.linearize(grad_and_value, x, has_aux=True)
        return value, push_forward
    _, pull_back, value = jax.vjp(grad_and_value, x, has_aux=True)
    return value, lambda v: pull_back(v)[0]


def differenced(
    gradient: Callable[[Vector], list[Array]], eps: float, x: Vector, box: Box | None = None
) -> LinearMap:
    """v -> Hv by a central difference of gradients."""
    return lambda v: central_slope(lambda x: gradient(x)[-len(x) :], x, v, eps, box)


def central_slope(
    function: Callable[[Vector], Any], x: Vector, v: Vector, eps: float, box: Box | None
) -> Any:
    """The derivative along v, by a central difference. Near a bound, its centre moves inwards."""
    h = difference_step(x, v, eps)
    if box is not None:
        crowding = [jnp.where(u == 0, 0, u / (b - a)) for u, a, b in zip(v, *box, strict=True)]
        h = jnp.minimum(h, 1 / (2 * vectors.largest(crowding)))
        reach = [h * jnp.abs(u) for u in v]
        x = list(map(jnp.clip, x, vectors.add(box[0], reach), vectors.sub(box[1], reach)))

    def at(t: Array) -> Any:
        point = vectors.axpy(t, v, x)
        return function(point if box is None else list(map(jnp.clip, point, *box)))

    both = jax.lax.map(at, jnp.stack([h, -h]))
    return jax.tree.map(lambda pair: (pair[0] - pair[1]) / (2 * h).astype(pair.dtype), both)


def product(
    gradient: Gradient, mode: str, eps: float, inputs: list[Array], x: Vector, v: Vector
) -> Vector:
    at = functools.partial(gradient, inputs)
    if mode == "finite-difference":
        return differenced(at, eps, x)(v)
    return linearised(at, mode, x)[1](v)


def difference_step(x: Vector, v: Vector, eps: float) -> Array:
    """The h for a central difference over x ± hv, scaled to the entries of x that v moves."""
    square = vectors.dot(v, v)
    moved = vectors.dot([1 + jnp.abs(leaf) for leaf in x], [jnp.abs(leaf) for leaf in v])
    return eps ** (1 / 3) * jnp.where(square > 0, moved / square, 1)


@functools.lru_cache(maxsize=CACHE_SIZE)
def _modes_found(gradient: Hashable) -> dict[str, str]:
    return {}


def working_mode(
    gradient: Gradient,
    asked: str,
    eps: float,
    inputs: list[Array],
    x: Vector,
    known_as: Program | None = None,
    fun: Program | None = None,
) -> str:
    """The mode that `hvp=asked` stands for. The answer is remembered for equal gradients.

    `fun`, whose gradient it is, shows which `stop_gradient`s come from JAX's own rules.
    """
    found = _modes_found(known_as or gradient)
    if asked not in found:
        found[asked] = _first_working_mode(fun, gradient, asked, eps, inputs, x)
    return found[asked]


def _first_working_mode(
    fun: Program | None, gradient: Gradient, asked: str, eps: float, inputs: list[Array], x: Vector
) -> str:
    # A function with no gradient fails here, with JAX's own explanation.
    jaxpr = jax.make_jaxpr(gradient)(inputs, x)
    if asked == "auto" and hides_dependence(jaxpr, len(x), fun and fun.jaxpr):
        return "finite-difference"  # the other two would run, and leave out part of the Hessian
    for mode in HVP_MODES if asked == "auto" else (asked,):
        if mode == "finite-difference":
            return mode
        try:
            traced = jax.jit(functools.partial(product, gradient, mode, eps)).trace(inputs, x, x)
            if uses(traced.jaxpr, "custom_lin"):
                raise NotImplementedError("forward mode cannot pass through a custom_vjp")
            if uses(jaxpr, "custom_vjp_call"):
                traced.lower()  # some libraries refuse no earlier than this
        except Exception as error:  # each library refuses with a type of its own
            failure = f"{type(error).__name__}: {error}"
        else:
            return mode
    raise ValueError(
        f'hvp="{asked}" does not work for this fun. Pass hvp="auto", or your own '
        f"hvp(x, v, *args). The cause: {failure}"
    )
