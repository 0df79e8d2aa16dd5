"""The slope of a function of one variable by differences, with a step that suits its scale."""

import math
from collections.abc import Callable
from typing import NamedTuple

_SHRINK = 4
_MOST_TRIES = 40
_ROUNDING = 8  # units in the last place that a computed value may be off


class Line(NamedTuple):
    """A function of one entry of x, with the others held."""

    function: Callable[[float], float]
    x: float
    value: float  # at x
    lower: float
    upper: float


class _Parabola(NamedTuple):
    """It passes through the value at x, and two more."""

    step: float
    rises: dict[float, float]  # above the value at x, by the offset from x
    slope: float
    bend: float  # half of the curvature

    def misfit(self, other: "_Parabola") -> float:
        errors = [abs(t * (self.slope + t * self.bend) - rise) for t, rise in other.rises.items()]
        return max(errors) if all(map(math.isfinite, errors)) else math.inf


def fitted_slope(line: Line, step: float, eps: float) -> tuple[float, float] | None:
    """The slope, and the step that suits the function. None if no step gives finite values.

    The size of an entry does not tell the distance over which the function bends. So the step
    shrinks until its parabola predicts the values at the next shorter one.
    """
    room, finest = max(line.x - line.lower, line.upper - line.x), _SHRINK**2 * math.ulp(line.x)
    if min(step, room / 2) <= finest:
        return None
    outer, best, least, before = _parabola(line, min(step, room / 2)), None, math.inf, math.inf
    for _ in range(_MOST_TRIES):
        inner = _parabola(line, outer.step / _SHRINK)
        if any(outer.rises.values()) and not any(inner.rises.values()):
            break  # the function no longer feels the step
        misfit = outer.misfit(inner)
        size = abs(line.value) + max(map(abs, inner.rises.values()))
        if math.isfinite(misfit):
            rounding = _ROUNDING * eps * size
            if misfit <= eps ** (1 / 3) / 2 * abs(outer.bend) * outer.step**2 + rounding:
                return outer.slope, step
            if misfit / outer.step < least:
                best, least = (outer.slope, step), misfit / outer.step
            # The error of a parabola falls with the cube of its step. Noise does not fall.
            if misfit < eps**0.5 * size and 2 * _SHRINK * misfit > before:
                break
        if inner.step <= finest:
            break
        outer, before, step = inner, misfit, inner.step
    return best


def _parabola(line: Line, step: float) -> _Parabola:
    """Beside a bound, both points lie on the side that has more room."""
    behind, ahead = line.x - line.lower, line.upper - line.x
    inwards = 1 if ahead >= behind else -1
    multiples = (1, -1) if step <= min(behind, ahead) else (inwards, 2 * inwards)
    points = [min(max(line.x + k * step, line.lower), line.upper) for k in multiples]
    rises = {point - line.x: line.function(point) - line.value for point in points}
    (a, rise_a), (b, rise_b) = rises.items()
    bend = (rise_a / a - rise_b / b) / (a - b)
    return _Parabola(step, rises, rise_a / a - bend * a, bend)
