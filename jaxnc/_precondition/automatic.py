"""The choice of `preconditioner="auto"`."""

from typing import Any

from jaxnc._linalg.space import LARGE, Space
from jaxnc._precondition import blocks, gauss_newton
from jaxnc._precondition.dense import Dense
from jaxnc._precondition.gauss_newton import GaussNewton
from jaxnc._precondition.given import Identity
from jaxnc._precondition.hessian import CHEAP_FLOPS, Hessian
from jaxnc._precondition.kronecker import Kronecker
from jaxnc._precondition.limited_memory import LimitedMemory
from jaxnc._precondition.protocol import FEW, Preconditioner
from jaxnc._tracing import walk
from jaxnc._tracing.jacobian import residuals_of
from jaxnc._tracing.objective import Objective

# Newton's method needs a fraction of the steps of a learned M, which always pays for this n.
_ALWAYS_HESSIAN = 8
# A Gauss-Newton step gains about as much as this many steps of a learned M, or more.
_GRADIENTS_PER_JACOBIAN = 64
_JACOBIAN_BYTES = 2**28
_DENSE_BYTES = 2**27
# CG alone wins if a value takes this few operations for each parameter, or runs in the cache.
_CHEAP_PER_PARAMETER, _CACHED_PER_PARAMETER, _CACHED_FLOPS = 12, 200, 200_000
# A dense M learns in about n steps, and each step reads all of it.
_QUICK_TO_LEARN, _ENTRIES_PER_FLOP, _CACHED_ENTRIES = 1500, 10, 100_000
# A full Kronecker factor costs a few operations for each parameter, times its side.
_KRONECKER_PER_PARAMETER, _FLOPS_PER_SIDE, _MAX_SIDES = 200, 3, (512, 256, 128, 64, 32, 16, 8, 0)
# The factors may take as much room as this many vectors, or this many entries.
_FACTOR_VECTORS, _FEW_ENTRIES = 5, 2**20
_LARGE_ENOUGH, _SPARSE_PER_PARAMETER, _WIDEST_ELEMENT = 500, 400, 12
# With no objective to look at, as in Optax's `init`, it is taken to be a modest learning loss.
_DENSE_SIZE_UNSEEN = 2000


def automatic(
    space: Space, dtype: Any, objective: Objective, may_replace_cg: bool, bounded: bool
) -> Preconditioner:
    """The choice from the size of x and the cost of one value. The manual has it as a table."""
    n, flops = space.size, objective.fun.flops
    if (may_replace_cg or n > FEW) and _gauss_newton_pays(objective):
        return GaussNewton()
    if not bounded:  # while the face of a box changes, an accurate step on it is wasted
        factorises = may_replace_cg and space.is_flat
        if factorises and n <= _ALWAYS_HESSIAN:
            return Hessian()
        if flops < max(_CHEAP_PER_PARAMETER * n, min(_CACHED_PER_PARAMETER * n, _CACHED_FLOPS)):
            return Identity()
        if factorises and n <= FEW and n * flops <= CHEAP_FLOPS:
            return Hessian()
    # The factors would gather a sharded leaf.
    factored = space.is_flat and not bounded and flops >= _KRONECKER_PER_PARAMETER * n
    if n <= _QUICK_TO_LEARN:
        dense = n**2 <= _ENTRIES_PER_FLOP * flops + _CACHED_ENTRIES
    else:
        dense = n**2 <= flops and not (factored and blocks.blocks(space.shapes))
    if dense and _dense_fits(space, dtype):
        return Dense()
    if not factored:
        return LimitedMemory()
    sides = (side for side in _MAX_SIDES if _FLOPS_PER_SIDE * side * n <= flops)
    return Kronecker(max_side=next((side for side in sides if _factors_fit(space, side)), 0))


def by_size(space: Space, dtype: Any) -> Preconditioner:
    """The choice where the objective's cost cannot be seen."""
    small = space.size <= _DENSE_SIZE_UNSEEN and _dense_fits(space, dtype)
    return Dense() if small else LimitedMemory()


def may_be_sparse(objective: Objective) -> bool:
    """Whether the loss is large and as cheap as a mesh's energy, and multiplies no wide matrix."""
    n = objective.space.size
    if n < _LARGE_ENOUGH or objective.fun.flops > _SPARSE_PER_PARAMETER * n:
        return False
    products = (e for e in walk.equations(objective.fun.jaxpr) if e.primitive.name == "dot_general")
    return not any(
        eqn.outvars[0].aval.size > 1 and eqn.invars[0].aval.shape[axis] > _WIDEST_ELEMENT
        for eqn in products
        for axis in eqn.params["dimension_numbers"][0][0]
    )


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
