"""A problem as SciPy and the checks see it: its variables and bounds in flat NumPy arrays."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxnc.problems import Problem


class Flat:
    """`x0`, `lower` and `upper` are flat, and `unravel` gives a flat array its pytree back."""

    def __init__(self, problem: Problem) -> None:
        self.unravel: Callable[[Any], Any]
        x0, self.unravel = ravel_pytree(problem.x0)
        self.x0 = np.asarray(x0)
        self.bounded = problem.bounds is not None
        lower, upper = problem.bounds or (None, None)
        self.lower = _spread(lower, problem.x0, absent=-np.inf)
        self.upper = _spread(upper, problem.x0, absent=np.inf)
        self._fun = problem.fun

    def fun(self, x: jax.Array, *args: Any) -> jax.Array:
        return self._fun(self.unravel(x), *args)

    def grad_norm(self, x: np.ndarray, grad: np.ndarray) -> float:
        """|x - P(x - g)|, where P projects onto the box. Without bounds, that is |g|."""
        if self.bounded:
            grad = np.clip(grad, x - self.upper, x - self.lower)
        return float(grad @ grad) ** 0.5


@functools.lru_cache(maxsize=1)  # The solvers of one race share it, and the programs made from it.
def flatten(problem: Problem) -> Flat:
    return Flat(problem)


def _spread(side: Any, x0: Any, absent: float) -> np.ndarray:
    """One side of the box, which is a prefix of `x0`, with a number for every variable."""
    side = jax.tree.map(lambda b: absent if b is None else b, side, is_leaf=lambda b: b is None)
    pairs = zip(jax.tree.leaves(jax.tree.broadcast(side, x0)), jax.tree.leaves(x0), strict=True)
    return np.concatenate([np.broadcast_to(b, leaf.shape).ravel() for b, leaf in pairs])
