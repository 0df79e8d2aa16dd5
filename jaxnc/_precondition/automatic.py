"""The choice of `preconditioner="auto"`."""

from typing import Any

from jaxnc._linalg.space import LARGE, Space
from jaxnc._precondition import blocks, costs, gauss_newton
from jaxnc._precondition.costs import Device, Load
from jaxnc._precondition.dense import Dense
from jaxnc._precondition.gauss_newton import GaussNewton
from jaxnc._precondition.given import Identity
from jaxnc._precondition.hessian import CHEAP_FLOPS, Hessian
from jaxnc._precondition.kronecker import Kronecker
from jaxnc._precondition.limited_memory import LimitedMemory
from jaxnc._precondition.protocol import FEW, Preconditioner
from jaxnc._tracing.jacobian import residuals_of
from jaxnc._tracing.objective import Objective

# Newton's method needs a fraction of the steps of a learned M, which always pays for this n.
_ALWAYS_HESSIAN = 8
# A Gauss-Newton step gains about as much as this many steps of a learned M, or more.
_GRADIENTS_PER_JACOBIAN = 64
_JACOBIAN_BYTES = 2**28
_DENSE_BYTES = 2**27
# With a value under both of these, CG runs in the cache, and much faster than `costs` can tell.
_CACHED_FLOPS_PER_PARAMETER, _CACHED_FLOPS = 200, 200_000
_MAX_SIDES = (512, 1024, 256, 128, 64, 32, 16, 8, 0)  # the first of equals is chosen
# The factors may take as much room as this many vectors, or this many entries.
_FACTOR_VECTORS, _FEW_ENTRIES = 5, 2**20
# With no objective to look at, as in Optax's `init`, it is taken to be a modest learning loss.
_DENSE_SIZE_UNSEEN = 2000


def automatic(
    space: Space, dtype: Any, objective: Objective, may_replace_cg: bool, bounded: bool, arrays: Any
) -> Preconditioner:
    """The choice from the size of x and the cost of one value, where the run's `arrays` lie."""
    n, flops = space.size, objective.fun.flops
    if (may_replace_cg or n > FEW) and _gauss_newton_pays(objective):
        return GaussNewton()
    if bounded:  # While the face of the box changes, an accurate step on it is wasted.
        kinds: list[Preconditioner] = [LimitedMemory(), *[Dense()] * _dense_fits(space, dtype)]
        load, device = costs.gradient(objective.fun.jaxpr), costs.device(arrays)
        return min(kinds, key=lambda kind: costs.seconds(kind, space, dtype, load, device))
    factorises = may_replace_cg and space.is_flat
    if factorises and n <= _ALWAYS_HESSIAN:
        return Hessian()
    if flops < min(_CACHED_FLOPS_PER_PARAMETER * n, _CACHED_FLOPS):
        return Identity()
    if factorises and n <= FEW and n * flops <= CHEAP_FLOPS:
        return Hessian()
    return quickest(space, dtype, costs.gradient(objective.fun.jaxpr), costs.device(arrays))


def quickest(space: Space, dtype: Any, gradient: Load, device: Device) -> Preconditioner:
    """The learned M, or none, that is likely to make the same progress in the least time."""
    kinds: list[Preconditioner] = [Identity(), LimitedMemory()]
    if _dense_fits(space, dtype):
        kinds.append(Dense())
    if space.is_flat:  # the factors would gather a sharded leaf
        kinds += [Kronecker(max_side=side) for side in _MAX_SIDES if _factors_fit(space, side)]
    return min(kinds, key=lambda kind: costs.seconds(kind, space, dtype, gradient, device))


def by_size(space: Space, dtype: Any) -> Preconditioner:
    """The choice where the objective's cost cannot be seen."""
    small = space.size <= _DENSE_SIZE_UNSEEN and _dense_fits(space, dtype)
    return Dense() if small else LimitedMemory()


def _gauss_newton_pays(objective: Objective) -> bool:
    residuals = residuals_of(objective)
    if residuals is None or gauss_newton.bytes_held(residuals) > _JACOBIAN_BYTES:
        return False
    # Parameters often lie whole on each device of the rows' mesh. Many may be split, unseen.
    if residuals.x_is_sharded or not (objective.space.is_flat or residuals.n < LARGE):
        return False

    def pays(jacobian_flops: float) -> bool:
        cost = gauss_newton.step_cost(jacobian_flops, residuals, objective)
        return cost <= _GRADIENTS_PER_JACOBIAN or cost * objective.fun.flops <= CHEAP_FLOPS

    # The first test is quick. The others trace the derivatives.
    return pays(residuals.least_flops) and residuals.has_jacobian and pays(residuals.flops)


def _dense_fits(space: Space, dtype: Any) -> bool:
    return space.is_flat and space.size**2 * dtype.itemsize <= _DENSE_BYTES


def _factors_fit(space: Space, max_side: int) -> bool:
    entries = sum(batch.factor_entries for batch in blocks.batches(space.shapes, max_side))
    return entries <= max(_FACTOR_VECTORS * space.size, _FEW_ENTRIES)
