"""Every trick for a particular compiler or device. None changes what is computed.

- XLA compiles and calls one kernel for each scalar that crosses the edge of a loop or a branch, and
  one for a whole array. So the solver's dozens of scalars travel packed.
- A CPU copies the operands of a branch, and pays little for a loop. An accelerator makes the host
  wait at every predicate, and pays little for a `select`.
- A CPU runs a small program faster as one kernel, which `one_kernel.py` arranges.

The choice follows the platform that the program is lowered for, not the one that traces it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxnc._linalg import one_kernel, placement

T = TypeVar("T")

_FUSED_OPERANDS = 8  # on a CPU, XLA fuses nothing into a wider concatenation
# On a CPU, XLA reduces an array of one of these sizes in three kernels and with no vector
# instructions, unless no axis is longer than _LANES.
_AWKWARD_SIZES = range(33, 4096)
_LANES = 32
# Up to this many rows, array operations beat a library's routine. Under `vmap` LAPACK takes each
# matrix in turn, and on a CPU any such call keeps XLA from compiling a loop as one kernel.
TINY = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[T]):
    """A pytree, with its scalars stacked."""

    stacks: list[Array]
    arrays: list[Array]
    structure: Any = dataclasses.field(metadata={"static": True})
    # For each leaf: its dtype, and the number of its stack or None.
    places: tuple[tuple[Any, int | None], ...] = dataclasses.field(metadata={"static": True})

    def open(self) -> T:
        arrays = iter(self.arrays)
        stacks = [iter(lax.split(stack, [1] * len(stack))) for stack in self.stacks]
        return self.structure.unflatten(
            next(arrays) if stack is None else _cast(next(stacks[stack]), (), dtype)
            for dtype, stack in self.places
        )


def pack(record: T) -> Packed[T]:
    leaves, structure = jax.tree.flatten(record)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    # A float64 holds any of the solver's integers exactly.
    has_float64 = any(leaf.dtype == np.float64 and leaf.ndim == 0 for leaf in leaves)
    whole = np.dtype(np.float64 if has_float64 else np.int32)
    groups: dict[Any, list[Array]] = {}
    places: list[tuple[Any, int | None]] = []
    arrays = []
    for leaf in leaves:
        stored = whole if leaf.dtype in (np.bool_, np.int32) else leaf.dtype
        if leaf.ndim == 0 and (stored == whole or jnp.issubdtype(stored, jnp.floating)):
            groups.setdefault(stored, []).append(_cast(leaf, (1,), stored))
            places.append((leaf.dtype, list(groups).index(stored)))
        else:
            arrays.append(leaf)
            places.append((leaf.dtype, None))
    stacks = [_stacked(group) for group in groups.values()]
    return Packed(stacks, arrays, structure, tuple(places))


def _cast(entry: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return lax.convert_element_type(lax.reshape(entry, shape), dtype)


def _stacked(parts: list[Array]) -> Array:
    return _joined(parts) if len(parts) <= _FUSED_OPERANDS else _many_joined(parts)


@jax.jit
def _many_joined(parts: list[Array]) -> Array:
    def at_once(parts: list[Array]) -> Array:
        return lax.optimization_barrier(lax.concatenate(parts, 0))

    return lax.platform_dependent(parts, cpu=_joined, default=at_once)


def _joined(parts: list[Array]) -> Array:
    if len(parts) <= _FUSED_OPERANDS:
        # Without the barrier, XLA would flatten this, and hand each reader its own scalar again.
        return lax.optimization_barrier(lax.concatenate(parts, 0))
    starts = range(0, len(parts), _FUSED_OPERANDS)
    return _joined([_joined(parts[start : start + _FUSED_OPERANDS]) for start in starts])


def together(record: T) -> T:
    """The same record, with its scalars computed in one kernel. A GPU's compiler needs no help."""
    record = jax.tree.map(jnp.asarray, record)
    return lax.platform_dependent(record, cpu=lambda r: pack(r).open(), default=lambda r: r)


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, with a packed carry."""
    return lax.while_loop(
        lambda packed: goes_on(packed.open()), lambda packed: pack(body(packed.open())), pack(carry)
    ).open()


def when(condition: Array, update: Callable[[T], T], carry: T) -> T:
    """`update(carry)` if the condition holds, else `carry`."""
    once = jax.jit(lambda carry: update(carry))  # both forms share one trace
    return lax.platform_dependent(
        carry,
        cpu=functools.partial(_at_most_once, condition, once),
        default=lambda carry: branch(condition, lambda: once(carry), lambda: carry),
    )


def branch(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, where `if_false` is cheap. A batch skips `if_true` unless a member needs it.

    Under `vmap` a plain one would always do that work, with a copy of the data for each member.
    """

    otherwise = jax.jit(lambda: if_false())

    def taken() -> T:
        choose = functools.partial(jnp.where, _own_turn(condition))
        return jax.tree.map(choose, if_true(), otherwise())

    return lax.cond(_any_turn(condition), taken, otherwise)


