"""A checksum of an objective, by which a state of fixed size notices a new function or new data.

Comparing values would not do: new data can leave the value and the gradient as they were, and yet
turn a minimum into a saddle.
"""

import functools
import zlib

import jax
import numpy as np
from jax import Array, lax

from jaxnc._checks import is_traced
from jaxnc._storage.checksums import of_array
from jaxnc._tracing.staging import Program
from jaxnc._tracing.walk import array_literals, constants_of, equations


def checksum(program: Program, inputs: list[Array]) -> Array:
    """32 bits that depend on the program's operations and on every array that it reads."""
    # A jit inside a loop or a branch keeps its closure, which its text leaves out.
    parameters = [value for eqn in equations(program.jaxpr) for value in eqn.params.values()]
    closures = [constant for value in parameters for constant in constants_of(value)]
    arrays = dict(enumerate([*inputs, *closures, *array_literals(program.jaxpr)]))
    traced = {place: array for place, array in arrays.items() if is_traced(array)}
    fixed = {place: array for place, array in arrays.items() if place not in traced}
    with jax.ensure_compile_time_eval():
        total = _add_arrays(np.uint32(_text_checksum(program)), fixed)
    # Without the barrier, XLA may spend seconds on folding the sum of a large constant.
    return _add_arrays(total, lax.optimization_barrier(traced)) if traced else total


@functools.lru_cache(maxsize=32)
def _text_checksum(program: Program) -> int:
    # Unlike hash(), this is the same in every process, so a restored state carries on.
    # The text of a jaxpr leaves out the settings that each equation was traced under.
    settings = [eqn.ctx for eqn in equations(program.jaxpr)]
    return zlib.crc32(f"{program.jaxpr}{settings}".encode())


@jax.jit
def _add_arrays(total: Array, arrays: dict[int, Array]) -> Array:
    return sum((of_array(array, place + 1) for place, array in arrays.items()), total)
