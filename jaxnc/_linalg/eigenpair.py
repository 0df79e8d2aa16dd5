"""The leftmost eigenpair of a symmetric operator, by restarted Lanczos with no stored basis."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import lanczos, tridiagonal, vectors
from jaxnc._linalg.lanczos import ROUNDING_MULTIPLE, Operator, Request, Run
from jaxnc._linalg.vectors import Vector

_LONGEST_CYCLE = 8192  # Lanczos steps before a restart


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Eigenpair:
    """What `leftmost_eigenpair` returns. It is a pytree.

    Attributes:
        value: v'Hv, which is never below the least eigenvalue.
        vector: The unit vector v, in the structure of `x`.
        residual: |Hv − value × v|₂. Some eigenvalue lies within this distance of `value`.
        converged: Whether the residual met the tolerance.
    """

    value: Array
    vector: Any
    residual: Array
    converged: Array


class _Cycle(NamedTuple):
    """Lanczos from `pair.vector`, then the same again to sum the Ritz vector, which replaces it."""

    pair: Eigenpair
    run: Run
    limit: Array
    weights: Array
    summing: Array
    norm: Array  # a lower bound on |H|
    products: Array
    done: Array


def leftmost(
    operator: Operator, start: Vector, tol: Array, noise: float, allowance: Array
) -> Eigenpair:
    """Use at most `allowance` products, each with a relative error of `noise`."""
    dtype, one, no = start[0].dtype, jnp.int32(1), jnp.bool_(False)

    def target(value: Array, norm: Array) -> Array:
        return jnp.maximum(tol * jnp.abs(value), ROUNDING_MULTIPLE * noise * norm)

    # The passes must round alike: once the Lanczos vectors lose their orthogonality, a last bit
    # changes all that follow. So both passes are begun and advanced by this one piece of code.
    def stretch(cycle: _Cycle) -> _Cycle:
        request = Request(cycle.limit, 0, past_pivots=True, weights=cycle.weights)
        run = lanczos.advance(operator, cycle.run, request)
        now = run.scalars
        products = cycle.products + now.length - cycle.run.scalars.length
        norm = jnp.maximum(cycle.norm, jnp.max(jnp.abs(run.rows)))
        # A maximum over a large array may drop a NaN.
        norm = jnp.where(jnp.isnan(now.pivot), jnp.nan, norm)
        # The first row of T holds the Rayleigh quotient and the true residual of the start.
        value, residual = run.rows[0]
        pair = Eigenpair(value, cycle.pair.vector, residual, residual <= target(value, norm))

        length = jnp.where(cycle.summing, 0, now.length)
        end = tridiagonal.left_end(run.rows, length, now.norm, tol)
        weights = tridiagonal.leftmost_vector(run.rows, length, end)
        estimate = now.coupling * jnp.abs(weights[now.length - 1]) / vectors.norm([weights])
        # The cycle must be able to pay for its second pass, and for one product after that.
        longest = jnp.minimum((allowance - (products - length) - 1) // 2, _LONGEST_CYCLE)
        ripe = (2 * estimate <= target(end.value, norm)) | (length >= longest)
        sums = ~cycle.summing & (ripe | lanczos.is_exhausted(now))
        done = ~cycle.summing & (pair.converged | (longest < 2) | ~jnp.isfinite(norm))

        vector = vectors.select(cycle.summing, _unit(run.s), pair.vector)
        further = jnp.where(done, 0, jnp.minimum(length + 1 + length // 4, longest))
        return _Cycle(
            pair=dataclasses.replace(pair, vector=vector),
            run=vectors.select(
                cycle.summing | sums, lanczos.start(operator, vector, None, run.rows), run
            ),
            limit=jnp.where(cycle.summing, one, jnp.where(sums & ~done, length, further)),
            weights=jnp.where(sums, weights, 0),
            summing=sums,
            norm=norm,
            products=products,
            done=done,
        )

    # The loop opens as if a second pass had just summed `start`.
    zero, rows, none = jnp.zeros((), dtype), jnp.zeros((_LONGEST_CYCLE, 2), dtype), jnp.int32(0)
    run = lanczos.start(operator, start, None, rows)._replace(s=start)
    first = _Cycle(Eigenpair(zero, start, zero, no), run, none, rows[:, 0], ~no, zero, none, no)
    last = lax.while_loop(lambda cycle: ~cycle.done, stretch, first)
    return dataclasses.replace(last.pair, converged=last.pair.converged & jnp.isfinite(last.norm))


def _unit(v: Vector) -> Vector:
    return vectors.scale(1 / vectors.norm(v), v)
