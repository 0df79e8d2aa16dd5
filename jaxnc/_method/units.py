"""Each entry of x in the unit that its curvature gives it, found from a few products.

With a diagonal D for which the rows of DHD have about equal sizes, nothing that is computed from
DHD and Dg depends on the units of x. The rule is Ruiz's (2001), on sampled rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._precondition.protocol import Site

# The largest of this many samples is under 1/_EVEN of the largest row's for one row in 100,000,
# a chance that falls with the fourth power of _EVEN.
_SAMPLES, _EVEN = 4, 64
LEAST_NORM = 0.25  # of DHD, whose greatest sample is scaled to 1
_ROUNDS = 5  # each takes the square root of the spread


class Units(NamedTuple):
    scales: Vector  # D; 0 for an entry with neither curvature nor slope
    curvatures: Vector  # of each entry: 1/D², or 0 if its whole row of H is zero
    uneven: Array  # D is no multiple of the identity
    products: Array


class _Sampling(NamedTuple):
    scales: Vector
    sizes: Vector  # of the rows of DHD, from this round's samples
    uneven: Array
    settled: Array
    products: Array


def measured(site: Site, hessian: LinearMap, allowance: Array) -> Units:
    """With an allowance of 0, D is the identity."""

    even = _EVEN * max(1, vectors.size(site.x) / 1000) ** (1 / _SAMPLES)

    def sample(now: _Sampling) -> _Sampling:
        v = vectors.random_normal(site.key, site.stream + now.products + 1, site.x)
        rows = vectors.times(now.scales, hessian(vectors.times(now.scales, v)))
        fresh, last = (now.products % _SAMPLES == k for k in (0, _SAMPLES - 1))
        sizes = [
            jnp.maximum(jnp.abs(row), jnp.where(fresh, 0, old))
            for row, old in zip(rows, now.sizes, strict=True)
        ]
        top = vectors.largest(sizes)
        spread = vectors.largest([vectors.ratio(top, size) for size in sizes])
        uneven = now.uneven | (last & (spread > even))
        scales = [
            jnp.where(last & (top > 0), d * lax.rsqrt(jnp.where(uneven & (size > 0), size, top)), d)
            for d, size in zip(now.scales, sizes, strict=True)
        ]
        return _Sampling(scales, sizes, uneven, last & ~(spread > even), now.products + 1)

    most = jnp.minimum(allowance, _SAMPLES * _ROUNDS)
    ones, no = [jnp.ones_like(u) for u in site.x], jnp.bool_(False)
    start = _Sampling(ones, ones, no, no, jnp.int32(0))
    end = lax.while_loop(lambda now: ~now.settled & (now.products < most), sample, start)
    curved = [size != 0 for size in end.sizes]
    matters = [c | (g != 0) for c, g in zip(curved, site.grad, strict=True)]
    return Units(
        scales=vectors.where(matters, end.scales),
        curvatures=vectors.where(curved, [1 / d / d for d in end.scales]),
        uneven=end.uneven,
        products=end.products,
    )
