"""J'J of a sparse sum of squares, and the inverse of J'J + E from Cholesky's factor of its band."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import banded, vectors
from jaxnc._linalg.damped import FLOOR_GROWTH
from jaxnc._linalg.ordering import Structure
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._precondition import sparse_factors
from jaxnc._precondition.marquardt import Gram
from jaxnc._precondition.sparse_factors import reordered, restored


@dataclasses.dataclass(frozen=True)
class _Inverse:
    """The protocol `DampedInverse`."""

    structure: Structure
    damping: Array
    units: Array
    factor: banded.Factor

    def times(self, v: Array) -> Array:
        solved = self.factor.solve(reordered(self.structure, self.units * v))
        return self.units * restored(self.structure, solved)


def measured(structure: Structure, product: LinearMap, x: Vector, free: Vector | None) -> Gram:
    """`product` is with J'J."""

    def on_face(v: Vector) -> Vector:
        return product(v) if free is None else vectors.where(free, product(vectors.where(free, v)))

    # The pattern is checked with H, so x can stand in for the random vector.
    matrix = sparse_factors.measured(structure, on_face, x, exact=True).matrix
    squares = restored(structure, matrix.diagonal())
    return Gram(squares, functools.partial(_inverse, structure, matrix, squares))


def _inverse(
    structure: Structure, matrix: banded.Matrix, squares: Array, used: Array, damping: Array
) -> _Inverse:
    """As in `damped.py`, E is raised until it outweighs the rounding error."""
    squares, eps = jnp.where(used, jnp.abs(squares), 0), float(jnp.finfo(squares.dtype).eps)
    finite = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), matrix)

    def scaling(floor: Array) -> tuple[Array, Array]:
        raised = damping + floor * squares
        return raised, lax.rsqrt(squares + raised)

    def factor_for(floor: Array) -> banded.Factor:
        scaled = finite.scaled(reordered(structure, jnp.where(used, scaling(floor)[1], 0)))
        unit_diagonal = scaled.plus_diagonal(1 - scaled.diagonal())
        return banded.factorise(unit_diagonal, structure.bandwidth, structure.panel)

    first = jnp.asarray(eps / FLOOR_GROWTH, squares.dtype)
    floor, factor = lax.while_loop(
        # A pattern that misses entries can leave a matrix that is far from definite.
        lambda now: ~now[1].definite & (now[0] < 1 / eps),
        lambda now: (FLOOR_GROWTH * now[0], factor_for(FLOOR_GROWTH * now[0])),
        (first, jax.tree.map(jnp.zeros_like, jax.eval_shape(factor_for, first))),
    )
    return _Inverse(structure, *scaling(floor), factor)
