"""Gauss quadrature for the spectrum of a symmetric operator (Golub and Welsch, 1969).

The Lanczos recurrence stores no basis. Once it loses orthogonality it repeats nodes, but the copies
share one weight, so the rule stays accurate (Knizhnerman, 1996).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import blocks
from jaxnc._linalg.blocks import FlatMap


class Rule(NamedTuple):
    """v'f(H)v is close to Σ weights × f(nodes), for the unit vector v that started the run."""

    nodes: Array  # ascending
    weights: Array
    residuals: Array  # some eigenvalue lies within this distance of each node


def tridiagonal(
    operator: FlatMap, start: Array, steps: int, rounding: float
) -> tuple[Array, Array]:
    """The diagonal of the Lanczos matrix, and each row's coupling to the next.

    `rounding` is the share of the operator's norm that cannot be told from zero.
    """

    def step(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        before, now, coupling, norm = carry
        rest = operator(now) - coupling * before
        diagonal = jnp.sum(now * rest)
        rest = rest - diagonal * now
        coupling = blocks.norms(rest)
        norm = jnp.maximum(norm, jnp.maximum(jnp.abs(diagonal), coupling))
        # Once the Krylov space is exhausted, the rule is exact. The run starts again from the
        # same vector, uncoupled, and so adds nodes that have no weight.
        exhausted = coupling <= rounding * norm
        after = jnp.where(exhausted, now, rest / coupling)
        coupling = jnp.where(exhausted, 0, coupling)
        return (now, after, coupling, norm), (diagonal, coupling)

    zero = jnp.zeros((), start.dtype)
    first: tuple[Array, ...] = (jnp.zeros_like(start), blocks.unit(start), zero, zero)
    return lax.scan(step, first, length=steps)[1]


def gauss_rule(diagonal: Array, couplings: Array) -> Rule:
    band = jnp.diag(couplings[:-1], 1)
    nodes, vectors = jnp.linalg.eigh(jnp.diag(diagonal) + band + band.T)
    weights = vectors[0] ** 2
    return Rule(nodes, weights / weights.sum(), couplings[-1] * jnp.abs(vectors[-1]))


def weight_below(rule: Rule, edge: Array) -> tuple[Array, Array]:
    """The weight to the left of `edge`, and an estimate of the rule's error in it.

    By the Chebyshev-Markov-Stieltjes inequalities, only the weights of the two nodes beside the
    edge are in doubt. Of each, at most the share (residual / distance)² lies across it.
    """
    below = rule.nodes < edge
    distances = jnp.abs(rule.nodes - edge)
    across = jnp.where(rule.residuals < distances, rule.residuals / distances, rule.residuals > 0)
    beside = jnp.abs(jnp.arange(len(below)) + 1 / 2 - below.sum()) < 1
    return jnp.sum(rule.weights * below), jnp.max(rule.weights * across**2 * beside)
