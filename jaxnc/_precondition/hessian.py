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
    Spectrum,
    Subproblem,
    check_size,
    check_whole,
)

# If n values take no more, a whole Hessian costs about the fixed work of a few dozen steps.
CHEAP_FLOPS = 3_000_000
# A batch of products holds the intermediate values of them all, about one for each operation.
_FLOPS_PER_BATCH = 2**24
# Where H is indefinite, its model does not hold far out along the soft directions. So s adds this
# multiple of the most negative curvature to every pivot, which turns it towards the gradient.
_DAMPING = 2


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

    def _factorisation(self, n: int) -> "Hessian":
        return self

    def _products(self, n: int) -> int:
        return n

    def _factorised(self, problem: Subproblem) -> "DenseFactors":
        return factorised(problem)


class DenseFactors(NamedTuple):
    """The protocol `Factors`, on directions that are conjugate under DHD."""

    conjugate: cholesky.Factors
    scaling: Array
    curvatures: Array
    floor: float  # a curvature of DHD is uncertain by this much
    norm: Array  # about |H|
    finite: Array

    def newton_step(self, g: Array) -> Array:
        conjugate = self.conjugate
        damping = _DAMPING * jnp.maximum(-jnp.min(conjugate.curvatures), 0)
        return -conjugate.combine(conjugate.along(g) / (conjugate.pivots + damping))

    def least_curved(self) -> tuple[Array, Array]:
        curvatures = self.conjugate.curvatures
        index = jnp.argmin(curvatures)
        chosen = jnp.arange(len(curvatures), dtype=index.dtype) == index
        return self.conjugate.combine(chosen.astype(curvatures.dtype)), jnp.min(curvatures)

    def spectrum(self, normal: Array, tolerance: Array, like: Vector) -> Spectrum:
        directions, pivots, curvatures, lowest = self.conjugate
        flat = curvatures <= tolerance
        singular = jnp.any(flat) | (lowest < -tolerance)
        # Rounding may lift a flat direction over the tolerance, so the next softest count too.
        nearly_flat = 1 / (1 + (jnp.maximum(curvatures, 0) / self.floor**0.5) ** 2)
        weights = normal * jnp.where(jnp.any(flat), nearly_flat, lax.rsqrt(pivots))
        # With bounds, the factors have directions along the entries that are held, which D drops.
        held = jnp.sum(jnp.where(self.scaling[None] == 0, directions**2, 0), axis=1) > 0.5
        weights = jnp.where(held, 0, weights)
        unscaled = directions * self.scaling[None]
        lengths = jnp.sum(unscaled**2, axis=1)
        # The trace of the inverse is at least its greatest eigenvalue.
        doubt = self.floor * jnp.sum(1 / pivots)
        bound = jnp.where(
            singular | (doubt >= 1),
            (jnp.minimum(lowest, 0) - self.floor) * jnp.max(self.curvatures),
            (1 - doubt) / jnp.sum(lengths / pivots),
        )
        least = jnp.min(jnp.where(lengths > 0, curvatures / lengths, jnp.inf))
        least, bound = cholesky.sharpened(least, bound, unscaled * lax.rsqrt(pivots)[:, None])
        return Spectrum(
            least=least,
            bound=bound,
            singular=singular,
            norm=self.norm,
            soft=vectors.unravel(self.scaling * self.conjugate.combine(weights), like),
            soft_curvature=jnp.sum(weights**2 * curvatures),
            scaled_least=jnp.min(curvatures),
        )


def factorised(problem: Subproblem) -> DenseFactors:
    """This takes n products."""
    matrix = _whole(problem)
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
    if problem.free is not None:
        free = vectors.ravel(problem.free)
        scaled, units = jnp.where(diagonal & ~free[:, None], 1, scaled), jnp.where(free, units, 0)
    floor = ROUNDING_MULTIPLE * problem.objective.eps
    factors = cholesky.factorise(scaled, floor)
    return DenseFactors(factors, units, curvatures, floor, norm, jnp.isfinite(jnp.sum(rows)))


def _whole(problem: Subproblem) -> Array:
    """The matrix whose column j is the product with axis j."""
    objective, n, dtype = problem.objective, vectors.size(problem.x), problem.grad_norm.dtype
    product = problem.hessian()

    def column(j: Array) -> Array:
        axis = (jnp.arange(n, dtype=j.dtype) == j).astype(dtype)
        return vectors.ravel(product(vectors.unravel(axis, problem.x)))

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
