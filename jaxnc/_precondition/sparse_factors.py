"""s, d and the check for a saddle, from Cholesky's factor of a sparse Hessian.

A is DHD in the order of a `Structure`. Its factor exists exactly if it is positive definite, so a
bisection on the shift brackets its least eigenvalue, and a negative shift proves a positive bound.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
_AIM = 2  # a trial is this multiple of the most negative curvature that was seen
_LANCZOS_STEPS = 10
_PROVED_SHARE = 0.5  # of the estimate of the least eigenvalue


class Measured(NamedTuple):
    matrix: banded.Matrix  # H
    sums: Array  # of the sizes of each row's entries
    misfit: Array  # of each row, in a further product with entries of about 1


def measured(structure: Structure, product: LinearMap, normal: Vector, exact: bool) -> Measured:
    """H from a product for each colour. One more, with a random vector, checks the pattern.

    A product that is not `exact` is a difference of gradients. That sees through `stop_gradient` in
    a column but not in its row, so the column of an unused row is left out.
    """
    # Were these constants in plain sight, the compiler would spend long in folding them.
    colours = lax.optimization_barrier(structure.colours)
    random, count = vectors.ravel(normal), structure.products
    random += jnp.sign(random)  # a small entry would hide its column

    def with_colour(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        colour, products, used = carry
        seed = jnp.where(colour < count, colours == colour, used * random)
        image = vectors.ravel(product(vectors.unravel(seed, normal)))
        used = used if exact else used | ((image != 0) & (colour < count))
        return colour + 1, lax.dynamic_update_index_in_dim(products, image, colour, 0), used

    # This is no scan, since SciPy's adapter cannot call its host from inside one.
    empty = jnp.zeros((count + 1, len(random)), random.dtype)
    first = jnp.int32(0), empty, jnp.full(len(random), exact)
    _, products, used = lax.while_loop(lambda carry: carry[0] <= count, with_colour, first)
    matrix = assembled(structure, products[:-1])
    matrix = matrix if exact else matrix.scaled(reordered(structure, used))
    misfit = matrix.times(reordered(structure, random)) - reordered(structure, products[-1])
    return Measured(matrix, matrix.absolute().times(jnp.ones_like(misfit)), jnp.abs(misfit))


def assembled(structure: Structure, products: Array) -> banded.Matrix:
    """The matrix that has these products, one for each colour."""
    columns, sources = lax.optimization_barrier((structure.columns, structure.sources))
    values = jnp.take(products.ravel(), sources, fill_value=0)
    border = reordered(structure, products[structure.products - structure.border :])
    corner = border[:, columns.shape[1] :]
    border = border.at[:, columns.shape[1] :].set(corner / 2 + corner.T / 2)
    return banded.Matrix(values, columns, border)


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
        return restored(self.structure, self.units)

    def newton_step(self, g: Array) -> Array:
        return -restored(self.structure, self.factor.solve(reordered(self.structure, g)))

    def least_curved(self) -> tuple[Array, Array]:
        return restored(self.structure, self.direction), self.curvature

    def spectrum(self, normal: Array, tolerance: Array, like: Vector) -> Spectrum:
        matrix, tolerance = self.matrix, jnp.maximum(tolerance, self.floor)
        normal = jnp.where(self.units > 0, reordered(self.structure, normal), 0)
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
            return carry[0] + 1, _factor(self.structure, matrix, shift)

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
            soft=vectors.unravel(restored(self.structure, self.units * soft), like),
            soft_curvature=soft_curvature,
            scaled_least=jnp.minimum(soft_curvature, self.curvature),
        )


def factorised(
    structure: Structure,
    objective: Objective,
    product: LinearMap,
    normal: Vector,
    free: Vector | None,
    singular_shift: float | None = None,
) -> SparseFactors:
    """`product` is with H on the `free` entries, and `normal` is a standard normal vector.

    With `singular_shift`, a matrix that is not clearly definite is shifted by at least that.
    """
    exact = objective.hvp_name != "finite-difference"
    hessian, sums, misfit = measured(structure, product, normal, exact)
    eps, sizes, norm = objective.eps, hessian.absolute(), jnp.max(sums)
    finite = jnp.isfinite(jnp.sum(sums))
    # D is that of `hessian.factorised`.
    own = sizes.diagonal()
    first = lax.rsqrt(jnp.where(own > 0, own, jnp.where(sums > 0, sums, _or_one(norm))))
    units = first * lax.rsqrt(_or_one(sizes.scaled(first).row_maxima()))
    curvatures = jnp.where(sums > 0, 1 / units / units, 0)[structure.places]
    moves = jnp.ones(len(curvatures), bool) if free is None else vectors.ravel(free)
    moves = reordered(structure, moves)
    units = jnp.where(moves, units, 0)
    matrix = hessian.scaled(units).plus_diagonal((~moves).astype(units.dtype))

    # What the check has left unexplained counts as rounding error.
    shares, scaled_sums = misfit / _or_one(sums + misfit), units * sizes.times(units)
    floor = ROUNDING_MULTIPLE * eps + jnp.max(shares * scaled_sums)
    complete = jnp.all(shares <= eps ** (0.5 if exact else 0.25))

    least_shift = jnp.asarray(singular_shift or _LEAST_SHIFT * eps, units.dtype)
    first_shift = -jnp.where(finite, floor, 0) if singular_shift else least_shift
    # By Gershgorin's theorem, the greatest shift is enough.
    greatest = jnp.where(finite, 2 * jnp.maximum(jnp.max(scaled_sums), 1), least_shift)
    # An entry that f does not use must stay where it is, so d leaves it out.
    start = jnp.where(sums > 0, reordered(structure, vectors.ravel(normal)), 0)
    found = _least_shifted(structure, matrix, start, first_shift, least_shift, greatest)
    figures = floor, complete, norm, curvatures, finite
    return SparseFactors(
        structure,
        matrix,
        units,
        found.factor,
        found.high,
        found.direction,
        found.curvature,
        *figures,
    )


class _Bracket(NamedTuple):
    low: Array  # a shift that is too small; it meets `high` when the search is done
    high: Array  # one that is enough
    trial: Array  # the next
    factor: banded.Factor  # of the latest trial
    direction: Array
    curvature: Array


def _least_shifted(
    structure: Structure,
    matrix: banded.Matrix,
    start: Array,
    first: Array,
    least: Array,
    greatest: Array,
) -> _Bracket:
    """Bisect for about the least shift with which the matrix has a factor.

    The trials begin with `first` and then `least`. Each factor gives a direction, and a shift under
    minus its curvature cannot be enough.
    """

    def factor_for(shift: Array) -> banded.Factor:
        return _factor(structure, matrix, jnp.full_like(start, shift))

    def narrowed(now: _Bracket) -> _Bracket:
        shift, factor = now.trial, factor_for(now.trial)

        def softest(_: tuple[Array, Array]) -> tuple[Array, Array]:
            direction = _dominant(factor.solve, start)[0]
            return direction, jnp.sum(direction * matrix.times(direction))

        shifted = factor.definite & (shift > least)
        direction, curvature = backend.when(shifted, softest, (now.direction, now.curvature))
        low = jnp.where(factor.definite, jnp.fmax(now.low, -curvature), jnp.fmax(now.low, shift))
        high = jnp.where(factor.definite, shift, now.high)
        close = high <= _BRACKET * low
        aimed = shifted & (low > now.low)
        trial = jnp.where(close, high, jnp.where(aimed, _AIM * low, jnp.sqrt(low * high)))
        trial = jnp.where(shift < least, least, trial)
        low = jnp.where(factor.definite & close, high, low)
        return _Bracket(low, high, trial, factor, direction, curvature)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(factor_for, least))
    wide = _Bracket(least / 2, greatest, first, blank, jnp.zeros_like(start), jnp.ones_like(least))
    return backend.while_loop(lambda now: now.low < now.high, narrowed, wide)


def _factor(structure: Structure, matrix: banded.Matrix, shift: Array) -> banded.Factor:
    return banded.factorise(matrix.plus_diagonal(shift), structure.bandwidth, structure.panel)


def _dominant(apply: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """A unit vector and Lanczos's value for the greatest eigenvalue of a semidefinite map.

    The vector is the image of Lanczos's own. That one keeps a trace of the rough start, which on a
    fine mesh has far more curvature than the eigenvector.
    """
    steps, dtype = min(_LANCZOS_STEPS, len(start)), start.dtype
    negligible = math.sqrt(jnp.finfo(dtype).eps)

    def extended(carry: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], Any]:
        basis, v = carry
        basis, image = basis.at[step].set(v), apply(v)
        overlaps = vectors.contract(basis, image)
        rest = image - vectors.contract(overlaps, basis)
        rest -= vectors.contract(vectors.contract(basis, rest), basis)
        # Once the space is invariant, what is left is rounding error.
        new = jnp.max(jnp.abs(rest)) > negligible * jnp.max(jnp.abs(image))
        return (basis, jnp.where(new, _unit(rest), 0)), (overlaps, image)

    first = jnp.zeros((steps, len(start)), dtype), _unit(start)
    projected, images = lax.scan(extended, first, jnp.arange(steps))[1]
    weights, values = lax.linalg.eigh(projected, lower=True, symmetrize_input=False)
    return _unit(vectors.contract(weights[:, -1], images)), values[-1]


def reordered(structure: Structure, v: Array) -> Array:
    unknowns = lax.optimization_barrier(structure.unknowns)
    return jnp.take(v, unknowns, axis=-1, fill_value=v.dtype.type(0).item())


def restored(structure: Structure, v: Array) -> Array:
    return v[lax.optimization_barrier(structure.places)]


def fixed_normal(like: Vector) -> Vector:
    return vectors.random_normal(jnp.zeros(2, "uint32"), jnp.int32(0), like)


def _unit(v: Array) -> Array:
    v = vectors.ratio(v, jnp.max(jnp.abs(v)))
    return vectors.ratio(v, jnp.sqrt(jnp.sum(v * v)))


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)
