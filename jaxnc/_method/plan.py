"""A `Method`'s strings and flags become the parts of the iteration here."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import backend, vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method import forcing
from jaxnc._method.bounds import Box
from jaxnc._method.linesearch import ApproximateWolfe, Armijo
from jaxnc._method.method import USUAL_PROBE_ITERATIONS, Method
from jaxnc._method.records import Limits, Point
from jaxnc._method.state import LoopState
from jaxnc._precondition.hessian import CHEAP_FLOPS, Hessian
from jaxnc._precondition.protocol import Factorisation, Preconditioner, Subproblem
from jaxnc._tracing.batches import Batches
from jaxnc._tracing.objective import Inputs, Objective

_LONGEST_EXACT_PROBE = 2000  # beyond half as many parameters, factorising costs more than products


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that decides the compiled program, beside the types of its arguments."""

    method: Method
    objective: Objective
    preconditioner: Preconditioner
    batches: Batches | None = None  # the data set of a sampled run


class Given(NamedTuple):
    """The arrays that a plan runs on."""

    inputs: Inputs
    limits: Limits
    bounds: tuple[Vector, Vector] | None
    batch_inputs: Inputs | None = None


@dataclasses.dataclass(frozen=True)
class Parts:
    """These exist only while the loop is traced, so they cost nothing in the program."""

    plan: Plan
    given: Given
    box: Box | None
    first_alpha: Callable[..., Array]
    line_search: Armijo

    @property
    def eps(self) -> float:
        return self.plan.objective.eps

    @property
    def limits(self) -> Limits:
        return self.given.limits

    @property
    def by_metric(self) -> bool:
        """Whether a descent's own steps are along −Mg. Otherwise they are Newton's."""
        patience = self.plan.preconditioner._patience(self.plan.objective.space.size)
        return patience is not None and self.plan.method.safeguards == "tuned"

    @property
    def retries(self) -> bool:
        """Whether a descent that is stuck gets other directions. The paper's method gives up."""
        return self.plan.method.search == "tuned" or self.limits.by_decrement or self.by_metric

    @property
    def scales(self) -> bool:
        """Whether `verify` measures the units of x. `gtol` is in the user's own.

        A difference of gradients sees through `stop_gradient`, and this finds such entries too.
        """
        by_differences = self.plan.objective.hvp_name == "finite-difference"
        return self.limits.by_decrement or by_differences or self.factorisation is not None

    @property
    def step_factorisation(self) -> Factorisation | None:
        """What stands in for CG in Newton's step, if anything does."""
        return self.plan.preconditioner._factorisation(self.plan.objective.space.size)

    @property
    def factorisation(self) -> Factorisation | None:
        """What stands in for CG in `verify`."""
        method, objective = self.plan.method, self.plan.objective
        n, least_cap = objective.space.size, (method.probe_iterations or USUAL_PROBE_ITERATIONS)[0]
        # n products are then at most half of what a probe may take. Factors give no Ritz vector.
        exact = 2 * n <= min(least_cap, _LONGEST_EXACT_PROBE) and method.d_rule != "ritz"
        # With `gtol`, Newton's step need not be accurate, and a short probe may cost far less.
        exact &= self.limits.by_decrement or n * objective.fun.flops <= CHEAP_FLOPS
        return self.step_factorisation or (Hessian() if exact and objective.space.is_flat else None)

    def evaluated(self, x: Vector) -> Point:
        return Point(x, *self.line_search.value_and_grad(x))

    def norm(self, v: Vector) -> Array:
        tuned = self.plan.method.safeguards == "tuned"
        return vectors.wide_norm(v, vectors.dot if tuned else vectors.plain_dot)

    def feasible_grad(self, point: Point) -> Vector:
        """g without the entries that push against a bound."""
        return self.box.feasible_part(point.x, point.grad) if self.box else point.grad

    def grad_norm(self, point: Point) -> Array:
        return self.norm(self.feasible_grad(point))

    def cost_left(self, state: LoopState, live: Array) -> Array:
        """Under `vmap`, a member that is not `live` may spend nothing, so its loops end at once."""
        return jnp.where(live, self.limits.max_half_cost - state.spent.half_cost, 0)

    def max_distance(self, state: LoopState) -> Array:
        return jnp.minimum(self.limits.max_step_norm, state.progress.horizon)

    def subproblem(self, state: LoopState, free: Vector | None, cost_left: Array) -> Subproblem:
        """The problem in the `free` entries, at the state's point."""
        point = state.point
        grad = point.grad if free is None else vectors.where(free, self.feasible_grad(point))
        return Subproblem(
            objective=self.plan.objective,
            inputs=self.given.inputs,
            x=point.x,
            fun=point.fun,
            grad=grad,
            grad_norm=state.grad_norm if free is None else self.norm(grad),
            free=free,
            box=self.given.bounds,
            radius=state.control.radius,
            max_distance=self.max_distance(state),
            alone=jnp.bool_(False),
            cost_left=cost_left,
            key=state.key,
            stream=state.counts.nhev,
        )


def may_replace_cg(method: Method) -> bool:
    """Whether the method leaves CG's parts as they are, so that "auto" may do without them."""
    names = ("forcing", "s_rule", "d_rule", "safeguards")
    return all(getattr(method, name) == getattr(Method, name) for name in names)


def resolve(plan: Plan, given: Given) -> Parts:
    method, objective = plan.method, plan.objective
    box, tuned = given.bounds and Box(*given.bounds), method.search == "tuned"
    search = (ApproximateWolfe if tuned else Armijo)(
        value=functools.partial(objective.value, given.inputs),
        value_and_grad=backend.shared(functools.partial(objective.value_and_grad, given.inputs)),
        box=box,
        beta=method.beta,
        mu=method.mu,
        curve=method.curve,
        eps=objective.eps,
    )
    sized = plan.preconditioner._sizes_its_steps
    first_alpha = functools.partial(forcing.first_alpha, search.alpha_at, sized)
    return Parts(plan, given, box, first_alpha if tuned else lambda alpha, *_: alpha, search)
