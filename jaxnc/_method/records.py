"""Statuses, counters and the record of a step."""

import enum
from typing import Any, NamedTuple

from jax import Array

# Work is counted in halves of a gradient: 1 for a value, 2 for a gradient, and this for a product.
PRODUCT_HALF_COST = 4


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
