"""Tells the `stop_gradient`s of JAX and jaxnc from all others, by where each was written.

Those two stop a gradient only where the derivatives of every order stay right. A stop of unknown
origin counts as the user's, which costs accuracy but hides no curvature.
"""

import os
from types import CodeType
from typing import Any

import jax
from jax import lax

from jaxnc._tracing.walk import bodies, equations

_JAX = jax.__path__[0] + os.sep
_JAXNC = os.path.dirname(os.path.dirname(__file__)) + os.sep
# Code in these folders passes calls on. JAX's mathematics lies in the others.
_TRANSFORMATIONS = (_JAX + "_src", _JAX + os.path.join("_src", "interpreters"))


def harmless_stops(gradient: Any, fun: Any) -> set[Any]:
    """The results of such stops in the jaxpr `gradient`, which is derived from the jaxpr `fun`."""
    # What a derivative rule adds has the traceback of the equation that it differentiates.
    plain: set[Any] = set()
    other: set[Any] = set()
    for eqn in equations(fun) if fun else ():
        (plain if _has_built_in_rule(eqn) else other).add(eqn.source_info.traceback)
    plain -= {None, *other}
    return {
        eqn.outvars[0]
        for eqn in equations(gradient)
        if eqn.primitive.name == "stop_gradient"
        and (eqn.source_info.traceback in plain or _is_from_a_library(eqn.source_info.traceback))
    }


def _has_built_in_rule(eqn: Any) -> bool:
    name = eqn.primitive.name
    is_lax = getattr(lax, f"{name}_p", None) is eqn.primitive
    return is_lax and name != "stop_gradient" and not bodies(eqn)


def _is_from_a_library(traceback: Any) -> bool:
    callee = ""
    for code in traceback.raw_frames()[0] if traceback else ():
        if not _passes_on(code):
            # `lax.map(lax.stop_gradient, x)` calls a stop too, but not by its name. And a function
            # that binds another primitive answers for what its rules add, as in a batched `cond`.
            if "stop_gradient" in code.co_names:
                return code.co_filename.startswith((_JAX, _JAXNC))
            return callee == "bind" and code.co_filename.startswith(_JAX)
        callee = code.co_name
    return False


def _passes_on(code: CodeType) -> bool:
    is_the_stop = code.co_filename.startswith(_JAX) and "stop_gradient" in code.co_name
    return is_the_stop or os.path.dirname(code.co_filename) in _TRANSFORMATIONS
