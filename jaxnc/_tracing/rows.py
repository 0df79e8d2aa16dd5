"""Marks the maps over rows in a trace, and finds the values that can be computed row by row.

A trace of `vmap` no longer shows the function of one row. So a mark is a call that computes a
sample row beside all the rows. Nothing reads the sample, and the compiler drops it.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnc._checks import is_traced
from jaxnc._tracing import flops, graph
from jaxnc._tracing.graph import Atom

_MARK = "by_row"

_ENTRYWISE = {
    *("abs", "add", "add_any", "div", "max", "min", "mul", "neg", "sign", "sub"),
    *("integer_pow", "pow", "rsqrt", "sqrt", "square", "exp", "expm1", "log", "log1p", "logistic"),
    *("asinh", "atan", "atan2", "cos", "cosh", "erf", "sin", "sinh", "tan", "tanh"),
    *("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "clamp", "select_n"),
    *("complex", "conj", "convert_element_type", "copy", "imag", "real", "stop_gradient"),
}


def map_rows(one: Callable[[Any], Any], dataset: Any) -> Any:
    """`jax.vmap(one)(dataset)`, which leaves a mark if it is being traced."""
    if not is_traced(jax.device_put(0)):
        return jax.vmap(one)(dataset)
    dataset = jax.tree.map(jnp.asarray, dataset)
    sample = jax.tree.map(_sample_row, dataset)
    once = jax.jit(lambda row: one(row))
    traced = once.trace(sample)
    if traced.jaxpr.effects:  # the sample would print, for instance
        return jax.vmap(once)(dataset)
    data, results = [leaf.shape for leaf in jax.tree.leaves(dataset)], traced.jaxpr.out_avals
    shapes = [
        *(shape[1:] for shape in data),
        *data,
        *(result.shape for result in results),
        *((data[0][0], *result.shape) for result in results),
    ]
    both = graph.marked(
        f"{_MARK}:{len(data)}:{shapes}",
        lambda sample, dataset: (once(sample), jax.vmap(once)(dataset)),
    )
    return both(sample, dataset)[1]


def _sample_row(leaf: Array) -> Array:
    """Zeros with the type of a row. Taking a real row would gather a sharded leaf."""
    whole = jax.typeof(leaf).sharding
    sharding = whole.update(spec=jax.P(*whole.spec[1:])) if whole.mesh.explicit_axes else None
    return jnp.zeros_like(leaf, shape=leaf.shape[1:], out_sharding=sharding)


def is_mark(eqn: Any) -> bool:
    """Whether this is a mark as it was made. `vmap` and `grad` keep a label, and change shapes."""
    label = graph.label_of(eqn)
    if not label.startswith(f"{_MARK}:"):
        return False
    atoms = (*eqn.invars[-2 * _count_leaves(eqn) :], *eqn.outvars)
    return label.endswith(f":{[atom.aval.shape for atom in atoms]}")


def _count_leaves(mark: Any) -> int:
    return int(graph.label_of(mark).split(":")[1])


@dataclasses.dataclass(frozen=True)
class Rows:
    """A set of rows. A variable over them holds an equal slice of its first axis for each."""

    count: int
    marks: frozenset[int]  # the places of the maps that it comes from


@dataclasses.dataclass(frozen=True)
class _Step:
    """An equation as it acts on one row."""

    eqn: Any
    run: Callable[..., Sequence[Any]]  # from the operands to the results
    operands: Sequence[Atom]
    sliced: Sequence[bool]  # for each operand, whether it has a part for each row
    results: Sequence[Atom]


class RowWise:
    """The variables of a jaxpr in which each row depends on the parameters through that row alone,
    or through values that all rows share."""

    def __init__(self, eqns: Sequence[Any], parameters: Sequence[Atom]) -> None:
        self.varying = set(parameters)
        self.rows: dict[Atom, Rows] = {}
        self._steps: list[_Step] = []
        for place, eqn in enumerate(eqns):
            if not self.varying.isdisjoint(graph.variables(eqn.invars)):
                # A Ref passes on what is written to it.
                self.varying.update(eqn.outvars, filter(graph.is_ref, eqn.invars))
                self._follow(place, eqn)

    def function(self, wanted: Sequence[Atom]) -> "RowFunction":
        """The function that gives one row of variables that have the same rows."""
        missing = set(wanted)
        steps: list[_Step] = []
        for step in reversed(self._steps):
            if not missing.isdisjoint(step.results):
                steps.insert(0, step)
                missing.update(graph.variables(_operands(step, sliced=True)))
        made = {result for step in steps for result in step.results}
        data = (v for s in steps for v in _operands(s, sliced=True) if not _among(v, made))
        shared = (v for step in steps for v in _operands(step, sliced=False))
        return RowFunction(
            self.rows[wanted[0]].count, steps, _distinct(data), _distinct(shared), wanted
        )

    def _follow(self, place: int, eqn: Any) -> None:
        found = [self.rows[v] for v in graph.variables(eqn.invars) if v in self.rows]
        step: _Step | None
        if is_mark(eqn):
            count, marks, step = eqn.invars[-1].aval.shape[0], {place}, _mark_step(eqn)
        elif found:
            count, marks = max(rows.count for rows in found), set()
            step = _row_step(eqn, count)
        else:
            return
        if step is None:
            return
        for operand in graph.variables(_operands(step, sliced=True)):
            if operand in self.varying:
                if operand not in self.rows or self.rows[operand].count != count:
                    return
                marks |= self.rows[operand].marks
        if marks:
            self._steps.append(step)
            self.rows.update(dict.fromkeys(step.results, Rows(count, frozenset(marks))))


@dataclasses.dataclass(frozen=True)
class RowFunction:
    """`f(shared, row)` gives one row of the results. `row` holds that row's slice of the data."""

    count: int
    steps: Sequence[_Step]
    data: Sequence[Atom]  # these do not depend on the parameters
    shared: Sequence[Atom]
    results: Sequence[Atom]

    def __call__(self, shared: Sequence[Array], row: Sequence[Array]) -> list[Array]:
        # A literal cannot be hashed, so atoms go by their identities.
        whole = dict(zip(map(id, self.shared), shared, strict=True))
        parts = dict(zip(map(id, self.data), row, strict=True))
        for step in self.steps:
            pairs = zip(step.operands, step.sliced, strict=True)
            operands = [(parts if sliced else whole)[id(atom)] for atom, sliced in pairs]
            parts.update(zip(map(id, step.results), step.run(*operands), strict=True))
        return [parts[id(result)] for result in self.results]

    @property
    def flops(self) -> float:
        """A rough count of the arithmetic for one row."""
        return flops.total(step.eqn for step in self.steps) / self.count


