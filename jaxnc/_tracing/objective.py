"""The value, gradient and Hessian-vector products of the user's function."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc import _checks
from jaxnc._checks import is_array
from jaxnc._linalg import precision
from jaxnc._linalg.space import Space
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._tracing import derivatives, means, mesh, naming, narrowing, powers
from jaxnc._tracing.derivatives import Box, Gradient
from jaxnc._tracing.parameters import Layout, PyTree, Skeleton
from jaxnc._tracing.squares import SumOfSquares
from jaxnc._tracing.staging import Program, constants, stage

_LARGE_FLOPS = 2**26  # a loss with fewer has too few intermediate values for their memory to matter


class Inputs(NamedTuple):
    """The arrays that the user's functions read, from `args` and from their closures."""

    fun: list[Array]
    gradient: list[Array]
    hvp: list[Array]
    preconditioner: list[Array]


@dataclasses.dataclass(frozen=True)
class Objective:
    """The user's functions as programs of a real vector. Equal objectives share compiled code."""

    fun: Program
    gradient: Program | None  # the value, aux and gradient; None derives them from `fun`
    hvp: Program | None  # None derives it from the gradient
    hvp_name: str  # one of `derivatives.HVP_MODES`, or "user"
    preconditioner: Program | None
    eps: float  # the rounding unit of the coarsest of the parameters and the value
    space: Space
    mends_powers: bool = False  # the products go through `powers.with_finite_slopes`

    def value(self, inputs: Inputs, x: Vector) -> tuple[Array, list[Array]]:
        value, *aux = self.fun(inputs.fun, self.space.unfused(x))
        return value, aux

    def value_and_grad(self, inputs: Inputs, x: Vector) -> tuple[Array, list[Array], Vector]:
        value, *rest = self._gradient(inputs)(self.space.unfused(x))
        return value, rest[: -len(x)], rest[-len(x) :]

    def hessian(self, inputs: Inputs, x: Vector, box: Box | None = None) -> LinearMap:
        """v -> Hv at x, with no evaluation outside the box. Certificates rest on these products.

        A CPU's share one forward pass. An accelerator's are at the highest precision, and each
        repeats that pass, because what it would store is several times a gradient's memory.
        """
        shared = self._hessian(inputs, x, box)
        is_large = self.fun.flops > _LARGE_FLOPS
        if self.eps <= jnp.finfo("float64").eps and not is_large:
            return shared

        def product(v: Vector) -> Vector:
            afresh, raised = precision.both_forms(lambda: self._hessian(inputs, x, box)(v))
            if raised is None and not is_large:
                return shared(v)
            return jax.lax.platform_dependent(cpu=lambda: shared(v), default=raised or afresh)

        return product

    def _hessian(self, inputs: Inputs, x: Vector, box: Box | None) -> LinearMap:
        hvp, gradient, unfused = self.hvp, self._gradient(inputs), self.space.unfused
        if hvp is not None:
            return lambda v: hvp(inputs.hvp, unfused(x), unfused(v))
        if self.hvp_name == "finite-difference":
            return derivatives.differenced(lambda x: gradient(unfused(x)), self.eps, x, box)
        if self.mends_powers:
            gradient = functools.partial(powers.with_finite_slopes, gradient)
        value, product = derivatives.linearised(gradient, self.hvp_name, unfused(x))
        # Were the value dropped, XLA would repeat a sum over all leaves in each leaf's kernel.
        return lambda v: product(unfused(v, kept=value))

    def precondition(self, inputs: Inputs, x: Vector, v: Vector) -> Vector:
        assert self.preconditioner is not None
        return self.preconditioner(inputs.preconditioner, *map(self.space.unfused, (x, v)))

    def _gradient(self, inputs: Inputs) -> Callable[[Vector], list[Array]]:
        if self.gradient is None:
            return functools.partial(derivatives.gradient_of(self.fun), inputs.fun)
        return functools.partial(self.gradient, inputs.gradient)


class Staged(NamedTuple):
    objective: Objective
    inputs: Inputs
    aux: Skeleton
    outputs: list[jax.ShapeDtypeStruct]  # the value, then the arrays of aux


