"""The value, gradient and Hessian-vector products of the user's function."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc import _tree
from jaxnc._parameters import Layout, PyTree, Skeleton, is_array
from jaxnc._staging import Program, stage
from jaxnc._tree import LinearMap, Vector

HVP_MODES = ("forward", "reverse", "finite-difference")


class Inputs(NamedTuple):
    """The arrays that the user's functions read, from `args` and from their closures."""

    fun: list[Array]
    hvp: list[Array]
    preconditioner: list[Array]


@dataclasses.dataclass(frozen=True)
class Objective:
    """The user's functions as programs of a real vector. Equal objectives share compiled code."""

    fun: Program
    hvp: str | Program
    preconditioner: Program | None
    eps: float  # the rounding unit of the coarsest of the parameters and the value

    @property
    def hvp_name(self) -> str:
        return self.hvp if isinstance(self.hvp, str) else "user"

    def value(self, inputs: Inputs, x: Vector) -> tuple[Array, list[Array]]:
        value, *aux = self.fun(inputs.fun, x)
        return value, aux

    def value_and_grad(self, inputs: Inputs, x: Vector) -> tuple[Array, list[Array], Vector]:
        return _differentiated(self.fun)(inputs.fun, x)

    def hessian(self, inputs: Inputs, x: Vector) -> LinearMap:
        """v -> Hv at x. The products share one forward pass."""
        if isinstance(self.hvp, Program):
            return functools.partial(self.hvp, inputs.hvp, x)
        return _hessian(self.fun, self.hvp, self.eps, inputs.fun, x)

    def precondition(self, inputs: Inputs, x: Vector, v: Vector) -> Vector:
        assert self.preconditioner is not None
        return self.preconditioner(inputs.preconditioner, x, v)


class Staged(NamedTuple):
    objective: Objective
    inputs: Inputs
    aux: Skeleton
    outputs: list[jax.ShapeDtypeStruct]  # the value, then the arrays of aux


def stage_objective(
    fun: Callable[..., Any],
    layout: Layout,
    x: Vector,
    frozen: list[Array],
    args: tuple[Any, ...],
    *,
    has_aux: bool = False,
    hvp: str | Callable[..., PyTree] = "auto",
    preconditioner: Callable[..., PyTree] | None = None,
) -> Staged:
    """Trace and check the user's functions. Nothing is compiled or evaluated."""
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple, but it is a {type(args).__name__}. "
            "For one argument, write args=(value,)."
        )
    arguments, traced = Skeleton.of(args, _is_traced_argument)
    data = [*frozen, *traced]
    aux_skeletons = []

    def call(function: Callable[..., Any], data: list[Any], x: Vector, *v: Vector) -> Any:
        fixed, rest = data[: len(frozen)], data[len(frozen) :]
        directions = [layout.merge_tangent(direction, fixed) for direction in v]
        return function(layout.merge(x, fixed), *directions, *arguments.fill(rest))

    def flat_fun(data: list[Any], x: Vector) -> list[Array]:
        value, aux = _value_and_aux(call(fun, data, x), has_aux, layout.dtype)
        skeleton, arrays = Skeleton.of(aux)
        aux_skeletons.append(skeleton)
        return [value, *arrays]

    def linear_map(function: Any, name: str, conjugate: bool) -> tuple[Any, list[Array]]:
        if not callable(function):
            return function, []

        def flat(data: list[Any], x: Vector, v: Vector) -> Vector:
            return layout.flatten(call(function, data, x, v), f"The result of {name}", conjugate)

        return stage(flat, data, x, x)

    program, fun_inputs = stage(flat_fun, data, x)
    if program.has_custom_rules:
        program = program.with_rules_of(_value_and_grad(program), fun_inputs, x)
    outputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in program.jaxpr.outvars]
    eps = max(layout.eps, float(jnp.finfo(outputs[0].dtype).eps))
    product, hvp_inputs = linear_map(hvp, "hvp", conjugate=True)
    if isinstance(product, str):
        product = _working_mode(program, product, eps, fun_inputs, x)
    apply, apply_inputs = linear_map(preconditioner, "preconditioner", conjugate=False)
    inputs = Inputs(fun_inputs, hvp_inputs, apply_inputs)
    return Staged(Objective(program, product, apply, eps), inputs, aux_skeletons[0], outputs)


def _is_traced_argument(leaf: Any) -> bool:
    return is_array(leaf) or isinstance(leaf, float | complex)


