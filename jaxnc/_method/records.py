"""The codes and small records that the parts of the iteration share."""

import enum
from typing import Any, NamedTuple

from jax import Array

from jaxnc._linalg.vectors import Vector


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


class Direction(enum.IntEnum):
    """What a step followed. The values never change."""

    NEWTON = 0
    NEGATIVE_CURVATURE = 1
    CURVE = 2
    PERTURBATION = 3


class Ending:
    """Why a run ended. The tens are the status; checkpoints store these values."""

    SMALL_GRADIENT = 0
    AT_ROUNDING = 1
    FLAT = 2
    MAX_STEPS = 10
    MAX_COST = 20
    NO_PROGRESS = 30
    LEVELLED_OFF = 31
    STILL_FALLING = 32
    CURVATURE_UNUSABLE = 33
    START_NOT_FINITE = 40
    PRODUCTS_NOT_FINITE = 41
    BOUNDS_CROSSED = 42
    UNBOUNDED = 50
    STOPPED = 60
    FOREIGN_STATE = 61
    RUNNING = 70


class Counts(NamedTuple):
    nit: Array
    nfev: Array
    njev: Array
    ncg: Array
    nhev: Array
    half_cost: Array  # twice the cost, which makes it an integer
    found: Array
    used: Array


class Tally(NamedTuple):
    """A number of steps and an amount of work."""

    nit: Array
    half_cost: Array


class Limits(NamedTuple):
    gtol: Array | None
    max_steps: Array
    max_half_cost: Array
    max_step_norm: Array


class Point(NamedTuple):
    x: Vector
    fun: Array
    aux: list[Array]
    grad: Vector


class Request(NamedTuple):
    """What one turn of the loop is for. The other parts know nothing else of the phases."""

    accurate: Array  # a step whose s is accurate enough to judge the point by
    probing: Array  # a look for negative or flat curvature, in place of s
    trusts_d: Array  # a d may be taken
    tethered: Array  # a step of an excursion that keeps its distance from the iterate
    round: Array  # the probes that this point has had
    iterations: Array  # the cap on a probe or an accurate solve
    funds: Array  # the half cost that may be spent
    distance: Array  # no trial may be further away
    scale: Array  # the length of x0, or 1 if that is more
    noise: Array  # a change in f up to this size may be rounding error
    terms: Array  # the size of the terms that f is taken to be the sum of
    slight: Array  # a smaller slope does not hold an entry on its bound
    trusts_slopes: Array  # a perturbation may be accepted by its slope alone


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
