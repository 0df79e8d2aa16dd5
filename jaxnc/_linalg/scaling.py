"""A diagonal scaling D that equilibrates a symmetric operator H, found from a few products.

The rows of DHD have about equal sizes, so what is computed from it does not depend on the units of
the variables. The rule is Ruiz's (2001), with each row's size sampled by random products.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import LinearMap, Vector

# The largest of this many samples is under 1/SPREAD of the largest row's for one row in 100,000,
# a chance that falls with the fourth power of SPREAD.
_SAMPLES, SPREAD = 4, 64
_ROUNDS = 5  # each takes the square root of the spread
MAX_PRODUCTS = _SAMPLES * _ROUNDS


class Scaling(NamedTuple):
    diagonal: Vector  # D, which is positive
    row_sizes: Vector  # sampled before D last changed; 0 for a row of H that is zero
    uneven: Array  # D is no multiple of the identity
    settled: Array  # the rows were found to have about equal sizes
    products: Array


def equilibrate(
    product: LinearMap,
    key_data: Array,
    like: Vector,
    max_products: Array | int = MAX_PRODUCTS,
    stream: Array | int = 0,
) -> Scaling:
    """With no product allowed, D is the identity. The draws use the streams after `stream`."""
    allowed_spread = SPREAD * max(1, vectors.size(like) / 1000) ** (1 / _SAMPLES)

    def sample(now: Scaling) -> Scaling:
        v = vectors.random_normal(key_data, stream + now.products + 1, like, apart=True)
        rows = vectors.times(now.diagonal, product(vectors.times(now.diagonal, v)))
        fresh, last = (now.products % _SAMPLES == k for k in (0, _SAMPLES - 1))
        sizes = [
            jnp.maximum(jnp.abs(row), jnp.where(fresh, 0, old))
            for row, old in zip(rows, now.row_sizes, strict=True)
        ]
        top = vectors.largest(sizes)
        too_wide = vectors.largest([vectors.ratio(top, size) for size in sizes]) > allowed_spread
        uneven = now.uneven | (last & too_wide)
        diagonal = [
            jnp.where(last & (top > 0), d * lax.rsqrt(jnp.where(uneven & (size > 0), size, top)), d)
            for d, size in zip(now.diagonal, sizes, strict=True)
        ]
        return Scaling(diagonal, sizes, uneven, last & ~too_wide, now.products + 1)

    limit = jnp.minimum(max_products, MAX_PRODUCTS)
    ones, no = [jnp.ones_like(leaf) for leaf in like], jnp.bool_(False)
    start = Scaling(ones, ones, no, no, jnp.int32(0))
    return lax.while_loop(lambda now: ~now.settled & (now.products < limit), sample, start)