def _value_and_aux(output: Any, has_aux: bool, dtype: Any) -> tuple[Array, PyTree]:
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise TypeError(
            "has_aux=True needs fun to return a pair (value, aux). Return one, or drop has_aux."
        )
    value, aux = output if has_aux else (output, None)
    if isinstance(value, tuple | list) and not has_aux:
        raise TypeError(
            f"fun returned a {type(value).__name__}, not a scalar. "
            "If it returns (value, aux), pass has_aux=True."
        )
    if type(value) in (int, float):
        return jnp.asarray(value, dtype), aux
    if not is_array(value):
        raise TypeError(f"fun must return a real scalar, but it returned a {type(value).__name__}.")
    if value.shape != ():
        raise ValueError(
            f"fun must return a real scalar, but it returned shape {value.shape}. "
            "Reduce it, for example with jnp.sum or jnp.mean."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating) or value.dtype.itemsize < 4:
        raise TypeError(
            f"fun must return a real scalar in float32 or float64, but it returned {value.dtype}. "
            "Take the real part of a complex loss; compute any other in float32 or wider."
        )
    return jax.lax.convert_element_type(value, jax.dtypes.canonicalize_dtype(value.dtype)), aux


def _value_and_grad(fun: Program) -> Callable[..., tuple[Array, list[Array], Vector]]:
    def value_and_grad(inputs: list[Array], x: Vector) -> tuple[Array, list[Array], Vector]:
        def value(x: Vector) -> tuple[Array, list[Array]]:
            first, *aux = fun(inputs, x)
            return first, aux

        (first, aux), grad = jax.value_and_grad(value, has_aux=True)(x)
        return first, aux, grad

    return value_and_grad


@functools.lru_cache(maxsize=32)
def _differentiated(fun: Program) -> Callable[..., tuple[Array, list[Array], Vector]]:
    # Under jit, the line search and the products share one derivation of the gradient.
    return jax.jit(_value_and_grad(fun))


def _hessian(fun: Program, mode: str, eps: float, inputs: list[Array], x: Vector) -> LinearMap:
    def gradient(x: Vector) -> Vector:
        return _differentiated(fun)(inputs, x)[2]

    if mode == "forward":
        return jax.linearize(gradient, x)[1]
    if mode == "reverse":
        pull_back = jax.vjp(gradient, x)[1]
        return lambda v: pull_back(v)[0]

    def central_difference(v: Vector) -> Vector:
        h = difference_step(x, v, eps)
        both = jax.lax.map(lambda t: gradient(_tree.axpy(t, v, x)), jnp.stack([h, -h]))
        return [(leaf[0] - leaf[1]) / (2 * h) for leaf in both]

    return central_difference


def difference_step(x: Vector, v: Vector, eps: float) -> Array:
    """The h for a central difference over x ± hv, scaled to the entries of x that v moves."""
    square = _tree.dot(v, v)
    moved = _tree.dot([1 + jnp.abs(leaf) for leaf in x], [jnp.abs(leaf) for leaf in v])
    return eps ** (1 / 3) * jnp.where(square > 0, moved / square, 1)


def _working_mode(fun: Program, asked: str, eps: float, inputs: list[Array], x: Vector) -> str:
    leaves, structure = jax.tree.flatten((inputs, x))
    types = tuple(map(jax.typeof, leaves))
    # A function with no gradient fails here, with JAX's own explanation.
    jax.eval_shape(_differentiated(fun), inputs, x)
    for mode in HVP_MODES if asked == "auto" else (asked,):
        failure = _failure(fun, mode, eps, structure, types)
        if failure is None:
            return mode
    raise ValueError(
        f'hvp="{asked}" does not work for this fun. Pass hvp="auto", or your own '
        f"hvp(x, v, *args). JAX said: {failure}"
    )


@functools.lru_cache(maxsize=32)
def _failure(fun: Program, mode: str, eps: float, structure: Any, types: Any) -> str | None:
    def product(inputs: list[Array], x: Vector) -> Vector:
        return _hessian(fun, mode, eps, inputs, x)(x)

    try:
        traced = jax.jit(product).trace(*structure.unflatten(types))
        if fun.has_custom_rules:
            traced.lower()  # forward mode through a custom_vjp fails no earlier than this
    except Exception as error:  # each library refuses with a type of its own
        return f"{type(error).__name__}: {error}"
    return None
