"""Gives the fractional powers in a gradient a finite slope at zero.

u^1.5 has a finite slope and an infinite curvature at u = 0. Where u is fixed at 0, as a zero dose
fixes it, that infinity is multiplied by an exact zero, and every product would be NaN. So the
gradient's u^0.5 takes the slope of a short chord there. A u that is fixed gives the exact product,
and one that moves gives a large curvature of the right sign. No value changes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxnc._linalg.vectors import Vector
from jaxnc._tracing import graph
from jaxnc._tracing.staging import CACHE_SIZE
from jaxnc._tracing.walk import equations

_ROOTS = {"sqrt": 1 / 2, "cbrt": 1 / 3}
# JAX differentiates these through their bodies.
_CONTAINERS = ("closed_call", "cond", "jit", "remat2", "scan", "while")


def has_any(jaxpr: Any) -> bool:
    return any(map(_replacement, equations(jaxpr)))


def with_finite_slopes(gradient: Callable[[Vector], list[Array]], x: Vector) -> list[Array]:
    """`gradient(x)`."""
    traced = jax.make_jaxpr(lambda x: gradient(x))(x)
    return jax.core.eval_jaxpr(_rewritten(traced.jaxpr), traced.consts, *x)


def mended(jaxpr: Any) -> Any:
    """The jaxpr with finite slopes, which is the same object each time."""
    return _body(jaxpr)


def _replacement(eqn: Any) -> Callable[..., Any] | None:
    name = eqn.primitive.name
    if name in ("pow", *_ROOTS):
        return _power
    # The modulus |z| is a root too. Its gradient is a quotient, or since JAX 0.12 a polar form.
    if name == "div" and jnp.iscomplexobj(eqn.outvars[0].aval):
        return _quotient
    if name == "custom_jvp_call" and (len(eqn.invars), len(eqn.outvars)) == (2, 3):
        source = eqn.params["call_jaxpr"].debug_info.func_src_info
        return _polar if source.startswith(f"hypot at {jax.__path__[0]}") else None
    return None


def _power(eqn: Any, base: Array, *exponent: Array) -> Array:
    p = lax.stop_gradient(jnp.real(*exponent)) if exponent else _ROOTS[eqn.primitive.name]
    steep = (base == 0) & (p >= 0) & (p < 1)
    (power,) = graph.apply(eqn, [_held(steep, base), *exponent])
    step = float(jnp.finfo(power.dtype).eps) ** (1 / 3)  # that of a central difference
    chord = jnp.where((p > 0) & (p < 1), step ** (jnp.clip(p, 0, 1) - 1.0), 0).astype(power.dtype)
    return jnp.where(steep, lax.stop_gradient(power) + chord * base, power)


def _quotient(eqn: Any, top: Array, bottom: Array) -> Array:
    """The slope along the divisor overflows where that is tiny."""
    size = jnp.abs(lax.stop_gradient(bottom))
    steep = size < jnp.finfo(size.dtype).tiny ** (1 / 2)
    (quotient,) = graph.apply(eqn, [top, _held(steep, bottom)])
    return jnp.where(steep, top / lax.stop_gradient(bottom), quotient)


def _polar(eqn: Any, real: Array, imaginary: Array) -> list[Array]:
    """|z| with its cosine and sine, whose slopes are all NaN at z = 0."""
    limits = jnp.finfo(real.dtype)
    steep = jnp.abs(real) + jnp.abs(imaginary) < limits.tiny / limits.eps
    parts = graph.apply(eqn, [_held(steep, real), _held(steep, imaginary)])
    return [_held(steep, part) for part in parts]


def _held(where: Array, array: Array) -> Array:
    return jnp.where(where, lax.stop_gradient(array), array)


def _rewritten(jaxpr: Any) -> Any:
    def equation(eqn: Any) -> Any:
        if eqn.primitive.name in _CONTAINERS:
            return eqn.replace(params={name: _inside(value) for name, value in eqn.params.items()})
        if eqn.primitive.name == "shard_map" and has_any(eqn.params["jaxpr"]):
            return eqn.replace(params=eqn.params | {"jaxpr": _body_on_mesh(eqn)})
        if (replacement := _replacement(eqn)) is None:
            return eqn
        call = jax.jit(functools.partial(replacement, eqn))
        with eqn.ctx.manager:
            (new,) = jax.make_jaxpr(call)(*(atom.aval for atom in eqn.invars)).eqns
        return new.replace(invars=eqn.invars, outvars=eqn.outvars)

    return jaxpr.replace(eqns=list(map(equation, jaxpr.eqns)))


def _body_on_mesh(eqn: Any) -> Any:
    """New equations for a `shard_map` can be traced only inside a map over the same axes."""
    body, found = eqn.params["jaxpr"], []
    empty_map = jax.shard_map(
        lambda: found.append(_rewritten(body)),
        mesh=eqn.params["mesh"],
        in_specs=(),
        out_specs=None,
        axis_names=eqn.params["newly_manual_axes"],
        check_vma=eqn.params["check_vma"],
    )
    with eqn.ctx.manager:
        jax.eval_shape(empty_map)
    return found[0]


def _inside(parameter: Any) -> Any:
    if type(parameter) is tuple:
        return tuple(map(_inside, parameter))
    return _body(parameter) if isinstance(parameter, core.Jaxpr | core.ClosedJaxpr) else parameter


# JAX remembers derivatives by the identity of a body.
@functools.lru_cache(maxsize=CACHE_SIZE)
def _body(jaxpr: Any) -> Any:
    if not has_any(jaxpr):
        return jaxpr
    if isinstance(jaxpr, core.Jaxpr):
        return _rewritten(jaxpr)
    return core.ClosedJaxpr(_rewritten(jaxpr.jaxpr), jaxpr.consts)
