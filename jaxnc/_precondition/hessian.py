"""The whole Hessian, scaled by its diagonal and factorised."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc import _checks
from jaxnc._linalg import backend, cholesky, vectors
from jaxnc._linalg.lanczos import ROUNDING_MULTIPLE
from jaxnc._linalg.space import Space
from jaxnc._linalg.vectors import Vector
from jaxnc._precondition.protocol import (
    LARGEST_BYTES,
    Preconditioner,
    Site,
    check_size,
    check_whole,
)

# If n values take no more, a whole Hessian costs about the fixed work of a few dozen steps.
CHEAP_FLOPS = 3_000_000
# A batch of products holds the intermediate values of them all, about one for each operation.
_FLOPS_PER_BATCH = 2**24


@dataclasses.dataclass(frozen=True)
class Hessian(Preconditioner):
    """The Hessian itself, from n products at each step. It suits a few dozen parameters or fewer.

    With this M, CG would end at its first iteration. So s, d and an exact certificate are read
    from the factors, and a step has no inner loop that a batch of runs would wait on.

    Attributes:
        max_bytes: A larger matrix is refused with an error. A run holds several copies.
    """

    max_bytes: int = LARGEST_BYTES

    _name = "hessian"

    def __post_init__(self) -> None:
        _checks.integer("max_bytes", self.max_bytes, 1)

    def _blank(self, x: Vector, space: Space) -> None:
        check_whole("preconditioner=Hessian()", x)
        check_size(
            "preconditioner=Hessian()",
            f"{space.size:,} parameters",
            space.size**2 * x[0].dtype.itemsize,
            self.max_bytes,
            'Use LimitedMemory() or "auto", or raise max_bytes.',
        )

    def _needs_cg(self, n: int) -> bool:
        return False


class Factorised(NamedTuple):
    """The factors of DHD, where the diagonal D gives each entry of x a curvature of about 1."""

    factors: cholesky.Factors
    units: Array  # D, with zeros outside the free entries
    curvatures: Array  # of each entry: 1/D², or 0 if its whole row of H is zero
    floor: float  # a curvature of DHD is uncertain by this much
    norm: Array  # H's largest entry
    finite: Array


def factorised(site: Site) -> Factorised:
    """This takes n products."""
    matrix = _whole(site)
    index = jnp.arange(len(matrix))
    diagonal = index[:, None] == index[None, :]
    sizes = jnp.abs(matrix)
    # A sum carries a NaN along, which a maximum may drop.
    rows, own = jnp.sum(sizes, axis=1), jnp.sum(jnp.where(diagonal, sizes, 0), axis=1)
    norm, used = jnp.max(rows), rows > 0
    # A difference of gradients sees through `stop_gradient`, in a column but not in its row.
    matrix = jnp.where(used[:, None] & used[None, :], matrix / 2 + matrix.T / 2, 0)
    first = lax.rsqrt(jnp.where(own > 0, own, jnp.where(used, rows, jnp.where(norm > 0, norm, 1))))
    # Only an indefinite matrix has entries above 1 by now. A step of Ruiz (2001) takes them back.
    largest = jnp.max(jnp.abs(matrix) * first[None, :], axis=1) * first
    units = first * lax.rsqrt(jnp.where(largest > 0, largest, 1))
    scaled = matrix * units[:, None] * units[None, :]
    curvatures = jnp.where(used, 1 / units / units, 0)
    if site.free is not None:
        free = vectors.ravel(site.free)
        scaled, units = jnp.where(diagonal & ~free[:, None], 1, scaled), jnp.where(free, units, 0)
    floor = ROUNDING_MULTIPLE * site.objective.eps
    factors = cholesky.factorise(scaled, floor)
    return Factorised(factors, units, curvatures, floor, norm, jnp.isfinite(jnp.sum(rows)))


def _whole(site: Site) -> Array:
    """The matrix whose column j is the product with axis j."""
    objective, n, dtype = site.objective, vectors.size(site.x), site.grad_norm.dtype
    product = site.hessian()

    def column(j: Array) -> Array:
        axis = (jnp.arange(n, dtype=j.dtype) == j).astype(dtype)
        return vectors.ravel(product(vectors.unravel(axis, site.x)))

    def in_batches(count: int) -> Array:
        width = math.ceil(n / count)
        offsets = jnp.arange(width, dtype="int32")

        def batch(start: Array) -> Array:
            return column(start)[None] if width == 1 else backend.mapped(column, start + offsets)

        def fill(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, columns = carry
            return start + width, lax.dynamic_update_slice_in_dim(columns, batch(start), start, 0)

        if count == 1:
            return batch(jnp.int32(0)).T
        empty = jnp.int32(0), jnp.zeros((count * width, n), dtype)
        return lax.while_loop(lambda carry: carry[0] < n, fill, empty)[1][:n].T

    if objective.hvp_name in ("forward", "reverse"):
        try:
            return in_batches(min(n, math.ceil(n * max(objective.fun.flops, 1) / _FLOPS_PER_BATCH)))
        except NotImplementedError:  # JAX's word that an operation of the loss cannot be batched
            pass
    return in_batches(n)
