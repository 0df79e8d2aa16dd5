"""Bends a Gauss-Newton step so that it follows a curved valley.

The step v solves J'(r + Jv) + Ev = 0. A corrected step s solves the same equation with the true
residuals r(x + s) in place of r + Jv, by the chord method, which needs no new J. Its first
correction is the geodesic acceleration of Transtrum and Sethna (arXiv:1201.5885), to second order.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import backend
from jaxnc._linalg.damped import DampedInverse
from jaxnc._linalg.vectors import select

GOOD_SHARE = 0.9  # of the predicted decrease; a step that gains this much needs no correction
_FAIR_SHARE = 0.25
# A correction must be shorter than the move before it, and the first one clearly so.
_FIRST_CONTRACTION, _CONTRACTION = 0.5, 0.7


class Valley(NamedTuple):
    """The problem around x, on flat arrays."""

    fun: Array
    grad: Array
    inverse: DampedInverse
    # The value at x + s, and the product of the weighted residuals there with J at x.
    look: Callable[[Array], tuple[Array, Array]]
    allows: Callable[[Array], Array]  # whether x + s may be evaluated


class Bent(NamedTuple):
    step: Array
    share: Array  # of v, that the step stands for
    looks: Array


class _Carry(NamedTuple):
    step: Array
    share: Array
    longest: Array  # the square of the longest correction that would be trusted
    best: Bent
    gain: Array  # of the best
    goes_on: Array


def predicted_reduction(grad: Array, v: Array, damping: Array, share: Array) -> Array:
    """The decrease in ½|r + Js|² at s = share v."""
    fall, held_back = -jnp.sum(grad * v), jnp.sum(damping * v * v)
    return share * fall - share**2 * (fall - held_back) / 2


def corrected(valley: Valley, v: Array, most_looks: Array) -> Bent:
    """The best step seen. Where the corrections diverge, they start again from half of v."""
    grad, damping = valley.grad, valley.inverse.damping

    def square(s: Array) -> Array:
        return jnp.sum(s * s / valley.inverse.units**2)

    def aimed_at(share: Array, bend: Array | float = 0.0) -> tuple[Array, Array, Array]:
        return share * v + bend, share, _FIRST_CONTRACTION**2 * square(share * v)

    def improve(now: _Carry) -> _Carry:
        # Under `vmap`, a member that has finished still runs this.
        fun, pulled = valley.look(jnp.where(now.goes_on, now.step, 0))
        gain, looks = valley.fun - fun, now.best.looks + 1
        expected = predicted_reduction(grad, v, damping, now.share)
        change = -valley.inverse.times(pulled + damping * now.step - (1 - now.share) * grad)
        step = now.step + change
        converges = (square(change) <= now.longest) & valley.allows(step)
        # The bend is of second order in the share.
        half, bend = now.share / 2, (now.step - now.share * v) / 4
        shorter = aimed_at(half, jnp.where(valley.allows(half * v + bend), bend, 0))
        further = step, now.share, _CONTRACTION**2 * square(change)
        step, share, longest = select(converges, further, shorter)

        better = gain > now.gain
        best = select(better, Bent(now.step, now.share, looks), now.best._replace(looks=looks))
        gain = jnp.where(better, gain, now.gain)
        # Until something has gained, only a straight step is sure to lead downhill.
        best = select(gain > 0, best, Bent(share * v, share, looks))
        enough = gain >= jnp.where(converges, GOOD_SHARE, _FAIR_SHARE) * expected
        return _Carry(step, share, longest, best, gain, ~enough & (looks < most_looks))

    one = jnp.ones((), v.dtype)
    begins = (most_looks > 0) & valley.allows(v)
    start = _Carry(*aimed_at(one), Bent(v, one, jnp.int32(0)), one - 1, begins)
    return backend.while_loop(lambda now: now.goes_on, improve, start).best
