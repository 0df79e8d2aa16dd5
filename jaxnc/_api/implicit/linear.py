"""Solves Hu = b at a computed minimiser, where H may be singular but for the gradient that is left.

Along a curved valley of minima, H has a null direction, and a b that all minimisers share has no
part in it. Beside the valley both are slightly off. The exact solution is then the ratio of two
errors, if it exists at all. So where it depends on the last digits of the point, the solve is made
again, and leaves the part of b that a step along the gradient would change.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import scaling, symmlq, vectors
from jaxnc._linalg.lanczos import Operator
from jaxnc._linalg.vectors import LinearMap, Vector

_LOOSEST = 1e-2  # of the residual, as a share of b
_MARGIN = 16  # one step shows only the order of the change in H
_ROUNDS = 4  # the exact solve, a rough one, and two to find the tolerance
_CLEARLY = 0.1  # a later solution wins only if it has this share of the doubt


class Point(NamedTuple):
    grad: Vector
    hessian_after: Callable[[Vector], LinearMap]  # H at the point less this step


class _Search(NamedTuple):
    best: Vector
    doubt: Array  # the relative change of u'Hu in the step
    scaled: Array
    tol: Array
    rounds: Array
    done: Array


def solve(operator: Operator, b: Vector, point: Point, allowance: Array, scale: bool) -> Vector:
    """u, or NaN. With `scale` it solves DHD y = Db for u = Dy, where D takes out the units.

    D also magnifies a row that is only rounding error. So after a failure, D = I is tried.
    """
    diagonal, uneven = [jnp.ones_like(leaf) for leaf in b], jnp.bool_(False)
    if scale:
        found = scaling.equilibrate(operator.matvec, jnp.zeros(2, "uint32"), b)
        diagonal, uneven = found.diagonal, found.uneven
    tightest, trusted = operator.eps**0.75, operator.eps**0.25

    def attempt(now: _Search) -> _Search:
        d = [jnp.where(now.scaled, leaf, 1) for leaf in diagonal]
        inverse = [1 / leaf for leaf in d]
        precondition = operator.precondition and _between(inverse, operator.precondition)
        product, right = _between(d, operator.matvec), vectors.times(d, b)
        limit = jnp.where(now.done, 0, allowance)  # under vmap, a finished member costs nothing
        y = symmlq.solve(Operator(product, precondition, operator.eps), right, now.tol, limit)
        solved, exact = ~jnp.isnan(vectors.total(y)), now.rounds == 0

        moved = _between(d, point.hessian_after(_step(product, d, point.grad)))
        change, doubt = _sensitivity(product, moved, y, right)
        needed = jnp.maximum(_MARGIN * change, tightest)
        explained = solved & (exact | (now.tol <= 2 * needed))
        better = explained & (doubt < _CLEARLY * now.doubt)
        better |= exact & jnp.isnan(vectors.total(now.best))
        # A null direction's part in u'Hu is the square of its part in the derivative.
        ends = explained & (doubt <= jnp.where(change <= trusted, trusted, trusted**2))
        spent = ~exact & (explained | ~solved | (now.rounds + 1 == _ROUNDS))
        return _Search(
            best=vectors.select(better, vectors.times(d, y), now.best),
            doubt=jnp.where(better & solved, doubt, now.doubt),
            scaled=now.scaled & ~spent,
            tol=jnp.where(spent, tightest, jnp.where(exact, _LOOSEST, needed)),
            rounds=jnp.where(spent, 0, now.rounds + 1),
            done=ends | (spent & ~(now.scaled & uneven)),
        )

    one, no = jnp.ones((), b[0].dtype), jnp.bool_(False)
    first = _Search(vectors.scale(jnp.nan, b), one, ~no, tightest * one, jnp.int32(0), no)
    return lax.while_loop(lambda now: ~now.done, attempt, first).best


def _between(diagonal: Vector, product: LinearMap) -> LinearMap:
    return lambda v: vectors.times(diagonal, product(vectors.times(diagonal, v)))


def _step(product: LinearMap, d: Vector, grad: Vector) -> Vector:
    """The step along the scaled gradient that changes the gradient by its own size."""
    grad = vectors.times(d, grad)
    length = vectors.ratio(vectors.wide_norm(grad), vectors.wide_norm(product(grad)))
    return vectors.times(d, vectors.scale(length, grad))


def _sensitivity(product: LinearMap, moved: LinearMap, u: Vector, b: Vector) -> tuple[Array, Array]:
    """The relative changes of Hu and of u'Hu. A step out of the loss's domain shows none."""
    size = vectors.wide_norm(b)
    u, b = ([leaf / jnp.where(size > 0, size, 1) for leaf in v] for v in (u, b))
    change = vectors.sub(moved(u), product(u))
    found = vectors.wide_norm(change), vectors.ratio(vectors.dot(u, change), vectors.dot(u, b))
    first, second = (jnp.where(jnp.isfinite(value), jnp.abs(value), 0) for value in found)
    return first, second