@custom_vmap
def _any_turn(condition: Array) -> Array:
    return condition


@custom_vmap
def _own_turn(condition: Array) -> Array:
    """Inside the branch, only a member of a batch can have a false condition."""
    return jnp.bool_(True)


_any_turn.def_vmap(lambda _, __, condition: (_any_turn(jnp.any(condition)), False))
_own_turn.def_vmap(lambda _, __, condition: (condition, True))


def _at_most_once(condition: Array, update: Callable[[T], T], carry: T) -> T:
    """Skipped, this copies nothing. Under `vmap` it is skipped unless some member needs it."""
    traced = jax.make_jaxpr(update)(carry)
    leaves, structure = jax.tree.flatten(carry)

    def trip(now: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        # Without the barrier, XLA would move all that does not depend on the carry out of the loop.
        closure = lax.optimization_barrier((now[0], traced.consts))[1]
        return jnp.bool_(False), jax.core.eval_jaxpr(traced.jaxpr, closure, *now[1])

    last = lax.while_loop(lambda now: now[0], trip, (condition, leaves))
    return jax.tree.unflatten(structure, last[1])


def whole(program: Callable[..., T], *arguments: Any) -> T:
    """`program(*arguments)`, which closes over no tracer. If it is small, a CPU has one kernel."""
    traced = jax.jit(program)
    if placement.count_devices(arguments) > 1 or not _fits(traced, *arguments):
        return traced(*arguments)
    return lax.platform_dependent(*arguments, cpu=one_kernel.joined(traced), default=traced)


def shared(function: Callable[..., T]) -> Callable[..., T]:
    """A function that a program calls in several places. JAX 0.12 can optimise it only once."""
    plain = jax.jit(function)
    # XLA fails to partition such a call, and a caller's `jit` may shard an array unseen.
    if jax.__version_info__ < (0, 12) or jax.device_count() > 1:
        return plain
    once = jax.jit(plain, inline=jax.Inline.XLA_LATE)  # type: ignore[attr-defined]
    return lambda *arguments: lax.platform_dependent(*arguments, cpu=once, default=plain)


def mapped(function: Callable[[Array], Array], rows: Array) -> Array:
    """`vmap`. But a CPU takes a few rows in turn, if that keeps a small program as one kernel."""
    each = jax.jit(function)
    at_once = jax.jit(jax.vmap(each))
    if not 0 < len(rows) <= TINY or _fits(at_once, rows) or not _fits(each, rows[0]):
        return at_once(rows)
    return lax.platform_dependent(rows, cpu=functools.partial(lax.map, each), default=at_once)


def _fits(traced: Any, *arguments: Any) -> bool:
    return one_kernel.fits(traced.trace(*arguments).jaxpr)


def at_full_precision(product: Callable[..., Array], a: Array, b: Array) -> Array:
    """`product(a, b, precision=...)`. A GPU's default precision for float32 is lower.

    A CPU's is always full. Asked for the highest, JAX 0.12 gives it a kernel ten times as slow.
    """
    return lax.platform_dependent(
        a,
        b,
        cpu=functools.partial(product, precision=lax.Precision.DEFAULT),
        default=functools.partial(product, precision=lax.Precision.HIGHEST),
    )


class Width(NamedTuple):
    """What one pass of a search along a recurrence takes on."""

    shifts: int  # the values that it tries
    rows: int


NARROW, WIDE = Width(1, 1), Width(2047, 32)


def with_width(search: Callable[[Width], T]) -> T:
    """An accelerator's width is free, and each pass makes its host wait."""
    return lax.platform_dependent(cpu=lambda: search(NARROW), default=lambda: search(WIDE))


@functools.partial(jax.jit, static_argnums=(0, 1), inline=True)
def reduced(reduce: Callable[..., Array], combine: Callable[..., Array], array: Array) -> Array:
    """Reduce all the entries, by an operation that zeros do not affect."""

    def by_lanes(array: Array) -> Array:
        flat, whole, lanes = array.ravel(), array.size - array.size % _LANES, []
        for start in range(0, whole, _LANES**2):
            block = flat[start : min(start + _LANES**2, whole)].reshape(-1, _LANES)
            # The barrier keeps XLA from merging this reduction with the next.
            lanes.append(lax.optimization_barrier(reduce(block, 0)))
        if whole < array.size:
            lanes.append(jnp.pad(flat[whole:], (0, whole + _LANES - array.size)))
        return reduce(functools.reduce(combine, lanes))

    if array.size not in _AWKWARD_SIZES or placement.on_mesh(array):
        return reduce(array)
    return lax.platform_dependent(array, cpu=by_lanes, default=lambda array: reduce(array))


@functools.partial(jax.jit, static_argnums=(1, 2, 3), inline=True)
def normal(key_data: Array, shape: tuple[int, ...], dtype: Any, apart: bool) -> Array:
    """Standard normal entries, from the two words of a key. They may be drawn `apart`."""

    def draw(key_data: Array) -> Array:
        # On a CPU the default cipher compiles to a dozen kernels. JAX 0.10 cannot partition Philox.
        key = jax.random.wrap_key_data(jnp.pad(key_data, (0, 2)), impl="threefry4x32")
        return jax.random.normal(key, shape, dtype)

    if not apart:
        return draw(key_data)
    return lax.platform_dependent(key_data, cpu=functools.partial(_unfused, draw), default=draw)


def _unfused(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, in kernels of its own. Equal kernels are compiled only once.

    A CPU would fuse the function into each of its readers, such as every layer of a network, and
    run it again for each entry that they write. No fusion crosses the edge of a branch.
    """
    once = jax.jit(function)

    def never(*arguments: Any) -> T:
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), once.eval_shape(*arguments))

    # XLA cannot fold what the barrier hides. So the branch stays, and its operands are variables.
    always, arguments = lax.optimization_barrier((True, arguments))
    return lax.cond(always, once, never, *arguments)


@functools.partial(jax.jit, static_argnums=0)
def through_buffers(shapes: tuple[tuple[int, ...], ...], flat: Array, kept: Array | float) -> Array:
    """The same array, joined from pieces of these shapes that each have a buffer of their own.

    A CPU fuses a slice, and all that computes its operand, into each kernel that reads it. Then no
    two pieces share a kernel. No fusion crosses the edge of a branch, and a reader's slice cancels
    with the joining. The scalar `kept` is computed too, even if nothing else reads it.
    """
    sizes = [int(np.prod(shape)) for shape in shapes]

    def cut(flat: Array, starts: list[Array]) -> list[Array]:
        places = zip(starts, sizes, shapes, strict=True)
        return [lax.dynamic_slice(flat, [at], [size]).reshape(shape) for at, size, shape in places]

    def never(flat: Array, _: list[Array]) -> list[Array]:
        entry = flat[0] * lax.convert_element_type(kept, flat.dtype)  # linear, as the cut is
        filled = {shape: lax.broadcast(entry, shape) for shape in dict.fromkeys(shapes)}
        return [filled[shape] for shape in shapes]

    def rejoined(flat: Array) -> Array:
        starts = list(np.cumsum([0, *sizes[:-1]], dtype=np.uint32))
        # XLA cannot fold what the barrier hides. So the branch stays, and equal cuts are alike.
        always, starts = lax.optimization_barrier((True, starts))
        return lax.concatenate([p.ravel() for p in lax.cond(always, cut, never, flat, starts)], 0)

    if placement.on_mesh(flat):
        return flat
    return lax.platform_dependent(flat, cpu=rejoined, default=lambda flat: flat)
