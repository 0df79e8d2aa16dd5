"""A user's function, traced into a program that can be a key of the compile cache.

A function is traced at every call, and the arrays that it closes over become inputs. Traces with
the same operations and constants give the same program. So new data reuses compiled code,
whichever closure brings it, and a changed constant is never served stale.

A Python number stays in the code, where the compiler can fold it, until a later trace shows that
it changes. From then on it is an input too.

Where two traces cannot be shown to be the same, they give two programs, and each is compiled.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc._checks import is_traced
from jaxnc._linalg import placement
from jaxnc._tracing import flops
from jaxnc._tracing.outline import array_key, outline
from jaxnc._tracing.rewrite import with_constants_as_inputs, with_refs_read

CACHE_SIZE = 32


@dataclasses.dataclass(frozen=True, repr=False)
class Program:
    """A traced function of `(inputs, *operands)` that returns a list of arrays."""

    jaxpr: Any
    # Where its custom derivative rules come from.
    rules: tuple[Hashable, ...] = dataclasses.field(compare=False)
    # The jaxpr may come from an earlier trace, with other custom derivative rules. If that is
    # possible, this is the same program with the rules as they are now.
    with_new_rules: "Program | None" = dataclasses.field(default=None, compare=False)

    def __call__(self, inputs: Sequence[Array], *operands: Any) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, [], *inputs, *jax.tree.leaves(operands))

    @functools.cached_property
    def flops(self) -> float:
        """A rough count of the arithmetic in one call."""
        return flops.flops(self.jaxpr)


class Trace(NamedTuple):
    program: Program
    inputs: list[Array]  # the closure, then the data


@dataclasses.dataclass
class _Family:
    """What is known of the traces that have one form."""

    first_literals: list[Hashable] | None = None
    varying: frozenset[int] = frozenset()

    def literals_to_lift(self, literals: list[Hashable]) -> frozenset[int]:
        if self.first_literals is None:
            self.first_literals = literals
        # Under jit, the caller's function is compiled anyway.
        if literals == self.first_literals or is_traced(jax.device_put(0)):
            return frozenset()
        self.varying |= {i for i, key in enumerate(literals) if key != self.first_literals[i]}
        return self.varying


@functools.lru_cache(maxsize=2 * CACHE_SIZE)
def _family(form: Hashable) -> _Family:
    return _Family()


@functools.lru_cache(maxsize=2 * CACHE_SIZE)
def _slot(family_and_literals: Hashable) -> list[Program]:
    """Room for the one program of this description."""
    return []


def stage(function: Callable[..., list[Array]], data: list[Any], *operands: Any) -> Trace:
    """Trace `function(data, *operands)`."""
    # JAX remembers traces by the function's identity, so a new wrapper makes it look again.
    with placement.from_caller():
        jaxpr = jax.make_jaxpr(lambda *arguments: function(*arguments))(data, *operands)
    _refuse_varying([*jax.tree.leaves(jax.tree.map(jax.typeof, operands)), *jaxpr.out_avals])
    jaxpr = with_refs_read(jaxpr)
    try:
        return _shared(jaxpr, data)
    except Exception:  # sharing rests on details of jaxprs that any release of JAX may change
        return _unshared(jaxpr, data)


def constants(function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """The arrays and numbers in a new trace of the function."""
    found = outline(jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments))
    return [*found.arrays, *found.literals]


def _refuse_varying(types: list[Any]) -> None:
    """The loops begin with constants, and `shard_map` lets no carry begin to vary later."""
    if axes := {axis for aval in types for axis in _varying_axes(aval)}:
        raise ValueError(
            f"Inside jax.shard_map, the parameters or the outputs of fun vary over the mesh axes "
            f"{sorted(axes, key=str)}, which jaxnc does not support. For a separate problem on "
            "each device, pass check_vma=False to shard_map, or use jax.vmap over a sharded "
            "batch. For one problem on all devices, call jaxnc outside shard_map."
        )


def _varying_axes(aval: Any) -> Any:
    return getattr(getattr(aval, "manual_axis_type", None), "varying", ())


def _unshared(jaxpr: Any, data: list[Any]) -> Trace:
    """A program of its own, made by the plainest of JAX's interfaces."""
    arrays = _on_device(jaxpr.consts)

    def call(arrays: list[Array], arguments: list[Any]) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr.jaxpr, arrays, *arguments)

    opened = jax.make_jaxpr(call)(arrays, list(jaxpr.in_avals))
    return Trace(Program(opened.jaxpr, rules=(object(),)), [*arrays, *_on_device(data)])


def _shared(jaxpr: Any, data: list[Any]) -> Trace:
    """The program of an earlier trace that computes the same, or a new one for later traces."""
    form, arrays, literals, rules = outline(jaxpr)
    # Under jax_use_simplified_jaxpr_constants, a closure's arrays are literals too.
    whole_arrays = {i for i, literal in enumerate(literals) if np.ndim(literal)}
    keys = [None if i in whole_arrays else array_key(value) for i, value in enumerate(literals)]
    varying = _family(form).literals_to_lift(keys) | whole_arrays
    arrays = _on_device(arrays)
    lifted = {i: jnp.asarray(literals[i]) for i in sorted(varying)}
    inputs = [*arrays, *lifted.values(), *_on_device(data)]

    slot = _slot((form, tuple(None if i in varying else key for i, key in enumerate(keys))))
    if slot and slot[0].rules == rules:
        return Trace(slot[0], inputs)
    program = Program(with_constants_as_inputs(jaxpr, arrays, lifted, len(literals)), rules)
    if slot:
        return Trace(dataclasses.replace(slot[0], with_new_rules=program), inputs)
    slot.append(program)
    return Trace(program, inputs)


def _on_device(values: Sequence[Any]) -> list[Array]:
    """Each value as a JAX array. One that appears several times is copied once."""
    distinct = {id(value): value for value in values if not isinstance(value, Array)}
    copies = {identity: _copied(value) for identity, value in distinct.items()}
    return [copies.get(id(value), value) for value in values]


def _copied(value: Any) -> Array:
    """Indices and masks stay concrete under a caller's `jit`, for `sparsity.py` to read."""
    if jnp.issubdtype(jnp.result_type(value), jnp.inexact):
        return jnp.asarray(value)
    with jax.ensure_compile_time_eval():
        return jnp.asarray(value)
