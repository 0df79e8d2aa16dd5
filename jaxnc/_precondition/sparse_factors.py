"""s, d and the check for a saddle, from Cholesky's factor of a sparse Hessian.

A is DHD in the order of a `Structure`. Its factor exists exactly if it is positive definite, so a
bisection on the shift brackets its least eigenvalue, and a negative shift proves a positive bound.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import backend, banded, vectors
from jaxnc._linalg.lanczos import ROUNDING_MULTIPLE
from jaxnc._linalg.ordering import Structure
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._precondition.protocol import Spectrum
from jaxnc._tracing.objective import Objective

# In eps. It lets the factor of a singular matrix exist, and is too small to slow Newton's steps.
_LEAST_SHIFT = 2
_BRACKET = 4  # the shift is at most this multiple of one that is too small
_LANCZOS_STEPS = 10
_PROVED_SHARE = 0.5  # of the estimate of the least eigenvalue


class Measured(NamedTuple):
    matrix: banded.Matrix  # H
    sums: Array  # of the sizes of each row's entries
    misfit: Array  # of each row, in a further product with entries of about 1


def measured(structure: Structure, product: LinearMap, normal: Vector) -> Measured:
    """H from a product for each colour. One more, with a random vector, checks the pattern."""
    # Were these constants in plain sight, the compiler would spend long in folding them.
    colours, columns, sources = lax.optimization_barrier(
        (structure.colours, structure.columns, structure.sources)
    )
    random = vectors.ravel(normal)
    random += jnp.sign(random)  # a small entry would hide its column

    def with_colour(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        colour, products = carry
        seed = jnp.where(colour < structure.products, colours == colour, random)
        image = vectors.ravel(product(vectors.unravel(seed, normal)))
        return colour + 1, lax.dynamic_update_index_in_dim(products, image, colour, 0)

    # This is no scan, since SciPy's adapter cannot call its host from inside one.
    empty = jnp.int32(0), jnp.zeros((structure.products + 1, len(random)), random.dtype)
    products = lax.while_loop(lambda carry: carry[0] <= structure.products, with_colour, empty)[1]
    values = jnp.take(products[:-1].ravel(), sources, fill_value=0)
    border = _reordered(structure, products[structure.products - structure.border : -1])
    corner = border[:, columns.shape[1] :]
    border = border.at[:, columns.shape[1] :].set(corner / 2 + corner.T / 2)
    matrix = banded.Matrix(values, columns, border)
    misfit = matrix.times(_reordered(structure, random)) - _reordered(structure, products[-1])
    return Measured(matrix, matrix.absolute().times(jnp.ones_like(misfit)), jnp.abs(misfit))


class SparseFactors(NamedTuple):
    """The protocol `Factors`. The arrays here are in the order of the structure."""

    structure: Structure
    matrix: banded.Matrix  # A, with a row of the identity for each entry that is held
    units: Array  # D, with a zero for each of those
    factor: banded.Factor  # of A + shift I
    shift: Array
    direction: Array  # of least curvature, if A needed a shift
    curvature: Array  # along that, or else 1
    floor: Array  # a curvature of A is uncertain by this much
    complete: Array  # the pattern has passed its check
    norm: Array  # about |H|
    curvatures: Array  # in the order of x
    finite: Array

    @property
    def scaling(self) -> Array:
        return self._restored(self.units)

    def newton_step(self, g: Array) -> Array:
        return -self._restored(self.factor.solve(_reordered(self.structure, g)))

    def least_curved(self) -> tuple[Array, Array]:
        return self._restored(self.direction), self.curvature

    def spectrum(self, normal: Array, tolerance: Array, like: Vector) -> Spectrum:
        matrix, tolerance = self.matrix, jnp.maximum(tolerance, self.floor)
        normal = jnp.where(self.units > 0, _reordered(self.structure, normal), 0)
        largest = jnp.max(self.units)
        units = vectors.ratio(self.units, largest)

        def quotient(v: Array, curvature: Array) -> Array:
            square = jnp.sum((units * v) ** 2)
            return jnp.where(square > 0, curvature / square, jnp.inf)

        # Without a shift, this map is a multiple of inverse(H).
        least = 1 / _dominant(lambda v: units * self.factor.solve(units * v), normal)[1]
        proved = _PROVED_SHARE * jnp.clip(least, 0, jnp.finfo(least.dtype).max)

        # If the first shift fails, the second gives all flat directions a like weight in `soft`.
        def attempt(carry: tuple[Array, banded.Factor]) -> tuple[Array, banded.Factor]:
            shift = jnp.where(carry[0] == 0, -tolerance - proved * units**2, self.shift + tolerance)
            return carry[0] + 1, banded.factorise(matrix.plus_diagonal(shift), self.structure.width)

        hopeful = self.finite & (self.curvature >= -tolerance)
        attempts, factor = lax.while_loop(
            lambda carry: hopeful & ((carry[0] == 0) | ((carry[0] == 1) & ~carry[1].definite)),
            attempt,
            (jnp.int32(0), self.factor),
        )
        regular = (attempts == 1) & self.complete
        soft = lax.fori_loop(0, 2, lambda _, v: _unit(factor.solve(v)), normal)
        soft_curvature = jnp.sum(soft * matrix.times(soft))
        below = -(self.shift + self.floor) * jnp.max(self.curvatures)
        bound = jnp.where(regular, proved / largest / largest, below)
        seen = jnp.minimum(quotient(soft, soft_curvature), quotient(self.direction, self.curvature))
        return Spectrum(
            least=jnp.minimum(least, seen) / largest / largest,
            bound=jnp.where(self.complete, bound, -jnp.inf),
            singular=~regular,
            norm=self.norm,
            soft=vectors.unravel(self._restored(self.units * soft), like),
            soft_curvature=soft_curvature,
            scaled_least=jnp.minimum(soft_curvature, self.curvature),
        )

    def _restored(self, v: Array) -> Array:
        return v[lax.optimization_barrier(self.structure.places)]


def factorised(
    structure: Structure,
    objective: Objective,
    product: LinearMap,
    normal: Vector,
    free: Vector | None,
    added: float = 0.0,
) -> SparseFactors:
    """`product` is with H on the `free` entries, and `normal` is a standard normal vector.

    The shift is at least `added`.
    """
    hessian, sums, misfit = measured(structure, product, normal)
    eps, sizes, norm = objective.eps, hessian.absolute(), jnp.max(sums)
    finite = jnp.isfinite(jnp.sum(sums))
    # D is that of `hessian.factorised`.
    own = sizes.diagonal()
    first = lax.rsqrt(jnp.where(own > 0, own, jnp.where(sums > 0, sums, _or_one(norm))))
    units = first * lax.rsqrt(_or_one(sizes.scaled(first).row_maxima()))
    curvatures = jnp.where(sums > 0, 1 / units / units, 0)[structure.places]
    moves = jnp.ones(len(curvatures), bool) if free is None else vectors.ravel(free)
    moves = _reordered(structure, moves)
    units = jnp.where(moves, units, 0)
    matrix = hessian.scaled(units).plus_diagonal((~moves).astype(units.dtype))

    # What the check has left unexplained counts as rounding error.
    shares, scaled_sums = misfit / _or_one(sums + misfit), units * sizes.times(units)
    floor = ROUNDING_MULTIPLE * eps + jnp.max(shares * scaled_sums)
    exactness = 0.25 if objective.hvp_name == "finite-difference" else 0.5
    complete = jnp.all(shares <= eps**exactness)

    least_shift = jnp.asarray(_LEAST_SHIFT * eps + added, units.dtype)
    # By Gershgorin's theorem, the greatest shift is enough.
    greatest = jnp.where(finite, 2 * jnp.maximum(jnp.max(scaled_sums), 1), least_shift)
    shift, factor = _least_shifted(matrix, structure.width, least_shift, greatest)

    def softest(_: tuple[Array, Array]) -> tuple[Array, Array]:
        start = jnp.where(moves, _reordered(structure, vectors.ravel(normal)), 0)
        direction = _dominant(factor.solve, start)[0]
        return direction, jnp.sum(direction * matrix.times(direction))

    none = jnp.zeros_like(units), jnp.ones_like(norm)
    direction, curvature = backend.when(shift > least_shift, softest, none)
    figures = floor, complete, norm, curvatures, finite
    return SparseFactors(structure, matrix, units, factor, shift, direction, curvature, *figures)


def _least_shifted(
    matrix: banded.Matrix, width: int, least: Array, greatest: Array
) -> tuple[Array, banded.Factor]:
    """About the least shift with which the matrix has a factor, and that factor."""
    ones = jnp.ones_like(matrix.diagonal())

    def factorise(shift: Array) -> banded.Factor:
        return banded.factorise(matrix.plus_diagonal(shift * ones), width)

    def bisected(carry: tuple[Array, Array, banded.Factor]) -> tuple[Array, Array, banded.Factor]:
        low, high, _ = carry
        middle = jnp.where(high <= _BRACKET * low, high, jnp.sqrt(low * high))
        shift = jnp.where(low == 0, least, middle)
        factor = factorise(shift)
        # The bracket closes on the shift that stands.
        done = (factor.definite & ((low == 0) | (shift <= _BRACKET * low))) | (shift == high)
        low = jnp.where(done | ~factor.definite, shift, low)
        return low, jnp.where(factor.definite, shift, high), factor

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(factorise, least))
    start = jnp.zeros_like(least), greatest, blank
    return lax.while_loop(lambda carry: carry[0] < carry[1], bisected, start)[1:]


def _dominant(apply: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Lanczos's unit vector and value for the greatest eigenvalue of a semidefinite map."""
    steps, dtype = min(_LANCZOS_STEPS, len(start)), start.dtype
    negligible = math.sqrt(jnp.finfo(dtype).eps)

    def extended(carry: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], Array]:
        basis, v = carry
        basis, image = basis.at[step].set(v), apply(v)
        overlaps = vectors.contract(basis, image)
        rest = image - vectors.contract(overlaps, basis)
        rest -= vectors.contract(vectors.contract(basis, rest), basis)
        # Once the space is invariant, what is left is rounding error.
        new = jnp.max(jnp.abs(rest)) > negligible * jnp.max(jnp.abs(image))
        return (basis, jnp.where(new, _unit(rest), 0)), overlaps

    first = jnp.zeros((steps, len(start)), dtype), _unit(start)
    (basis, _), projected = lax.scan(extended, first, jnp.arange(steps))
    weights, values = lax.linalg.eigh(projected, lower=True, symmetrize_input=False)
    return _unit(vectors.contract(weights[:, -1], basis)), values[-1]


def _reordered(structure: Structure, v: Array) -> Array:
    unknowns = lax.optimization_barrier(structure.unknowns)
    return jnp.take(v, unknowns, axis=-1, fill_value=v.dtype.type(0).item())


def _unit(v: Array) -> Array:
    v = vectors.ratio(v, jnp.max(jnp.abs(v)))
    return vectors.ratio(v, jnp.sqrt(jnp.sum(v * v)))


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)
