"""A user's function, traced into a program that can be a key of the compile cache.

A function is traced at every call, and the arrays that it closes over become inputs. Traces with
the same operations and constants give the same program. So new data reuses compiled code,
whichever closure brings it, and a changed constant is never served stale.

A Python number stays in the code, where the compiler can fold it, until a later trace shows that
it changes. From then on it is an input too.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc._checks import is_traced
from jaxnc._tracing import flops
from jaxnc._tracing.outline import array_key, outline
from jaxnc._tracing.rewrite import with_constants_as_inputs

CACHE_SIZE = 32


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A traced function of `(inputs, *operands)` that returns a list of arrays."""

    jaxpr: Any
    rules: tuple[Hashable, ...]  # where its custom derivative rules come from

    def __call__(self, inputs: Sequence[Array], *operands: Any) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, [], *inputs, *jax.tree.leaves(operands))

    @functools.cached_property
    def flops(self) -> float:
        """A rough count of the arithmetic in one call."""
        return flops.flops(self.jaxpr)


class Trace(NamedTuple):
    program: Program
    inputs: list[Array]  # the closure, then the data
    # The program may come from an earlier trace, with other custom derivative rules. If that is
    # possible, this is the same program with the rules as they are now.
    with_new_rules: Program | None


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
    jaxpr = jax.make_jaxpr(lambda *arguments: function(*arguments))(data, *operands)
    form, arrays, literals, rules = outline(jaxpr)
    keys = list(map(array_key, literals))
    varying = _family(form).literals_to_lift(keys)
    arrays = _on_device(arrays)
    lifted = {i: jnp.asarray(literals[i]) for i in sorted(varying)}
    inputs = [*arrays, *lifted.values(), *_on_device(data)]

    slot = _slot((form, tuple(None if i in varying else key for i, key in enumerate(keys))))
    if slot and slot[0].rules == rules:
        return Trace(slot[0], inputs, None)
    program = Program(with_constants_as_inputs(jaxpr, arrays, lifted, len(literals)), rules)
    if slot:
        return Trace(slot[0], inputs, program)
    slot.append(program)
    return Trace(program, inputs, None)


def _on_device(values: Sequence[Any]) -> list[Array]:
    """Each value as a JAX array. One that appears several times is copied once."""
    distinct = {id(value): value for value in values if not isinstance(value, Array)}
    copies = {identity: jnp.asarray(value) for identity, value in distinct.items()}
    return [copies.get(id(value), value) for value in values]
