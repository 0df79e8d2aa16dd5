"""The residuals of a program that is a sum of squares, and their Jacobian J.

They are read off the objective's own trace, so they have its inputs and are never stale. J is made
of blocks: one for each set of rows that `by_row` keeps apart, and one for all other residuals.
Under a robust loss, each row of J is multiplied by the root of its residual's weight.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxnc._checks import is_traced
from jaxnc._linalg import backend, placement, precision, vectors
from jaxnc._linalg.damped import gram
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._tracing import chunks, flops, graph, powers, robust, rows, squares
from jaxnc._tracing.graph import Atom
from jaxnc._tracing.mesh import under_mesh_of
from jaxnc._tracing.objective import Objective
from jaxnc._tracing.returned import returned_sum
from jaxnc._tracing.staging import CACHE_SIZE, Program
from jaxnc._tracing.walk import uses

# What is computed at once: entries of J, and arithmetic, which stands for the work space.
_CHUNK_ENTRIES, _CHUNK_FLOPS = 2**21, 2**28

# A sum of squares does not see the order of its entries.
_REORDERING = ("broadcast_in_dim", "concatenate", "reshape", "squeeze", "stack", "transpose")


class _Weights(NamedTuple):
    loss: robust.Loss
    scale: Atom


@dataclasses.dataclass(frozen=True, eq=False)
class _Block:
    """Some rows of J. Without `row`, all its residuals count as one row of data."""

    jaxpr: Any
    results: Sequence[Atom]
    row: rows.RowFunction | None
    n: int
    weights: _Weights | None
    forward: bool = False
    batched: bool = True  # False where `vmap` fails
    augmented: bool = False  # the rows have no weights, and each ends in its residual

    @property
    def count(self) -> int:
        return 1 if self.row is None else self.row.count

    @property
    def width(self) -> int:
        """The number of residuals in a row of data."""
        return sum(result.aval.size for result in self.results) // self.count

    @property
    def passes(self) -> int:
        return self.n if self.forward else self.width

    @functools.cached_property
    def _pass_flops(self) -> float:
        """For one row of data. Only forward mode can differentiate once what all rows share."""
        shared = self.results if self.row is None else self.row.shared
        whole = flops.total(graph.needed(self.jaxpr.eqns, shared))
        if self.row is not None:
            whole = self.row.flops + (whole / self.count if self.forward else whole)
        return 2 * whole + self.width + (0 if self.forward else self.n)

    @property
    def flops(self) -> float:
        return self.count * self.passes * self._pass_flops

    @property
    def chunk_size(self) -> int:
        """How many rows of data are differentiated at once."""
        by_size = _CHUNK_ENTRIES // (self.width * self.n)
        return max(int(min(by_size, _CHUNK_FLOPS * self.count / self.flops)), 1)

    def gram(self, inputs: Sequence[Array], x: Vector) -> Array:
        if self.count <= self.chunk_size:
            return gram(_compiled(self.matrix)(inputs, x))
        data = self._data(inputs, x)
        chunk_size = max(self.chunk_size, placement.count_devices(data))
        blocks = chunks.count_blocks(data, self.count, chunk_size)
        length = self.count // blocks
        count = math.ceil(length / (chunk_size // blocks))
        stride = math.ceil(length / count)

        def add_chunk(index: Array, total: Array) -> Array:
            # The last chunk overlaps the one before it, so that one shape is compiled.
            start = jnp.minimum(index * stride, length - stride)
            is_new = jnp.tile(start + jnp.arange(stride) >= index * stride, blocks)
            part = self._by_row(inputs, x, chunks.take(data, blocks, start, stride))
            return total + gram(jnp.where(is_new[:, None, None], part, 0).reshape(-1, self.n))

        return lax.fori_loop(0, count, add_chunk, jnp.zeros((self.n, self.n), x[0].dtype))

    def matrix(self, inputs: Sequence[Array], x: Vector) -> Array:
        if self.row is None:
            return self._derivative(lambda x: self._compute(self.results, inputs, x), inputs, x)
        return self._by_row(inputs, x, self._data(inputs, x)).reshape(-1, self.n + self.augmented)

    def _compute(self, wanted: Sequence[Atom], inputs: Sequence[Array], x: Vector) -> list[Array]:
        return graph.entered(self.jaxpr, [*inputs, *x]).compute(self.jaxpr.eqns, wanted)

    def _data(self, inputs: Sequence[Array], x: Vector) -> list[Array]:
        assert self.row is not None
        arrays = map(jnp.asarray, self._compute(self.row.data, inputs, x))
        return [a.reshape(self.count, len(a) // self.count, *a.shape[1:]) for a in arrays]

    def _by_row(self, inputs: Sequence[Array], x: Vector, data: list[Array]) -> Array:
        def of_row(row: list[Array]) -> Array:
            function = self.row
            assert function is not None
            return self._derivative(
                lambda x: function(self._compute(function.shared, inputs, x), row), inputs, x
            )

        rows_here = len(data[0]) if data else self.count
        return jax.vmap(of_row, axis_size=rows_here)(data)

    def _derivative(
        self, function: Callable[[Vector], list[Array]], inputs: Sequence[Array], x: Vector
    ) -> Array:
        """The Jacobian of one row of data."""
        dtype = x[0].dtype

        def flat(point: Array) -> Array:
            parts = function(vectors.unravel(point, x))
            return jnp.concatenate([jnp.ravel(part).astype(dtype) for part in parts])

        # On an explicit mesh, the zeros give the point a type that `vmap` can shard.
        point = jnp.zeros(self.n, dtype) + vectors.ravel(x)
        if self.forward:
            matrix = self._at_each_axis(lambda v: jax.jvp(flat, (point,), (v,))[1], point).T
        else:
            value, pull_back = jax.vjp(flat, point)
            matrix = self._at_each_axis(lambda w: pull_back(w)[0], value)
        if self.augmented:
            return jnp.column_stack([matrix, flat(point) if self.forward else value])
        if self.weights is None:
            return matrix
        (scale,) = self._compute([self.weights.scale], inputs, x)
        squares = robust.square(flat(point) if self.forward else value, scale)
        return jnp.sqrt(self.weights.loss.slope(squares))[:, None] * matrix

    def _at_each_axis(self, product: Callable[[Array], Array], like: Array) -> Array:
        """The products with the columns of the identity, one in each row."""

        def with_axis(index: Array) -> Array:
            # The sum gives the axis the sharding of its space.
            return product(jnp.zeros_like(like) + (jnp.arange(self.passes) == index))

        batches = math.ceil(self.passes / max(_CHUNK_FLOPS // self._pass_flops, 1))
        if not self.batched:
            return lax.map(with_axis, jnp.arange(self.passes))
        if batches == 1:
            return backend.mapped(with_axis, jnp.arange(self.passes))
        indices = jnp.arange(batches * math.ceil(self.passes / batches)).reshape(batches, -1)
        products = lax.map(jax.vmap(with_axis), indices)
        return products.reshape(indices.size, -1)[: self.passes]


class Residuals:
    """Every method takes the inputs of the program, and a point."""

    def __init__(self, jaxpr: Any, total: Any, arrays_in_x: int) -> None:
        """`total` is the equation that sums them."""
        loss = squares.ROBUST_MARKS.get(graph.label_of(total))
        results, self._weights = total.invars, None
        if loss is not None:
            *results, scale = results
            self._weights = _Weights(loss, scale)
        self._jaxpr, self._results, self._arrays_in_x = jaxpr, results, arrays_in_x
        self.n = sum(v.aval.size for v in jaxpr.invars[-arrays_in_x:])
        self.dtype = jaxpr.invars[-1].aval.dtype
        self.x_is_sharded = any(any(v.aval.sharding.spec) for v in jaxpr.invars[-arrays_in_x:])
        self.is_robust = loss is not None
        self.m = sum(result.aval.size for result in results)

    def __call__(self, inputs: Sequence[Array], x: Vector) -> list[Array]:
        """The residuals, as real arrays."""
        return self._compute(self._results, inputs, x)

    def robust_loss(self, inputs: Sequence[Array], x: Vector) -> tuple[robust.Loss, Array] | None:
        """The robust loss and its scale, if there is one."""
        if self._weights is None:
            return None
        return self._weights.loss, self._compute([self._weights.scale], inputs, x)[0]

    def loss(self, inputs: Sequence[Array], x: Vector) -> tuple[Array, list[Array]]:
        """The objective's value, and its derivative with respect to each residual."""
        parts = self(inputs, x)
        if (found := self.robust_loss(inputs, x)) is None:
            return jnp.asarray(sum(jnp.sum(part * part) for part in parts) / 2), parts
        loss, scale = found
        slopes = [loss.slope(robust.square(part, scale)) * part for part in parts]
        return robust.half_sum(loss, parts, scale), slopes

    def gram(self, inputs: Sequence[Array], x: Vector) -> Array:
        """J'J. The rows of `by_row` are taken a chunk at a time."""
        grams = [_compiled(block.gram)(inputs, x) for block in self._usable_blocks]
        return sum(grams, start=jnp.zeros((self.n, self.n), x[0].dtype))

    def linearised(self, inputs: Sequence[Array], x: Vector) -> tuple[Vector, LinearMap, LinearMap]:
        """The residuals, v -> Jv and w -> J'w, without weights. Only reverse mode is needed."""
        parts, pull_back = jax.vjp(functools.partial(self, inputs), x)
        push_forward = jax.vjp(pull_back, parts)[1]
        return parts, lambda v: push_forward((v,))[0], lambda w: pull_back(w)[0]

    def gram_product(self, inputs: Sequence[Array], x: Vector) -> LinearMap:
        """v -> J'Jv, without J."""
        parts, forward, backward = self.linearised(inputs, x)
        weights: list[Any] = [1] * len(parts)
        if (found := self.robust_loss(inputs, x)) is not None:
            weights = [found[0].slope(robust.square(part, found[1])) for part in parts]
        return lambda v: backward(vectors.times(weights, forward(v)))

    def matrix(self, inputs: Sequence[Array], x: Vector) -> Array:
        """J, with its rows in no particular order."""
        matrices = [_compiled(block.matrix)(inputs, x) for block in self._usable_blocks]
        constant = jnp.zeros((self.m - sum(map(len, matrices)), self.n), self.dtype)
        return jnp.concatenate([*matrices, constant] if len(constant) else matrices)

    def augmented(self, inputs: Sequence[Array], x: Vector) -> list[Array]:
        """J without weights, in blocks of rows. A last column holds each row's residual."""
        parts = [_compiled(block.matrix)(inputs, x) for block in self._augmented_blocks]
        for constant in self._compute(self._sources[1], inputs, x):
            column = constant.astype(self.dtype).reshape(constant.size, 1)
            parts.append(jnp.pad(column, ((0, 0), (self.n, 0))))
        return parts

    @property
    def has_jacobian(self) -> bool:
        """False if the trace cannot be differentiated, though the function itself can."""
        return self._blocks is not None

    @functools.cached_property
    def has_products(self) -> bool:
        """The same, for `gram_product`."""
        types = [v.aval for v in self._jaxpr.invars]
        inputs, x = types[: -self._arrays_in_x], types[-self._arrays_in_x :]
        return _works(lambda inputs, x: self.gram_product(inputs, x)(x), self._jaxpr, inputs, x)

    @property
    def least_flops(self) -> float:
        """A rough count of the arithmetic in J. Asking traces no derivative."""
        return sum(min(way.flops for way in _ways(block)) for block in self._groups)

    @property
    def flops(self) -> float:
        """The same count, for the modes of differentiation that work."""
        return sum(block.flops for block in self._usable_blocks)

    @property
    def entries_held(self) -> int:
        """The most entries of J that `gram` holds at once."""
        sizes = (min(b.count, b.chunk_size) * b.width * self.n for b in self._groups)
        return max(sizes, default=0)

    def _compute(self, wanted: Sequence[Atom], inputs: Sequence[Array], x: Vector) -> list[Array]:
        values = graph.entered(self._jaxpr, [*inputs, *x])
        return list(map(jnp.asarray, values.compute(self._jaxpr.eqns, wanted)))

    @functools.cached_property
    def _row_wise(self) -> rows.RowWise:
        return rows.RowWise(self._jaxpr.eqns, self._jaxpr.invars[-self._arrays_in_x :])

    @functools.cached_property
    def _sources(self) -> tuple[list[Atom], list[Atom]]:
        """The residuals before they were rearranged: those that vary with x, and the others."""
        found = self._row_wise
        makers = {v: eqn for eqn in self._jaxpr.eqns for v in eqn.outvars}
        varying, constant = [], []

        def visit(atoms: Sequence[Atom]) -> None:
            for v in (atom for atom in atoms if atom.aval.size):
                if isinstance(v, core.Literal) or v not in found.varying:
                    constant.append(v)
                elif v not in found.rows and v in makers and _only_reorders(makers[v]):
                    visit(makers[v].invars)
                else:
                    varying.append(v)

        visit(self._results)
        return varying, constant

    @functools.cached_property
    def _groups(self) -> list[_Block]:
        jaxpr, found = self._jaxpr, self._row_wise
        groups: dict[rows.Rows | None, list[Atom]] = {}
        for v in self._sources[0]:
            groups.setdefault(found.rows.get(v), []).append(v)
        return [
            _Block(
                jaxpr,
                results,
                None if key is None else found.function(results),
                self.n,
                self._weights,
            )
            for key, results in groups.items()
        ]

    @functools.cached_property
    def _blocks(self) -> list[_Block] | None:
        types = [v.aval for v in self._jaxpr.invars]
        inputs, x = types[: -self._arrays_in_x], types[-self._arrays_in_x :]
        chosen = []
        for block in self._groups:
            working = (way for way in _ways(block) if _works(way.gram, way.jaxpr, inputs, x))
            if (way := next(working, None)) is None:
                return None
            chosen.append(way)
        return chosen

    @property
    def _usable_blocks(self) -> list[_Block]:
        assert self._blocks is not None
        return self._blocks

    @functools.cached_property
    def _augmented_blocks(self) -> list[_Block]:
        return [dataclasses.replace(block, augmented=True) for block in self._usable_blocks]


