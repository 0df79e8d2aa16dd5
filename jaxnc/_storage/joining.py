"""A stored vector, joined as another run joins it.

However its pieces were joined, the arrays of a vector hold the same entries in the same order. So
their shapes alone tell which entries each one holds.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxnc._linalg.space import Shape, Space


class Span(NamedTuple):
    """The entries that one array of a vector holds. The shape has no leading axes."""

    start: int
    shape: Shape

    @property
    def stop(self) -> int:
        return self.start + math.prod(self.shape)


def spans(arrays: Iterable[Any], leading: int, size: int | None = None) -> list[Span]:
    """Of the vector that `arrays` begins with, which has `size` entries, or else takes them all."""
    found, stop = [], 0
    for array in arrays:
        if size is not None and stop >= size:
            break
        found.append(Span(stop, tuple(array.shape[leading:])))
        stop = found[-1].stop
    if size is not None and stop != size:
        raise ValueError(
            f"The stored x does not have the {size:,} entries of like's. Build like with the x0 of "
            "the stored run."
        )
    return found


def rejoined(vector: Sequence[Any], stored: list[Span], wanted: list[Span]) -> list[Any]:
    """An array that both hold stays where it lies. Any other is whole on one side of the two, so
    it passes through the host."""
    arrays = dict(zip(stored, vector, strict=True))
    leading = vector[0].shape[: vector[0].ndim - len(stored[0].shape)]

    def rebuilt(span: Span) -> np.ndarray:
        rows = [
            np.asarray(array).reshape(*leading, -1)[
                ..., max(span.start - part.start, 0) : span.stop - part.start
            ]
            for part, array in arrays.items()
            if part.start < span.stop and span.start < part.stop
        ]
        return np.concatenate(rows, axis=-1).reshape((*leading, *span.shape))

    return [arrays[span] if span in arrays else rebuilt(span) for span in wanted]


def space_of(joined: list[Span], shapes: Sequence[Shape]) -> Space:
    """A space that joins pieces of these shapes into those spans."""
    starts, whole = itertools.accumulate(map(math.prod, shapes), initial=0), set(joined)
    apart = (Span(start, shape) in whole for shape, start in zip(shapes, starts, strict=False))
    return Space(tuple(shapes), tuple(apart))
