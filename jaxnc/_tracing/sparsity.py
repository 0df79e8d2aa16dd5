"""The pattern of the Hessian, from the entries of x on which each entry of the gradient depends.

It sees the values of the indices, and only the types of all other data. So a pattern holds for any
data, and the program and its indices decide it.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxnc._checks import is_traced
from jaxnc._linalg.pattern import Pattern, digest
from jaxnc._linalg.vectors import Vector
from jaxnc._tracing import dependence, graph, walk
from jaxnc._tracing.derivatives import gradient_of
from jaxnc._tracing.index_sets import MOST_ENTRIES, IndexSets, TooManyError
from jaxnc._tracing.objective import Inputs, Objective
from jaxnc._tracing.staging import CACHE_SIZE

_IDENTITIES = ("name", "optimization_barrier", "sharding_constraint", "device_put", "reshard")
_CALLS = ("jit", "closed_call", "remat2", "checkpoint", *walk.RULE_CARRIERS)
_CALLBACKS = ("pure_callback", "io_callback", "buffer_callback", "host_call")
# A scan is followed step by step, up to this many operations and entries in all.
_MOST_STEPS, _MOST_STEP_ENTRIES = 2**20, 2**28
_PATTERNS_KEPT = 8


def undetectable(reason: str) -> ValueError:
    return ValueError(
        f"Sparse() cannot detect the pattern of the Hessian: {reason}. Give it as "
        "Sparse(pattern=...), with a SciPy sparse matrix or a BCOO."
    )


class Detector:
    """The gradient of one objective, and the patterns that it has had."""

    def __init__(self, objective: Objective, inputs: Any, x: Any) -> None:
        self._derived, self._n = objective.gradient is None, objective.space.size
        gradient = objective.gradient or gradient_of(objective.fun)
        self._jaxpr = jax.make_jaxpr(lambda inputs, x: gradient(inputs, x)[-len(x) :])(inputs, x)
        self._decisive: list[int] = []  # the inputs from which the indices are computed
        self._found: dict[tuple[bytes, ...], Pattern] = {}

    @staticmethod
    def of(objective: Objective, inputs: Inputs, x: Vector) -> "Detector":
        data = inputs.fun if objective.gradient is None else inputs.gradient
        return _detector(objective, *(tuple(map(jax.typeof, part)) for part in (data, x)))

    def pattern(self, inputs: Inputs) -> Pattern:
        data = inputs.fun if self._derived else inputs.gradient

        def key() -> tuple[bytes, ...]:
            return digest(*(_plain(_known(data[k])) for k in self._decisive))

        with jax.ensure_compile_time_eval():
            if (found := self._found.pop(key(), None)) is None:
                found = self._detected(data)
            self._found = dict([*self._found.items(), (key(), found)][-_PATTERNS_KEPT:])
        return found

    def _detected(self, data: list[Array]) -> Pattern:
        operands = [_Traced(None, _Lazy(functools.partial(_known, array))) for array in data]
        follower, first = _Follower(self._jaxpr, self._n), 1
        for v in self._jaxpr.invars[len(data) :]:
            own = np.arange(first, first := first + v.aval.size, dtype="int32")
            operands.append(_Traced(_ready(own.reshape(v.aval.shape)), None))
        try:
            results = zip(follower.run(self._jaxpr, operands), self._jaxpr.outvars, strict=True)
            rows = [_sets(result, v.aval).get().ravel() for result, v in results]
            entries = follower.table.entries(np.concatenate(rows))
        except TooManyError:
            raise follower.refusal() from None
        self._decisive = [k for k, a in enumerate(operands) if a.value and a.value.is_ready]
        return Pattern(*entries, self._n)


@functools.lru_cache(maxsize=CACHE_SIZE)
def _detector(objective: Objective, data: tuple[Any, ...], x: tuple[Any, ...]) -> Detector:
    return Detector(objective, list(data), list(x))


class _Lazy:
    """`function(*operands)`, computed only if the gradient or an index turns out to need it."""

    __slots__ = ("_function", "_operands", "_result", "is_ready")
    _result: Any

    def __init__(self, function: Callable[..., Any], *operands: "_Lazy") -> None:
        self._function, self._operands, self.is_ready = function, operands, False

    def get(self) -> Any:
        stack = [self]  # a long scan would overflow Python's own
        while stack:
            if waiting := [a for a in stack[-1]._operands if not a.is_ready]:
                stack += waiting[::-1]
            elif not (top := stack.pop()).is_ready:
                top._result = top._function(*(a._result for a in top._operands))
                top._operands, top.is_ready = (), True
        return self._result


class _Traced(NamedTuple):
    """What is known of a variable."""

    sets: _Lazy | None  # None if it has no derivative
    value: _Lazy | None  # None if it varies with x
    partly: _Lazy | None = None  # of indices that were joined from constant and varying ones


class _Follower:
    """Follows the dependence on x through a jaxpr."""

    def __init__(self, jaxpr: Any, n: int) -> None:
        self.table = IndexSets(n)
        # It is no use to follow a loop if its transpose, which has its length, takes too long.
        scans = (eqn for eqn in walk.equations(jaxpr) if eqn.primitive.name == "scan")
        self._too_long = {scan.params["length"] for scan in scans if not _is_short(scan)}
        self._guesses: set[str] = set()  # where every entry was taken to touch every other

    def refusal(self) -> ValueError:
        if self._guesses:
            where = " and ".join(sorted(self._guesses))
            return undetectable(f"it takes every entry to touch every other in {where}")
        return ValueError(
            f"Sparse() finds that the Hessian may have over {MOST_ENTRIES:,} entries, which is too "
            "many, as when thousands of parameters meet their own mean or a dense matrix. Make "
            'such a mean a parameter of its own, or use preconditioner="auto". If the sparsity '
            "lies in the values of a mask or a matrix, give Sparse(pattern=...)."
        )

    def run(self, jaxpr: Any, operands: Sequence[_Traced]) -> list[_Traced]:
        constants = [_Traced(None, _ready(constant)) for constant in walk.constants_of(jaxpr)]
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *operands), strict=True))

        def read(atom: graph.Atom) -> _Traced:
            return (
                _Traced(None, _ready(atom.val)) if isinstance(atom, core.Literal) else known[atom]
            )

        for eqn in jaxpr.eqns:
            known.update(
                zip(eqn.outvars, self._step(eqn, list(map(read, eqn.invars))), strict=True)
            )
        return list(map(read, jaxpr.outvars))

    def _step(self, eqn: Any, operands: list[_Traced]) -> list[_Traced]:
        name, options = eqn.primitive.name, eqn.params
        if any(map(graph.is_ref, (*eqn.invars, *eqn.outvars))):
            raise undetectable("fun uses a mutable array")
        if name in _IDENTITIES:
            return operands
        if name in _CALLS:
            return self.run(walk.bodies(eqn)[0], operands)
        if len(values := [a.value for a in operands if a.value]) == len(operands):
            results = _Lazy(lambda *values: graph.apply(eqn, values), *values)
            return [_Traced(None, part) for part in _parts(results, len(eqn.outvars))]
        if name == "cond":
            branches = [self.run(branch, operands[1:]) for branch in options["branches"]]
            return list(map(self._either, eqn.outvars, *branches))
        if name == "scan" and options["length"] not in self._too_long:
            return self._scanned(eqn, operands)
        if name == "while":
            return self._repeated(eqn, operands[options["cond_nconsts"] :])
        if name == "custom_linear_solve":
            counts, solve = options["const_lengths"], options["jaxprs"].solve
            own = operands[counts.matvec + counts.vecmat :][: counts.solve]
            return self.run(solve, [*own, *operands[sum(counts) :]])
        if name == "concatenate" and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.integer):
            joined = functools.partial(_joined, options["dimension"])
            return [_Traced(None, None, _Lazy(joined, *map(_index, operands, eqn.invars)))]
        if not any(a.sets for a in operands):
            return [_Traced(None, None)] * len(eqn.outvars)
        return self._by_rule(eqn, operands)

    def _by_rule(self, eqn: Any, operands: list[_Traced]) -> list[_Traced]:
        name = eqn.primitive.name
        indices = range(len(operands))[dependence.INDICES.get(name, slice(0))]
        guess = None if all(operands[k].value for k in indices) else "indices that vary with x"
        if name not in dependence.RULES:
            guess = "a long loop, which vmap might replace" if name == "scan" else repr(name)

        def applied(*arrays: Any) -> list[np.ndarray]:
            if name in _CALLBACKS:
                raise undetectable("fun calls code outside JAX")
            self._guesses.update([guess] if guess else [])
            found = dependence.RULES.get(name, dependence.opaque)(self.table, eqn, *arrays)
            pairs = zip(found if isinstance(found, list) else [found], eqn.outvars, strict=True)
            return [np.broadcast_to(sets, v.aval.shape) for sets, v in pairs]

        arguments = [
            _index(a, v) if k in indices else _sets(a, v.aval)
            for k, (a, v) in enumerate(zip(operands, eqn.invars, strict=True))
        ]
        parts = zip(_parts(_Lazy(applied, *arguments), len(eqn.outvars)), eqn.outvars, strict=True)
        return [_Traced(part if _has_derivative(v.aval) else None, None) for part, v in parts]

    def _either(self, v: graph.Atom, *choices: _Traced) -> _Traced:
        def union(*sets: np.ndarray) -> np.ndarray:
            return functools.reduce(self.table.union, sets)

        sets = [choice.sets for choice in choices if choice.sets]
        return _Traced(_Lazy(union, *sets) if sets and _has_derivative(v.aval) else None, None)

    def _scanned(self, eqn: Any, operands: list[_Traced]) -> list[_Traced]:
        (fixed, carried), body = walk.scan_counts(eqn), eqn.params["jaxpr"]
        carry, order = operands[fixed : fixed + carried], -1 if eqn.params["reverse"] else 1
        # Indexing on the host compiles nothing.
        stacks = [
            _Traced(a.sets, a.value and _Lazy(_on_host, a.value))
            for a in operands[fixed + carried :]
        ]
        steps = []
        for k in range(eqn.params["length"])[::order]:
            own = [_Traced(*(a and _Lazy(operator.itemgetter(k), a) for a in s)) for s in stacks]
            results = self.run(body, [*operands[:fixed], *carry, *own])
            carry = results[:carried]
            steps.append(results[carried:])
        outputs = zip(*steps[::order], strict=True)
        return [*carry, *map(_stacked, outputs, body.outvars[carried:])]

    def _repeated(self, eqn: Any, operands: list[_Traced]) -> list[_Traced]:
        """A while loop, until another trip would add no dependence."""
        fixed = operands[: eqn.params["body_nconsts"]]
        carry = [_Traced(a.sets, None) for a in operands[len(fixed) :]]
        while True:
            results = self.run(eqn.params["body_jaxpr"], [*fixed, *carry])
            before, carry = carry, list(map(self._either, eqn.outvars, carry, results))
            if all(
                np.array_equal(_sets(a, v.aval).get(), _sets(b, v.aval).get())
                for a, b, v in zip(before, carry, eqn.outvars, strict=True)
            ):
                return carry


def _is_short(scan: Any) -> bool:
    length, eqns = scan.params["length"], list(walk.equations(scan.params["jaxpr"]))
    entries = sum(getattr(v.aval, "size", 0) for eqn in eqns for v in eqn.outvars)
    return (
        length > 0 and length * len(eqns) <= _MOST_STEPS and length * entries <= _MOST_STEP_ENTRIES
    )


def _stacked(steps: Sequence[_Traced], v: graph.Atom) -> _Traced:
    def stack(*parts: Any) -> np.ndarray:
        return np.stack(parts)

    values = [step.value for step in steps if step.value]
    if len(values) == len(steps):
        return _Traced(None, _Lazy(stack, *values))
    varies = any(step.sets for step in steps)
    return _Traced(_Lazy(stack, *(_sets(step, v.aval) for step in steps)) if varies else None, None)


def _sets(traced: _Traced, aval: Any) -> _Lazy:
    return traced.sets or _Lazy(lambda: np.broadcast_to(np.int32(0), aval.shape))


def _index(traced: _Traced, v: graph.Atom) -> _Lazy:
    """The value of an index, masked where it varies with x."""
    if traced.value:
        return _Lazy(np.asarray, traced.value)
    return traced.partly or _Lazy(lambda: np.ma.masked_all(v.aval.shape, v.aval.dtype))


def _joined(axis: int, *parts: Any) -> Any:
    return np.ma.concatenate(parts, axis)


def _parts(results: _Lazy, count: int) -> list[_Lazy]:
    return [_Lazy(operator.itemgetter(k), results) for k in range(count)]


def _ready(value: Any) -> _Lazy:
    return _Lazy(lambda: value)


def _has_derivative(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.inexact)


def _known(array: Array) -> Array:
    if is_traced(array):
        raise undetectable(
            "fun indexes with traced values, such as the arguments of an enclosing jit. "
            "Indices that fun closes over would do"
        )
    return array


def _is_key(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _on_host(array: Array) -> Any:
    return array if _is_key(array) else np.asarray(array)


def _plain(array: Array) -> Array:
    return jax.random.key_data(array) if _is_key(array) else array
