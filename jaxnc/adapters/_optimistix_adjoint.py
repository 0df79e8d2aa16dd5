"""Optimistix's implicit adjoint takes the gradient at a solution to be zero. On a bound it is not.

The adjoint's rule differentiates `fn` at the solution, and no tangent enters the solver, so a
`custom_jvp` there could neither refuse nor correct it. The only sign of the rule is its frame on
the stack. Its name is private, so the sign is tested before it is trusted.
"""

import functools
import traceback
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jaxnc._optional import require

if TYPE_CHECKING:
    import optimistix
else:
    optimistix = require("optimistix", "optimistix")

_RULE = "_implicit_impl_jvp"
_REMEDY = (
    "Call jaxnc.minimize(fun, y0, args, bounds=(lower, upper)), whose derivatives respect the "
    "bounds."
)


def refuse_wrong_derivatives() -> None:
    """Raise if the solve that is being traced is, or could unseen be, differentiated."""
    if _in_rule():
        raise TypeError(
            "With bounds, the derivative from optimistix.minimise would be wrong, because its "
            f"adjoint takes the gradient to be zero. {_REMEDY}"
        )
    if not _rule_is_seen():
        raise RuntimeError(
            f"Bounds are refused with Optimistix {optimistix.__version__}. Its derivative would be "
            f"wrong on a bound, and jaxnc cannot tell when this version takes one. {_REMEDY}"
        )


def _in_rule() -> bool:
    return any(frame.f_code.co_name == _RULE for frame, _ in traceback.walk_stack(None))


@functools.cache
def _rule_is_seen() -> bool:
    """Trace the derivative of a trivial solve, and see whether its `init` notices."""

    class Noticed(Exception):
        pass

    class Witness(optimistix.GradientDescent):
        def init(self, *args: Any, **keywords: Any) -> Any:
            if _in_rule():
                raise Noticed
            return super().init(*args, **keywords)

    def solution(centre: Any) -> Any:
        solver = Witness(learning_rate=0.5, rtol=0.1, atol=0.1)  # type: ignore[call-arg]
        return optimistix.minimise(lambda y, c: (y - c) ** 2, solver, centre, centre).value

    try:
        jax.eval_shape(jax.grad(solution), jnp.zeros(()))
    except Exception as error:  # a test that cannot run has failed too
        return isinstance(error, Noticed)
    return False
