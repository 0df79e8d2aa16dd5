"""The preconditioners that a run does not build: none, and the user's function."""

import dataclasses
import functools
from typing import Any

from jaxnc._precondition.protocol import Model, Preconditioner, Site


@dataclasses.dataclass(frozen=True)
class Identity(Preconditioner):
    """`preconditioner=None`."""


@dataclasses.dataclass(frozen=True)
class UserFunction(Preconditioner):
    """`preconditioner=apply`. The function itself is staged with the objective."""

    _name = "user"

    def _at(self, state: Any, site: Site) -> Model:
        apply = functools.partial(site.objective.precondition, site.inputs, site.x)
        return Model(state, apply, apply(site.downhill))
