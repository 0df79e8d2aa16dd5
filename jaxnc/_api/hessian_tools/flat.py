"""The Hessian on flat vectors, which every device holds whole."""

from typing import Any

import jax
from jax import Array

from jaxnc._linalg import blocks, vectors
from jaxnc._linalg.blocks import FlatMap
from jaxnc._linalg.vectors import Vector
from jaxnc._tracing.derivatives import Box
from jaxnc._tracing.objective import Inputs, Objective


def batch(objective: Objective, batch_size: int) -> int:
    """Differences serve the gradients that JAX cannot see into, and so may be unable to batch."""
    return 1 if objective.hvp_name == "finite-difference" else batch_size


def gathered(array: Array) -> Array:
    """The array, whole on every device of an explicit mesh."""
    return _placed(array, array, jax.P())


def ravel(v: Vector) -> Array:
    return vectors.ravel([gathered(leaf) for leaf in v])


def unravel(flat: Array, like: Vector) -> Vector:
    parts = zip(vectors.unravel(flat, like), like, strict=True)
    return [_placed(part, leaf, jax.typeof(leaf).sharding.spec) for part, leaf in parts]


def _placed(array: Array, leaf: Array, spec: Any) -> Array:
    sharding = jax.typeof(leaf).sharding
    return jax.sharding.reshard(array, sharding.update(spec=spec)) if any(sharding.spec) else array


def hessian(objective: Objective, inputs: Inputs, x: Vector, box: Box | None = None) -> FlatMap:
    product = objective.hessian(inputs, x, box)
    return lambda v: ravel(product(unravel(v, x)))


def dense_hessian(objective: Objective, inputs: Inputs, x: Vector, batch_size: int) -> Array:
    operator = hessian(objective, inputs, x)
    return blocks.unit_products(operator, ravel(x), batch(objective, batch_size))
