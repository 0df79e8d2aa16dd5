"""The inverse of J'J + E for a positive diagonal E, from factors of the smaller of J'J and JJ'.

Either product squares the condition number of J. So the columns are scaled, and E is raised until
it outweighs the rounding error. What that hides is left to the iteration.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxnc._linalg import backend, cholesky, vectors

FLOOR_GROWTH = 16


class DampedInverse(Protocol):
    """The inverse of J'J + E, however it is stored."""

    @property
    def damping(self) -> Array:
        """E, as raised."""

    @property
    def units(self) -> Array:
        """The diagonal that scales J's columns."""

    def times(self, v: Array) -> Array: ...


class Inverse(NamedTuple):
    damping: Array
    units: Array
    factors: cholesky.Factors | Array  # or a lower triangle
    wide: Array | None  # the scaled J, if it is JJ' that was factorised

    def times(self, v: Array) -> Array:
        u = self.units * v
        if self.wide is None:
            return self.units * self._solve(u)
        # The formula of Sherman, Morrison and Woodbury.
        w = self._solve(vectors.contract(self.wide, u))
        return self.units * (u - vectors.contract(w, self.wide))

    def _solve(self, b: Array) -> Array:
        if isinstance(self.factors, cholesky.Factors):
            return self.factors.solve(b)
        return cho_solve((self.factors, True), b, check_finite=False)


def gram(matrix: Array) -> Array:
    """A'A."""
    return vectors.matmul(matrix.T, matrix)


def from_gram(matrix: Array, damping: Array) -> Inverse:
    """Given J'J."""
    squares, eps = diagonal(matrix), float(jnp.finfo(matrix.dtype).eps)

    def scaled(floor: Array | float) -> tuple[Array, Array, Array]:
        raised = damping + floor * squares
        units = lax.rsqrt(squares + raised)
        return raised, units, jnp.where(_identity(matrix), 1, matrix * units * units[:, None])

    if len(matrix) <= backend.TINY:
        # This factorisation never fails, so the floor must cover the rounding of a whole row.
        raised, units, unit_diagonal = scaled(2 * len(matrix) * eps)
        return Inverse(raised, units, cholesky.factorise(unit_diagonal, eps), None)
    floor, lower = _factorised(lambda floor: scaled(floor)[2], eps, matrix)
    return Inverse(*scaled(floor)[:2], lower, None)


def from_wide(matrix: Array, damping: Array) -> Inverse:
    """Given a J with fewer rows than columns."""
    squares, eps = jnp.sum(matrix * matrix, axis=0), float(jnp.finfo(matrix.dtype).eps)
    # The formula cancels as many digits as the scaled JJ' has above the identity.
    raised = damping + len(squares) * eps * squares
    units = lax.rsqrt(raised)
    product = gram((matrix * units).T)

    def shifted(floor: Array) -> Array:
        return jnp.where(_identity(product), 1 + (1 + floor) * product, product)

    return Inverse(raised, units, _factorised(shifted, eps, product)[1], matrix * units)


def blank(n: int, rows: int | None, dtype: jnp.dtype) -> Inverse:
    """The identity, in the form of an inverse from J'J, or from a wide J with this many rows."""
    ones, unit = jnp.ones(n, dtype), jnp.eye(rows or n, dtype=dtype)
    if rows is not None:
        return Inverse(ones, ones, unit, jnp.zeros((rows, n), dtype))
    tiny = cholesky.Factors(unit, ones, ones, jnp.zeros((), dtype))
    return Inverse(ones, ones, tiny if n <= backend.TINY else unit, None)


def diagonal(matrix: Array) -> Array:
    # Unlike a gather, this fuses with its neighbours.
    return jnp.sum(jnp.where(_identity(matrix), matrix, 0), axis=1)


def _identity(like: Array) -> Array:
    return jnp.eye(len(like), dtype=bool)


def _factorised(matrix: Callable[[Array], Array], eps: float, like: Array) -> tuple[Array, Array]:
    """The least floor that was tried for which `matrix(floor)` has a Cholesky factor, and that."""

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        floor = FLOOR_GROWTH * carry[0]
        lower = lax.linalg.cholesky(matrix(floor), symmetrize_input=False)
        return floor, lower, ~jnp.isfinite(lower[-1, -1]) & (floor < 1)

    start = jnp.asarray(eps / FLOOR_GROWTH, like.dtype), like, jnp.bool_(True)
    return lax.while_loop(lambda carry: carry[2], attempt, start)[:2]
