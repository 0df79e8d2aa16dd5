"""Runs a JAX function that calls plain Python from inside its loops.

JAX's own callbacks run on its threads, while its runtime waits. There an exception is logged and
replaced, Ctrl-C does not arrive, `jax.enable_x64` does not apply, and a call of JAX can deadlock.
So the function's jaxpr is cut at each call instead. The pieces between the calls are compiled,
Python runs the loops and branches that enclose them, and each call is an ordinary call.

The pieces run on the CPU, since an accelerator would copy its vectors in and out at every call.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxnc._tracing.graph import variables
from jaxnc._tracing.walk import uses

# A piece of a program. It takes the host, whose methods the program calls, and flat arguments.
Piece = Callable[[Any, Sequence[Any]], Sequence[Any]]

_call = core.Primitive("host_call")
_call.multiple_results = True
_call.def_abstract_eval(lambda *_, method, results: results)


def call(method: str, results: Sequence[Any], *arrays: Array) -> list[Array]:
    """Call the host's `method` on NumPy arrays. It returns arrays with the types of `results`."""
    types = tuple(jax.core.ShapedArray(result.shape, result.dtype) for result in results)
    return _call.bind(*arrays, method=method, results=types)


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, for a function that uses `call`. The host is a new first argument."""

    @functools.cache
    def compiled(structure: Any, types: tuple[Any, ...]) -> tuple[Piece, Any]:
        traced, outputs = jax.make_jaxpr(function, return_shape=True)(*structure.unflatten(types))
        return _program(traced), jax.tree.structure(outputs)

    def run(host: Any, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        program, outputs = compiled(structure, tuple(map(jax.typeof, leaves)))
        return outputs.unflatten(program(host, leaves))

    return run


def on_cpu(tree: Any) -> Any:
    """The arrays, moved to where the pieces run."""
    return jax.device_put(tree, _place())


@functools.cache
def _place() -> jax.sharding.Sharding:
    try:
        devices = jax.local_devices(backend="cpu")
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        devices = jax.local_devices()
    return jax.sharding.make_single_device_sharding(devices[0])


def _calls_host(eqn: Any) -> bool:
    inner = core.jaxprs_in_params(eqn.params)
    return eqn.primitive is _call or any(uses(jaxpr, _call.name) for jaxpr in inner)


@functools.lru_cache(maxsize=128)  # functions that call the same inner jit share its pieces
def _program(closed: Any) -> Piece:
    jaxpr = closed.jaxpr
    stages, needed = [], set(variables(jaxpr.outvars))
    for calls_host, group in itertools.groupby(reversed(jaxpr.eqns), _calls_host):
        eqns = list(group)
        if calls_host:
            stages += [(_control(eqn), eqn.invars, eqn.outvars) for eqn in eqns]
        else:
            stages.append(_compiled_run(jaxpr, eqns[::-1], needed))
        needed.update(v for eqn in eqns for v in variables(eqn.invars))
    stages.reverse()
    constants = dict(zip(jaxpr.constvars, on_cpu(closed.consts), strict=True))

    def program(host: Any, arguments: Sequence[Any]) -> list[Any]:
        values = constants | dict(zip(jaxpr.invars, arguments, strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [_constant(a) if isinstance(a, core.Literal) else values[a] for a in atoms]

        for piece, inputs, outputs in stages:
            values.update(zip(outputs, piece(host, read(inputs)), strict=True))
        return read(jaxpr.outvars)

    return program


def _constant(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def _compiled_run(jaxpr: Any, eqns: list[Any], needed: set[Any]) -> tuple[Piece, list, list]:
    """Equations with no host call as one piece, with the variables that it reads and writes."""
    written = dict.fromkeys(v for eqn in eqns for v in eqn.outvars)
    read = dict.fromkeys(v for eqn in eqns for v in variables(eqn.invars))
    inputs, outputs = [v for v in read if v not in written], [v for v in written if v in needed]
    part = core.Jaxpr((), inputs, outputs, eqns, debug_info=jaxpr.debug_info.with_unknown_names())
    compiled = jax.jit(
        lambda *arguments: jax.core.eval_jaxpr(part, (), *arguments),
        in_shardings=_place(),
        out_shardings=_place(),
    )
    return lambda _, arguments: compiled(*arguments), inputs, outputs


def _control(eqn: Any) -> Piece:
    """A host call, or a loop, branch or inner function that holds one."""
    parameters = eqn.params
    if eqn.primitive is _call:
        method = parameters["method"]
        return lambda host, arguments: getattr(host, method)(*map(np.asarray, arguments))
    if eqn.primitive.name == "while":
        return _loop(**parameters)
    if eqn.primitive.name == "cond":
        branches = [_program(branch) for branch in parameters["branches"]]
        return lambda host, arguments: branches[int(arguments[0])](host, arguments[1:])
    if eqn.primitive.name in ("jit", "closed_call", "custom_jvp_call"):
        return _program(parameters.get("call_jaxpr") or parameters["jaxpr"])
    raise NotImplementedError(f"A host call cannot run inside {eqn.primitive.name}.")


def _loop(cond_jaxpr: Any, cond_nconsts: int, body_jaxpr: Any, body_nconsts: int) -> Piece:
    goes_on, body = _program(cond_jaxpr), _program(body_jaxpr)
    fixed = cond_nconsts + body_nconsts

    def loop(host: Any, arguments: Sequence[Any]) -> Sequence[Any]:
        carry = arguments[fixed:]
        while goes_on(host, [*arguments[:cond_nconsts], *carry])[0]:
            carry = body(host, [*arguments[cond_nconsts:fixed], *carry])
        return carry

    return loop