def check_hvp(hvp: Any) -> None:
    if not callable(hvp):
        modes = ("auto", *derivatives.HVP_MODES)
        _checks.one_of("hvp", hvp, modes, "a function hvp(x, v, *args)")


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
    """Trace and check the user's functions. Only the test of a `mean_loss` evaluates anything."""
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple, but it is a {type(args).__name__}. "
            "For one argument, write args=(value,)."
        )
    narrowing.check(args, "args")
    arguments, arrays = Skeleton.of(args, _is_traced_argument)
    data = [*frozen, *arrays]
    aux_skeletons = []

    def call(name: str, function: Any, data: list[Any], x: Vector, *v: Vector) -> Any:
        fixed, rest = data[: len(frozen)], data[len(frozen) :]
        directions = [layout.merge_tangent(direction, fixed) for direction in v]
        return _call(name, function, [layout.merge(x, fixed), *directions], arguments.fill(rest))

    def flat_fun(data: list[Any], x: Vector) -> list[Array]:
        value, aux = _value_and_aux(call("fun", fun, data, x), has_aux, layout.dtype)
        skeleton, leaves = Skeleton.of(aux)
        aux_skeletons.append(skeleton)
        return [value, *leaves]

    def users(function: Any, name: str, conjugate: bool) -> tuple[Program, list[Array]]:
        def flat(data: list[Any], x: Vector, v: Vector) -> Vector:
            result = call(name, function, data, x, v)
            return layout.flatten(result, f"The result of {name}", conjugate)

        return stage(flat, data, x, x)[:2]

    with means.noting() as untested:
        traced = stage(flat_fun, data, x)
    narrowing.check_closure(fun, lambda: constants(flat_fun, data, x))
    on_device = traced.inputs[len(traced.inputs) - len(data) :]
    means.run_tests(traced, untested, x, lambda: call("fun", mesh.eager(fun), on_device, x))
    outputs = [
        jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in traced.program.jaxpr.outvars
    ]
    eps = max(layout.eps, float(jnp.finfo(outputs[0].dtype).eps))
    absent: tuple[Program | None, list[Array]] = (None, [])
    apply = absent if preconditioner is None else users(preconditioner, "preconditioner", False)
    product = users(hvp, "hvp", True) if callable(hvp) else absent
    gradient, mode = absent, "user" if callable(hvp) else hvp
    if derivatives.can_derive(traced, x):
        if mode != "user":
            derived = derivatives.gradient_of(traced.program)
            mode = derivatives.working_mode(
                derived, mode, eps, traced.inputs, x, fun=traced.program
            )
    else:
        # The custom rules have closures of their own, which only a new trace of fun can reach.
        direct: Gradient = derivatives.value_and_grad(flat_fun)
        gradient = stage(direct, data, x)[:2]
        if mode != "user":
            mode = derivatives.working_mode(direct, mode, eps, data, x, gradient[0], traced.program)
        if mode in ("forward", "reverse"):
            multiply = functools.partial(derivatives.product, direct, mode, eps)
            product = stage(multiply, data, x, x)[:2]
    mends = hvp == "auto" and mode == "forward" and gradient[0] is None
    mends = mends and powers.has_any(derived.trace(traced.inputs, x).jaxpr)
    programs = traced.program, gradient[0], product[0]
    objective = Objective(*programs, mode, apply[0], eps, layout.space, mends)
    inputs = Inputs(traced.inputs, gradient[1], product[1], apply[1])
    return Staged(objective, inputs, aux_skeletons[0], outputs)


def _is_traced_argument(leaf: Any) -> bool:
    return is_array(leaf) or isinstance(leaf, float | complex)


def _call(name: str, function: Any, points: list[PyTree], args: tuple[Any, ...]) -> Any:
    try:
        users = inspect.unwrap(function)
        users = users.residual if isinstance(users, SumOfSquares) else users
        return naming.call(function, *points, *args, known_as=users)
    except TypeError as error:
        if _accepts(function, *points, *args):
            raise
        signature = "(x, *args)" if len(points) == 1 else "(x, v, *args)"
        raise TypeError(
            f"{name} must take the arguments {signature}, where args has {len(args)} "
            f"{'entry' if len(args) == 1 else 'entries'}, but: {error}"
        ) from error


def _accepts(function: Any, *arguments: Any) -> bool:
    try:
        inspect.signature(function, follow_wrapped=False).bind(*arguments)
    except TypeError:
        return False
    except ValueError:  # a built-in with no signature
        pass
    return True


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
