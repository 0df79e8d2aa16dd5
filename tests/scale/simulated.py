"""Runs on a CPU the program that a GPU would get, with a GPU's rounding, and counts its waits."""

import functools
import math

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxnc._tracing import graph

_INLINED = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "remat2": "jaxpr"}


def on_gpu(function, *, on_wait=None):
    """`function` under `jit`. `on_wait()` runs at each predicate that the host would wait for."""

    def run(jaxpr, *operands):
        values = graph.entered(jaxpr, operands)
        for eqn in jaxpr.eqns:
            results = apply(eqn, list(map(values.read, eqn.invars)))
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(values.read, jaxpr.outvars))

    def apply(eqn, operands):
        name = eqn.primitive.name
        if choices := eqn.params.get("branches_platforms"):
            chosen = next(i for i, names in enumerate(choices) if "cuda" in (names or ["cuda"]))
            return run(eqn.params["branches"][chosen], *operands[1:])
        if name in _INLINED:
            return run(eqn.params[_INLINED[name]], *operands)
        if name == "dot_general" and is_tf32(eqn):
            operands = [lax.reduce_precision(operand, 8, 10) for operand in operands]
        if name == "cond" and on_wait:
            jax.debug.callback(on_wait)
        if name not in ("cond", "custom_linear_solve", "jit", "scan", "while"):
            return graph.apply(eqn, operands)
        params = {key: retraced(value, key == "cond_jaxpr") for key, value in eqn.params.items()}
        return graph.apply(eqn.replace(params=params), operands)

    def retraced(value, waits):
        if isinstance(value, tuple) and any(map(is_body, value)):
            return getattr(type(value), "_make", tuple)(retraced(v, False) for v in value)
        return body(value, waits) if is_body(value) else value

    @functools.cache
    def body(jaxpr, waits):
        def call(*operands):
            if waits and on_wait:
                jax.debug.callback(on_wait)
            return run(jaxpr, *operands)

        return jax.make_jaxpr(call)(*jaxpr.in_avals)

    @jax.jit
    def simulated(*arguments):
        jaxpr, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        return jax.tree.structure(shapes).unflatten(run(jaxpr))

    return simulated


def is_body(value):
    return isinstance(value, core.ClosedJaxpr)


def is_tf32(eqn):
    """A GPU rounds a product of two float32 matrices, and not one of a matrix and a vector."""
    if eqn.params["precision"] == (lax.Precision.HIGHEST,) * 2:
        return False
    sides = zip(eqn.invars, *eqn.params["dimension_numbers"], strict=True)
    return all(
        v.aval.dtype == np.float32 and math.prod(np.delete(v.aval.shape, [*summed, *batch])) > 1
        for v, summed, batch in sides
    )
