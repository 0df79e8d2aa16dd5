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

# On a CPU, XLA reduces an array of one of these sizes in three kernels and with no vector
# instructions, unless no axis is longer than _LANES.
_AWKWARD_SIZES = range(33, 4096)
_LANES = 32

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
    return _reduced(jnp.sum, operator.add, [u * v for u, v in zip(x, y, strict=True)])


def _on_one_cpu() -> bool:
    """Then nothing is sharded, and the count of kernels decides the time."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def _reduced(reduce: Callable[..., Array], combine: Callable[..., Array], terms: Vector) -> Array:
    """Reduce all the entries, by an operation that zeros do not affect."""
    totals, lanes = [], []
    for leaf in terms:
        if not (_on_one_cpu() and leaf.size in _AWKWARD_SIZES):
            totals.append(reduce(leaf))
            continue
        flat, whole = leaf.ravel(), leaf.size - leaf.size % _LANES
        for start in range(0, whole, _LANES**2):
            block = flat[start : min(start + _LANES**2, whole)].reshape(-1, _LANES)
            # The barrier keeps XLA from merging this reduction with the next.
            lanes.append(lax.optimization_barrier(reduce(block, 0)))
        if whole < leaf.size:
            lanes.append(jnp.pad(flat[whole:], (0, whole + _LANES - leaf.size)))
    if lanes:
        totals.append(reduce(functools.reduce(combine, lanes)))
    return functools.reduce(combine, totals)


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
    return _reduced(jnp.max, jnp.maximum, [jnp.abs(leaf) for leaf in x])


def wide_norm(x: Vector, dot: Callable[[Vector, Vector], Array] = dot) -> Array:
    """The Euclidean norm of a vector whose squares might overflow or underflow."""
    limits = jnp.finfo(x[0].dtype)
    unit = jnp.clip(largest(x), limits.tiny, 1 / limits.tiny)
    scaled = scale(1 / unit, x)
    return unit * jnp.sqrt(dot(scaled, scaled))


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


def unravel(flat: Array, like: Vector) -> Vector:
    parts = lax.split(flat, [leaf.size for leaf in like])
    return [part.reshape(leaf.shape) for part, leaf in zip(parts, like, strict=True)]


def random_normal(key_data: Array, stream: Array, like: Vector) -> Vector:
    """Standard normal entries. Each stream of a key gives a vector of its own."""
    # On a CPU, Threefry compiles to a dozen kernels. JAX 0.10 cannot partition Philox.
    cipher = "philox4x32" if _on_one_cpu() else "threefry2x32"

    def draw(index: int, leaf: Array) -> Array:
        # Keys of a block cipher that merely differ give independent draws. Splitting the key would
        # compile the cipher twice more.
        data = key_data ^ jnp.stack([stream.astype("uint32"), jnp.uint32(index)])
        key = jax.random.wrap_key_data(data, impl=cipher)
        # The sum gives the draw its leaf's sharding.
        return jnp.zeros_like(leaf) + jax.random.normal(key, leaf.shape, leaf.dtype)

    return [draw(index, leaf) for index, leaf in enumerate(like)]
