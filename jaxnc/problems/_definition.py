"""What defines a test problem, before a size is chosen."""

import bisect
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The valid numbers of variables: `size(k)`, which increases, for each integer k >= `first`."""

    rule: str
    first: int
    size: Callable[[int], int] = lambda k: k

    def nearest(self, n: int) -> list[int]:
        """Return `[n]` if n is valid, and otherwise the valid sizes next below and above it."""
        candidates = range(self.first, max(n, self.first) + 1)
        position = bisect.bisect_left(candidates, n, key=self.size)
        above = self.size(self.first + position)
        if above == n or position == 0:
            return [above]
        return [self.size(self.first + position - 1), above]


def no_constants(n: int) -> tuple[()]:
    return ()


@dataclasses.dataclass(frozen=True)
class Definition:
    """`start` and `constants` give x0 and args as NumPy arrays, in double precision."""

    fun: Callable[..., jax.Array]
    default_size: int | None  # None: whatever size `start` gives
    start: Callable[[Any, np.random.Generator], Any]
    constants: Callable[[Any], tuple[Any, ...]] = no_constants
    sizes: Sizes | None = None  # None: the default size is the only one
    sample: Callable[[np.random.Generator], tuple[Any, ...]] = lambda _: ()  # further, random args
    bounds: tuple[Any, Any] | None = None
    squares: bool = False  # `fun` returns residuals, whose squares make the objective


def of_one_size(
    fun: Callable[..., jax.Array],
    start: Callable[[np.random.Generator], Any],
    constants: Callable[[], tuple[Any, ...]] = tuple,
    bounds: tuple[Any, Any] | None = None,
) -> Definition:
    return Definition(fun, None, lambda _, rng: start(rng), lambda _: constants(), bounds=bounds)
