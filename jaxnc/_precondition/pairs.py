"""What the learned preconditioners learn from."""

from typing import NamedTuple

from jax import Array

from jaxnc._linalg.vectors import Vector


class Pair(NamedTuple):
    """A direction w with y ≈ Hw: a step and its change in g, or one of CG's products."""

    w: Vector
    y: Vector
    expected: Array  # the w'y that M predicted, or NaN where that is not known


class Lesson(NamedTuple):
    """What one turn of the loop has to teach."""

    from_cg: Pair
    step: Pair
    real: Array  # how many of those two are, counting from the last
    grad: Vector  # at the new point
    guess: Array  # until M has had a pair, it is this multiple of the identity