def _mark_step(mark: Any) -> _Step:
    """Operands are the closure, the sample row and the data. Results are for those last two."""
    body, leaves, results = mark.params["jaxpr"], _count_leaves(mark), len(mark.outvars) // 2
    closure = len(mark.invars) - 2 * leaves

    def run(*operands: Array) -> list[Array]:
        sample = [part[0] for part in operands[closure:]]
        values = graph.entered(body, [*operands[:closure], *sample, *[None] * leaves])
        return [jnp.asarray(v)[None] for v in values.compute(body.eqns, body.outvars[:results])]

    operands = [*mark.invars[:closure], *mark.invars[-leaves:]]
    return _Step(mark, run, operands, [False] * closure + [True] * leaves, mark.outvars[results:])


def _row_step(eqn: Any, count: int) -> _Step | None:
    """The equation on one row, if it is known to keep the rows apart."""
    name, given = eqn.primitive.name, eqn.params
    before = getattr(eqn.invars[0].aval, "shape", ())
    after = getattr(eqn.outvars[0].aval, "shape", ()) if len(eqn.outvars) == 1 else ()
    if not after or not after[0] or after[0] % count:
        return None
    shape, kept = (after[0] // count, *after[1:]), before[:1] == after[:1]
    run: Callable[..., Array]
    if name in _ENTRYWISE or (name == "reduce_sum" and 0 not in given["axes"]):
        run = functools.partial(eqn.primitive.bind, **given)
    elif name == "squeeze" or (name == "reshape" and given["dimensions"] is None):
        run = functools.partial(lax.reshape, new_sizes=shape)
    elif name == "broadcast_in_dim" and kept and given["broadcast_dimensions"][0] == 0:
        axes = given["broadcast_dimensions"]
        run = functools.partial(lax.broadcast_in_dim, shape=shape, broadcast_dimensions=axes)
    elif name == "slice" and kept:
        limits = (shape[0], *given["limit_indices"][1:])
        run = functools.partial(eqn.primitive.bind, **given | {"limit_indices": limits})
    else:
        return None
    # An entrywise operation broadcasts its scalars, and its operands whose first axis is 1.
    sliced = [name not in _ENTRYWISE or v.aval.shape[:1] == after[:1] for v in eqn.invars]
    return _Step(eqn, lambda *operands: [run(*operands)], eqn.invars, sliced, eqn.outvars)


def _operands(step: _Step, sliced: bool) -> list[Atom]:
    return [v for v, kind in zip(step.operands, step.sliced, strict=True) if kind == sliced]


def _among(atom: Atom, chosen: set[Atom]) -> bool:
    return not chosen.isdisjoint(graph.variables([atom]))


def _distinct(atoms: Any) -> list[Atom]:
    return list({id(atom): atom for atom in atoms}.values())
