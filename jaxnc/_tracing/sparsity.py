"""The pattern of the Hessian, which asdex detects from the program of the gradient.

asdex sees the values of the indices, and only the types of all other data. So a pattern holds for
any data, and the program and its indices decide it.
"""

import functools
from collections.abc import Hashable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxnc._checks import is_traced
from jaxnc._linalg import vectors
from jaxnc._linalg.pattern import Pattern, digest
from jaxnc._linalg.vectors import Vector
from jaxnc._optional import require
from jaxnc._tracing import graph
from jaxnc._tracing.derivatives import gradient_of
from jaxnc._tracing.graph import Atom
from jaxnc._tracing.objective import Inputs, Objective
from jaxnc._tracing.staging import CACHE_SIZE
from jaxnc._tracing.walk import equations

# asdex keeps a Python set for each entry of each intermediate array, so more would fill the memory.
MOST_ENTRIES = 2**24

# The operands that say where an operation reads or writes.
_INDICES = {"gather": slice(1, 2), "dynamic_slice": slice(1, None)}
_INDICES |= {"dynamic_update_slice": slice(2, None)}
_INDICES |= {f"scatter{kind}": slice(1, 2) for kind in ("", "-add", "-sub", "-mul", "-min", "-max")}
# These return their operands, and asdex has no rule for them.
_IDENTITIES = ("name", "optimization_barrier", "sharding_constraint", "device_put")
_CALLBACKS = ("pure_callback", "io_callback", "buffer_callback", "host_call")


def undetectable(reason: str) -> ValueError:
    return ValueError(
        f"Sparse() cannot detect the pattern of the Hessian: {reason}. Give it as "
        "Sparse(pattern=...), with a SciPy sparse matrix or a BCOO."
    )


class Detector:
    """The gradient of one objective, with the part that computes its indices told from the rest."""

    def __init__(self, objective: Objective, inputs: Any, x: Any) -> None:
        self._derived = objective.gradient is None
        gradient = objective.gradient or gradient_of(objective.fun)

        def flat(inputs: list[Array], x: Vector) -> Vector:
            return gradient(inputs, x)[-len(x) :]

        self._jaxpr = graph.inlined(jax.make_jaxpr(flat)(inputs, x), is_mark=lambda _: False)
        self._eqns = graph.needed(self._jaxpr.eqns, self._jaxpr.outvars)
        self._data, self._x = self._jaxpr.invars[: -len(x)], self._jaxpr.invars[-len(x) :]
        self._indices, hidden = _indices(self._eqns, set(self._x))
        if hidden and objective.space.size**2 > MOST_ENTRIES:
            raise undetectable(
                "fun indexes inside a loop, or at places that vary with x, where asdex takes every "
                "entry to touch every other"
            )
        steps = graph.needed(self._eqns, self._indices)
        read = {*self._indices, *(v for eqn in steps for v in graph.variables(eqn.invars))}
        self._decisive = [v in read for v in self._data]

    @staticmethod
    def of(objective: Objective, inputs: Inputs, x: Vector) -> "Detector":
        data = inputs.fun if objective.gradient is None else inputs.gradient
        return _detector(objective, *(tuple(map(jax.typeof, part)) for part in (data, x)))

    def key(self, inputs: Inputs) -> Hashable:
        """Inputs with equal keys have one pattern."""
        arrays = list(self._known(inputs).values())
        if is_traced(arrays):
            raise undetectable(
                "fun indexes with traced values, such as the arguments of an enclosing jit. "
                "Indices that fun closes over would do"
            )
        return digest(*map(_plain, arrays))

    def pattern(self, inputs: Inputs) -> Pattern:
        asdex, known = _asdex(), self._known(inputs)
        start = graph.entered(self._jaxpr, [known.get(v) for v in self._jaxpr.invars])
        unknown = [v for v in self._data if v not in self._indices]
        with jax.ensure_compile_time_eval():
            found = graph.Values(start).compute(self._eqns, self._indices)
            x, data = (
                [jnp.zeros(v.aval.shape, v.aval.dtype) for v in p] for p in (self._x, unknown)
            )

        def gradient(x: Vector, data: list[Array]) -> Vector:
            values = graph.Values(start)
            values.update(zip((*self._x, *unknown), (*x, *data), strict=True))
            values.update(zip(self._indices, found, strict=True))
            for eqn in graph.needed(self._eqns, self._jaxpr.outvars, values):
                operands = list(map(values.read, eqn.invars))
                same = eqn.primitive.name in _IDENTITIES
                results = operands if same else graph.apply(eqn, operands)
                for variable, result in zip(eqn.outvars, results, strict=True):
                    values.setdefault(variable, result)
            return list(map(values.read, self._jaxpr.outvars))

        try:
            entries = asdex.jacobian_sparsity(gradient, x, data)
        except Exception as error:  # most often, it has no rule for an operation
            cause = str(error).partition(" Please")[0].rstrip(".")
            raise undetectable(f"asdex says: {cause}") from error
        return Pattern(entries.rows, entries.cols, vectors.size(x))

    def _known(self, inputs: Inputs) -> dict[Atom, Array]:
        """The inputs from which the indices are computed."""
        arrays = inputs.fun if self._derived else inputs.gradient
        triples = zip(self._data, arrays, self._decisive, strict=True)
        return {variable: array for variable, array, decisive in triples if decisive}


@functools.lru_cache(maxsize=CACHE_SIZE)
def _detector(objective: Objective, data: tuple[Any, ...], x: tuple[Any, ...]) -> Detector:
    return Detector(objective, list(data), list(x))


def _asdex() -> ModuleType:
    """It imports private parts of JAX, so it may not work with the newest one."""
    try:
        return require("asdex", "sparse")
    except ImportError as error:
        if isinstance(error.__cause__, ModuleNotFoundError) and error.__cause__.name == "asdex":
            raise ImportError(f"{error} Or give Sparse(pattern=...).") from error
        raise undetectable(f"this asdex does not import with JAX {jax.__version__}") from error


def _indices(eqns: list[Any], varying: set[Atom]) -> tuple[list[Atom], bool]:
    """The constants that index an array which varies with x, and whether other indices do too."""
    indices: list[Atom] = []
    hidden = False
    for eqn in eqns:
        name, moved = eqn.primitive.name, varying.intersection(graph.variables(eqn.invars))
        if not moved:
            continue
        varying.update(eqn.outvars)
        bodies = core.jaxprs_in_params(eqn.params)
        names = {name, *(step.primitive.name for body in bodies for step in equations(body))}
        if not names.isdisjoint(_CALLBACKS):
            raise undetectable("fun calls code outside JAX")
        if name in _INDICES:
            own = graph.variables(eqn.invars[_INDICES[name]])
            hidden |= not moved.isdisjoint(own) and not moved.issubset(own)
        else:  # any integer that enters a body may be an index there
            whole = [v for v in eqn.invars if jnp.issubdtype(v.aval.dtype, jnp.integer)]
            own = [] if names.isdisjoint(_INDICES) else whole
            hidden |= bool(own) and not names.isdisjoint(("scan", "while"))
        indices += graph.variables(own)
    return [v for v in dict.fromkeys(indices) if v not in varying], hidden


def _plain(array: Array) -> Array:
    with jax.ensure_compile_time_eval():
        is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
        return jax.random.key_data(array) if is_key else array
