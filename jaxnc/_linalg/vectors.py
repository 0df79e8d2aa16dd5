"""Vector algebra on lists of real arrays.

Everything works array by array, so that a sharded one is never gathered.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxnc._linalg import backend

Vector = list[Array]
LinearMap = Callable[[Vector], Vector]
Scalar = Array | float
T = TypeVar("T")

add = optax.tree.add
sub = optax.tree.sub
scale = optax.tree.scale
zeros_like = optax.tree.zeros_like
size = optax.tree.size


def sharded_zeros(x: Vector) -> Vector:
    """Zeros for a program to return. Plain ones would be whole on every device of a mesh."""
    return [0 * jnp.isnan(leaf).astype(leaf.dtype) for leaf in x]


def axpy(a: Scalar, x: Vector, y: Vector) -> Vector:
    """a x + y."""
    return [a * u + v for u, v in zip(x, y, strict=True)]


def times(x: Vector, y: Vector) -> Vector:
    """The product, entry by entry."""
    return [u * v for u, v in zip(x, y, strict=True)]


def where(chosen: Vector, x: Vector, y: Vector | None = None) -> Vector:
    """The entries of x where `chosen` is true or not zero, and those of y, or zeros, elsewhere."""
    others: list[Any] = y or [0] * len(x)
    return [jnp.where(c.astype(bool), u, v) for c, u, v in zip(chosen, x, others, strict=True)]


def any_of(entries: Vector) -> Array:
    return functools.reduce(operator.or_, map(jnp.any, entries))


def total(x: Vector) -> Array:
    return functools.reduce(operator.add, (backend.reduced(jnp.sum, jnp.add, u) for u in x))


def dot(x: Vector, y: Vector) -> Array:
    return total(times(x, y))


@functools.partial(jax.jit, inline=True)
def dots(*pairs: tuple[Vector, Vector]) -> list[Array]:
    """The `dot` of each pair. An accelerator sums them all with the kernels that one would take."""

    def at_once() -> list[Array]:
        by_leaf = zip(*(times(*pair) for pair in pairs), strict=True)
        return list(_row_totals(list(map(jnp.stack, by_leaf))))

    return lax.platform_dependent(cpu=lambda: [dot(*pair) for pair in pairs], default=at_once)


def _row_totals(rows: Vector) -> Array:
    parts = (jnp.sum(u, tuple(range(1, u.ndim))) for u in rows)
    # Without the barrier, XLA would give each row a reduction of its own again.
    return lax.optimization_barrier(functools.reduce(operator.add, parts))


def plain_dot(x: Vector, y: Vector) -> Array:
    """`dot` as a sum of products, whatever the size. The paper's counts move with the rounding."""
    # Unlike vdot, this keeps full precision on a GPU and flattens nothing.
    return functools.reduce(operator.add, (jnp.sum(u * v) for u, v in zip(x, y, strict=True)))


def careful_dot(x: Vector, y: Vector) -> Array:
    """`dot`, with a result that hardly depends on the order in which the device sums."""
    products = [u * v for u, v in zip(x, y, strict=True)]
    # Rounded to the spacing of this bound, the products sum without error in any order.
    bound = 2 * sum(jnp.sum(jnp.abs(p)) for p in products)
    coarse = [(bound + p) - bound for p in products]
    rest = sum(jnp.sum(p - c) for p, c in zip(products, coarse, strict=True))
    return sum(map(jnp.sum, coarse), start=jnp.zeros_like(bound)) + rest


def norm(x: Vector) -> Array:
    return jnp.sqrt(dot(x, x))


def largest(x: Vector) -> Array:
    """The maximum norm."""
    parts = (backend.reduced(jnp.max, jnp.maximum, jnp.abs(u)) for u in x)
    return functools.reduce(jnp.maximum, parts)


@functools.partial(jax.jit, static_argnums=1, inline=True)
def wide_norm(x: Vector, dot: Callable[[Vector, Vector], Array] = dot) -> Array:
    """The Euclidean norm of a vector whose squares might overflow or underflow."""
    return lax.platform_dependent(x, cpu=lambda x: _scaled_norm(x, dot), default=_one_pass_norm)


def _one_pass_norm(x: Vector) -> Array:
    """The squares are summed at three scales at once, after Blue (1978), in half the kernels."""
    limits = jnp.finfo(x[0].dtype)
    large = 2.0 ** (5 * limits.maxexp // 8)
    scales = np.array([1, 1 / large, large], x[0].dtype)
    scaled = (scales.reshape(3, *[1] * u.ndim) * u[None] for u in x)
    plain, shrunk, grown = jnp.sqrt(_row_totals([u * u for u in scaled]))
    small = plain < (limits.tiny / limits.eps**2) ** 0.5
    return jnp.where(jnp.isinf(plain), shrunk * large, jnp.where(small, grown / large, plain))


def _scaled_norm(x: Vector, dot: Callable[[Vector, Vector], Array]) -> Array:
    limits, top = jnp.finfo(x[0].dtype), largest(x)
    # Were a constant zero scaled by 1 / tiny, XLA would square the factor first.
    unit = jnp.where(top == 0, 1, jnp.clip(top, limits.tiny, 1 / limits.tiny))
    scaled = scale(1 / unit, x)
    return unit * jnp.sqrt(dot(scaled, scaled))


def select(condition: Array | bool, if_true: T, if_false: T) -> T:
    """One of two pytrees. A leaf that both share costs nothing, and nor does a known condition."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def ratio(numerator: Scalar, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0."""
    return jnp.where(denominator == 0, 0, numerator / denominator)


def contract(a: Array, b: Array, axes: int = 1) -> Array:
    """`tensordot`, at full precision."""
    left, right = jax.typeof(a).sharding, jax.typeof(b).sharding
    kept = (*left.spec[: a.ndim - axes], *right.spec[axes:])
    # On an explicit mesh, a sum over a sharded axis must say where its result goes.
    out = right.update(spec=jax.P(*kept)) if any(right.spec[:axes]) else None
    product = functools.partial(jnp.tensordot, axes=axes, out_sharding=out)
    return backend.at_full_precision(product, a, b)


def matmul(a: Array, b: Array) -> Array:
    """`contract` of two matrices."""
    return backend.mapped(lambda row: contract(row, b), a)


def ravel(x: Vector) -> Array:
    """One flat array. This gathers a sharded leaf."""
    return jnp.concatenate([leaf.ravel() for leaf in x])


def unravel(flat: Array, like: Vector) -> Vector:
    parts = lax.split(flat, [leaf.size for leaf in like])
    return [part.reshape(leaf.shape) for part, leaf in zip(parts, like, strict=True)]


def random_normal(key_data: Array, stream: Array, like: Vector, apart: bool = False) -> Vector:
    """Standard normal entries. Each stream of a key gives a vector of its own.

    A vector that many kernels will read is best drawn `apart` from them.
    """

    def draw(index: int, leaf: Array) -> Array:
        # Keys of a block cipher that merely differ give independent draws. Splitting the key would
        # compile the cipher twice more.
        data = key_data ^ jnp.stack([stream.astype("uint32"), jnp.uint32(index)])
        # The sum gives the draw its leaf's sharding.
        return jnp.zeros_like(leaf) + backend.normal(data, leaf.shape, leaf.dtype, apart)

    return [draw(index, leaf) for index, leaf in enumerate(like)]