def residuals_of(objective: Objective, finite_slopes: bool = False) -> Residuals | None:
    """The residuals, if the value is that of a `sum_of_squares`. They take `inputs.fun`.

    A robust loss weights J by its slope, for a model that lies above the loss even where all the
    residuals are outliers. `finite_slopes` keeps a root of an entry at 0 from making the other
    columns NaN.
    """
    fun = objective.fun
    if objective.gradient is not None:  # the rules have changed
        fun = fun.with_new_rules or fun
    if finite_slopes:
        fun = dataclasses.replace(fun, jaxpr=powers.mended(fun.jaxpr))
    return _residuals_of(fun, objective.space.arrays)


@functools.lru_cache(maxsize=CACHE_SIZE)
def _residuals_of(fun: Program, arrays_in_x: int) -> Residuals | None:
    found = returned_sum(fun.jaxpr)
    return None if found is None else Residuals(*found, arrays_in_x)


def _only_reorders(eqn: Any) -> bool:
    if eqn.primitive.name not in _REORDERING:
        return False
    return sum(v.aval.size for v in eqn.invars) == eqn.outvars[0].aval.size


def _ways(block: _Block) -> list[_Block]:
    """The modes of differentiation, from the best to the last resort."""
    modes = [dataclasses.replace(block, forward=forward) for forward in (True, False)]
    modes.sort(key=lambda mode: mode.flops)
    return [*modes, dataclasses.replace(block, batched=False)]


@functools.lru_cache(maxsize=CACHE_SIZE)
def _compiled(function: Callable[..., Array]) -> Any:
    # Under jit, the check and the loop share one trace.
    precise = functools.partial(precision.highest, function)
    return jax.jit(lambda *operands: under_mesh_of(operands, precise)(*operands))


def _works(function: Callable[..., Any], jaxpr: Any, inputs: list[Any], x: list[Any]) -> bool:
    try:
        traced = _compiled(function).trace(inputs, x)
        if uses(jaxpr, "custom_vjp_call"):
            traced.lower()  # some libraries refuse no earlier than this
    except Exception:  # each library refuses with a type of its own
        return False
    closes_over_tracer = len(traced.jaxpr.invars) > len(inputs) + len(x)
    return not (closes_over_tracer or is_traced(traced.jaxpr.consts))
