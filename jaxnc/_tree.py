"""Vector algebra on lists of real arrays.

Everything works leaf by leaf, so that a sharded leaf is never gathered.
"""

import functools
import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

Vector = list[Array]
LinearMap = Callable[[Vector], Vector]
Scalar = Array | float
T = TypeVar("T")

# On a CPU, XLA makes three kernels of a sum of this many products, and two of a matrix product.
_THREE_KERNEL_SUMS = range(33, 4096)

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


def dot(x: Vector, y: Vector) -> Array:
    return functools.reduce(operator.add, (_leaf_dot(u, v) for u, v in zip(x, y, strict=True)))


def _leaf_dot(u: Array, v: Array) -> Array:
    if u.ndim == 1 and u.size in _THREE_KERNEL_SUMS and jax.default_backend() == "cpu":
        # A matrix of two equal rows keeps XLA from turning this product back into a sum.
        return contract(lax.optimization_barrier(jnp.broadcast_to(u, (2, u.size))), v)[0]
    return jnp.sum(u * v)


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
    return functools.reduce(jnp.maximum, (jnp.max(jnp.abs(u)) for u in x))


def wide_norm(x: Vector) -> Array:
    """The Euclidean norm of a vector whose squares might overflow or underflow."""
    limits = jnp.finfo(x[0].dtype)
    unit = jnp.clip(largest(x), limits.tiny, 1 / limits.tiny)
    scaled = scale(1 / unit, x)
    return unit * jnp.sqrt(plain_dot(scaled, scaled))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """One of two pytrees. A leaf that both share costs nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def when(condition: Array, update: Callable[[T], T], carry: T) -> T:
    """`update(carry)` if the condition holds, else `carry`.

    Unlike `lax.cond`, a loop of at most one trip copies nothing when it is skipped, and under
    `vmap` it is still skipped when no member needs it.
    """
    no = jnp.bool_(False)
    return lax.while_loop(lambda c: c[0], lambda c: (no, update(c[1])), (condition, carry))[1]


def without_frozen(grad: Vector, x: Vector) -> Vector:
    """x, less the entries where `grad`, the gradient at a random point, is exactly zero.

    Those parameters are unused or behind `stop_gradient`, and the user expects them to stay.
    """
    return [jnp.where(g == 0, 0, u) for g, u in zip(grad, x, strict=True)]


def contract(a: Array, b: Array, axes: int = 1) -> Array:
    """`tensordot`, at full precision: a GPU's default for float32 is lower."""
    left, right = jax.typeof(a).sharding, jax.typeof(b).sharding
    kept = (*left.spec[: a.ndim - axes], *right.spec[axes:])
    # On an explicit mesh, a sum over a sharded axis must say where its result goes.
    out = right.update(spec=jax.P(*kept)) if any(right.spec[:axes]) else None
    return jnp.tensordot(a, b, axes, precision=lax.Precision.HIGHEST, out_sharding=out)


def ravel(x: Vector) -> Array:
    """One flat array. This gathers a sharded leaf."""
    return jnp.concatenate([leaf.ravel() for leaf in x])


def random_normal(key_data: Array, stream: Array, like: Vector) -> Vector:
    """Standard normal entries. Each stream of a key gives a vector of its own."""

    def draw(index: int, leaf: Array) -> Array:
        # Threefry is a block cipher, so keys that merely differ give independent draws. Splitting
        # the key would compile the cipher twice more.
        data = key_data ^ jnp.stack([stream.astype("uint32"), jnp.uint32(index)])
        key = jax.random.wrap_key_data(data, impl="threefry2x32")
        # The sum gives the draw its leaf's sharding.
        return jnp.zeros_like(leaf) + jax.random.normal(key, leaf.shape, leaf.dtype)

    return [draw(index, leaf) for index, leaf in enumerate(like)]
