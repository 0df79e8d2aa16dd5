"""The codes and small records that the parts of the iteration share."""

import enum
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg.vectors import Vector

NEVER = 2**31 - 1  # a count that no run reaches


class Status(enum.IntEnum):
    """How a run ended. Only `CONVERGED` is a success. The values never change."""

    CONVERGED = 0
    MAX_STEPS = 1
    MAX_COST = 2
    STALLED = 3
    NOT_FINITE = 4
    UNBOUNDED = 5
    STOPPED = 6
    RUNNING = 7
    MAX_TIME = 8


class Direction(enum.IntEnum):
    """What a step followed. The values never change."""

    NEWTON = 0
    NEGATIVE_CURVATURE = 1
    CURVE = 2
    PERTURBATION = 3


class Ending:
    """Why a run ended. The tens are the status; checkpoints store these values."""

    PASSED = 0
    AT_NOISE = 1
    FLAT = 2
    WITHIN_FTOL = 3  # over a whole window
    MAX_STEPS = 10
    MAX_COST = 20
    NO_PROGRESS = 30
    LEVELLED_OFF = 31
    STILL_FALLING = 32
    CURVATURE_UNUSABLE = 33
    AT_EDGE = 34
    RAN_OUT = 35
    SHORT_OF_GTOL = 36
    START_NOT_FINITE = 40
    PRODUCTS_NOT_FINITE = 41
    BOUNDS_CROSSED = 42
    UNBOUNDED = 50
    STOPPED = 60
    FOREIGN_STATE = 61
    RUNNING = 70
    MAX_TIME = 80


class Doubt:
    """What the check for a saddle has left open. Checkpoints store these values."""

    NONE = 0
    UNCHECKED = 1
    SINGULAR = 2
    CUT_SHORT = 3  # the probe reached its cap
    ILL_CONDITIONED = 4  # it finished, but cannot tell the least eigenvalue from zero
    DEGENERATE = 5  # an entry rests on a bound with a zero multiplier


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The code of the first case whose condition holds."""
    return functools.reduce(
        lambda rest, case: jnp.where(case[0], jnp.int32(case[1]), rest),
        reversed(cases),
        jnp.int32(otherwise),
    )


class Counts(NamedTuple):
    nit: Array
    nfev: Array
    njev: Array
    ncg: Array
    nhev: Array
    half_cost: Array  # twice the cost, which makes it an integer
    found: Array
    used: Array

    def plus(self, **more: Any) -> "Counts":
        sums = {name: getattr(self, name) + jnp.asarray(n, "int32") for name, n in more.items()}
        return self._replace(**sums)


class Tally(NamedTuple):
    """A number of steps and an amount of work."""

    nit: Array
    half_cost: Array


class Limits(NamedTuple):
    gtol: Array | None
    max_steps: Array
    max_half_cost: Array
    max_step_norm: Array
    ftol: Array | None

    @property
    def by_decrement(self) -> bool:
        return self.gtol is None or self.ftol is not None

    @property
    def by_default_test(self) -> bool:
        return self.gtol is None and self.ftol is None


class Point(NamedTuple):
    x: Vector
    fun: Array
    aux: list[Array]
    grad: Vector


class Certificate(NamedTuple):
    """What is known of the least eigenvalue of H. −inf stands for no figure."""

    least: Array  # it is no greater than this
    bound: Array  # and no less than this
    singular: Array
    doubt: Array  # a `Doubt`

    @staticmethod
    def none(dtype: Any) -> "Certificate":
        unknown = jnp.full((), -jnp.inf, dtype)
        return Certificate(unknown, unknown, jnp.bool_(False), jnp.int32(Doubt.UNCHECKED))

    def left_behind(self) -> "Certificate":
        """When the run moves on, only the latest estimate is kept, as a record."""
        return Certificate.none(self.least.dtype)._replace(least=self.least)


class Directions(NamedTuple):
    """s and d, and what finding them has shown."""

    s: Vector
    s_curvature: Array  # s'Hs, kept only where negative pivots are summed
    s_bend: Array  # if s is the chord of a curve, the part of g's that the curve's tangent lacks
    first_curvature: Array  # g'Hg / g'g, or 0 if that is not known
    d: Vector  # of any length and sign
    d_curvature: Array  # d'Hd; there is a d only where this is negative
    d_multiple: Array  # of d, that s holds; 0 if not known
    iterations: Array  # of CG; a factorisation counts as one
    products: Array
    residual: Array  # of s, relative to g; inf where it does not predict the next gradient
    x_square: Array  # |inverse(D) x|² for a D that scales each curvature to 1, or 0 if not known
    accurate: Array  # s is Newton's step itself
    badly_scaled: Array  # the entries' curvatures differ by orders of magnitude
    from_probe: Array  # there is only a d
    cut_short: Array  # the cost ran out

    @staticmethod
    def along(s: Vector) -> "Directions":
        """This s, which took no product, and no d."""
        zero, none, no = jnp.zeros((), s[0].dtype), jnp.int32(0), jnp.bool_(False)
        return Directions(
            s, zero, zero, zero, s, zero, zero, none, none, zero + jnp.inf, zero, *[no] * 4
        )


class Line(NamedTuple):
    """A search direction p at x."""

    kind: Array  # a `Direction`
    vector: Vector
    norm: Array
    slope: Array  # g'p
    curvature: Array  # p'Hp, or 0 where it is not known
    arc: Any = None  # the `Line` d of a curve whose p is s


class SearchResult(NamedTuple):
    """A line search's best trial, which is x itself if none was acceptable."""

    point: Point
    accepted: Array
    alpha: Array
    length: Array  # of the step
    reduction: Array  # the actual one, or its estimate from slopes where rounding hides it
    slope: Array  # at the point
    values: Array
    gradients: Array
    half_cost: Array
    backtracked: Array
    capped: Array  # the step is the longest that was allowed
    cut_short: Array  # the cost ran out
    saw_minus_infinity: Array
    left_domain: Array  # a trial was not finite
    blocked: Array  # bounds have bent the line, or cut the step short
    noise: Array  # the greatest rise in f that the slopes at both ends could not explain


class Report(NamedTuple):
    """What one step did."""

    found: Directions
    offered: Array  # those came from `verify`
    line: Line
    search: SearchResult
    decrement: Array  # −g's / 2, the reduction that s predicts; inf if s is only −g
    old_fun: Array
    old_grad_norm: Array
    grad_norm: Array  # at the search's point
    half_cost: Array  # of the directions and the search
    moves: Array

    @property
    def along_s(self) -> Array:
        return self.line.kind == Direction.NEWTON


class Record(NamedTuple):
    """One step, or in `Result.history` an array of steps.

    Attributes:
        fun: The value after the step.
        grad_norm: The gradient's norm after the step.
        step_size: The α that the search accepted.
        direction: A `jaxnc.Direction`.
        min_curvature: d'Hd for the step's unit d. Without a d it is s'Hs / s's, and NaN where the
            step made no Hessian-vector product.
        ncg: The step's first-pass CG iterations.
        cost: The run's cost so far.
        nit: The run's steps so far.
        x: The new point. Only a callback gets it.
        aux: The objective's aux there. Only a callback gets it.
    """

    fun: Array
    grad_norm: Array
    step_size: Array
    direction: Array
    min_curvature: Array
    ncg: Array
    cost: Array
    nit: Array
    x: Any = None
    aux: Any = None
