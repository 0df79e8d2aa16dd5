"""The choice of `preconditioner="auto"`."""

from typing import Any

from jaxnc._linalg.cholesky import TINY
from jaxnc._linalg.space import Space
from jaxnc._precondition import gauss_newton
from jaxnc._precondition.dense import Dense
from jaxnc._precondition.gauss_newton import GaussNewton
from jaxnc._precondition.given import Identity
from jaxnc._precondition.hessian import Hessian
from jaxnc._precondition.limited_memory import LimitedMemory
from jaxnc._precondition.protocol import Preconditioner
from jaxnc._tracing.jacobian import residuals_of
from jaxnc._tracing.objective import Objective

# Newton's method needs a fraction of the steps of a learned M, which pays for this n ...
_ALWAYS_HESSIAN = 8
# ... and for more, while a whole Hessian costs no more than the fixed work of a few dozen steps.
_CHEAP_HESSIAN_FLOPS = 3_000_000
# A Gauss-Newton step gains about as much as this many steps of a learned M, or more.
_GRADIENTS_PER_JACOBIAN = 64
_JACOBIAN_BYTES = 2**28
_DENSE_BYTES = 2**27
# Below this many operations per parameter in one value, a product costs less than applying M.
_CHEAP_FLOPS_PER_PARAMETER = 100
_LIMITED_MEMORY_FIXED_FLOPS = 200_000  # what its small operations take, whatever the size
_DENSE_ENTRIES_PER_FLOP = 2
# With no objective to look at, as in Optax's `init`, it is taken to be a modest learning loss.
_ASSUMED_FLOPS = 2_000_000


def automatic(
    space: Space, dtype: Any, objective: Objective, may_replace_cg: bool
) -> Preconditioner:
    """The choice from the size of x and the cost of one value."""
    n, flops = space.size, objective.fun.flops
    if space.is_flat and (may_replace_cg or n > TINY) and _gauss_newton_pays(objective):
        return GaussNewton()
    cheap_hessian = n <= _ALWAYS_HESSIAN or (n <= TINY and n * flops <= _CHEAP_HESSIAN_FLOPS)
    if may_replace_cg and space.is_flat and cheap_hessian:
        return Hessian()
    if flops < _CHEAP_FLOPS_PER_PARAMETER * n:
        return Identity()
    if _dense_pays(space, dtype, flops):
        return Dense()
    if flops < _CHEAP_FLOPS_PER_PARAMETER * n + _LIMITED_MEMORY_FIXED_FLOPS:
        return Identity()
    return LimitedMemory()


def by_size(space: Space, dtype: Any) -> Preconditioner:
    """The choice where the objective's cost cannot be seen."""
    return Dense() if _dense_pays(space, dtype, _ASSUMED_FLOPS) else LimitedMemory()


def _gauss_newton_pays(objective: Objective) -> bool:
    residuals = residuals_of(objective)
    if residuals is None or gauss_newton.bytes_held(residuals) > _JACOBIAN_BYTES:
        return False

    def pays(jacobian_flops: float) -> bool:
        cost = gauss_newton.step_cost(jacobian_flops, residuals, objective)
        return cost <= _GRADIENTS_PER_JACOBIAN or cost * objective.fun.flops <= _CHEAP_HESSIAN_FLOPS

    # The first test is quick. The others trace the derivatives.
    return pays(residuals.least_flops) and residuals.has_jacobian and pays(residuals.flops)


def _dense_pays(space: Space, dtype: Any, flops: float) -> bool:
    entries = space.size**2
    fits = space.is_flat and entries * dtype.itemsize <= _DENSE_BYTES
    return fits and entries <= _DENSE_ENTRIES_PER_FLOP * flops
