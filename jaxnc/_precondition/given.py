"""The preconditioners that a run does not build: none, and the user's function."""

import dataclasses
import functools
from typing import Any

from jaxnc._precondition.protocol import Metric, Preconditioner, Subproblem


@dataclasses.dataclass(frozen=True)
class Identity(Preconditioner):
    """`preconditioner=None`."""


@dataclasses.dataclass(frozen=True)
class UserFunction(Preconditioner):
    """`preconditioner=apply`. The function itself is staged with the objective."""

    _name = "user"

    def _at(self, state: Any, problem: Subproblem) -> Metric:
        apply = functools.partial(problem.objective.precondition, problem.inputs, problem.x)
        return Metric(state, apply, apply(problem.downhill))
