"""A `Method`'s strings and flags become the parts of the iteration here."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import backend, passes, vectors
from jaxnc._linalg.lanczos import Operator
from jaxnc._linalg.vectors import Vector
from jaxnc._method import forcing
from jaxnc._method.bounds import Box
from jaxnc._method.directions import Finder
from jaxnc._method.forcing import StepControl
from jaxnc._method.linesearch import ApproximateWolfe, Armijo
from jaxnc._method.method import DefaultCaps, Method
from jaxnc._method.records import Limits, Mode, Point, Report, Truncation
from jaxnc._method.state import LoopState
from jaxnc._method.stopping import StoppingTest
from jaxnc._precondition.hessian import CHEAP_FLOPS, Hessian
from jaxnc._precondition.protocol import Preconditioner, Subproblem
from jaxnc._tracing.batches import Batches
from jaxnc._tracing.objective import Inputs, Objective

_LONGEST_EXACT_PROBE = 2000  # beyond half as many parameters, factorising costs more than products
# A probe may take as many products as there are values of the loss in this many operations.
_PROBE_FLOPS, _HURRIED_PROBE_FLOPS = 3e10, 3e6
# Without rounding, CG would end after n iterations. Its Lanczos matrix is stored.
_PROBE_PER_PARAMETER, _LONGEST_PROBE = 4, 50_000


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that decides the compiled program, beside the types of its arguments."""

    method: Method
    objective: Objective
    preconditioner: Preconditioner
    probe_cap: int  # the least cap on the probe's iterations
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
    stopping: StoppingTest
    find: Finder
    first_alpha: Callable[..., Array]
    line_search: Armijo
    update_control: Callable[[StepControl, Report], StepControl]

    @property
    def eps(self) -> float:
        return self.plan.objective.eps

    def evaluated(self, x: Vector) -> Point:
        return Point(x, *self.line_search.value_and_grad(x))

    def norm(self, v: Vector) -> Array:
        tuned = self.plan.method.safeguards == "tuned"
        return vectors.wide_norm(v, vectors.dot if tuned else vectors.plain_dot)

    def grad_norm(self, point: Point) -> Array:
        return self.norm(self.box.feasible_part(point.x, point.grad) if self.box else point.grad)

    def subproblem(self, state: LoopState, mode: Mode) -> tuple[Subproblem, Vector, Truncation]:
        """The problem as this pass sees it, the gradient's feasible part, and where CG stops."""
        (x, fun, _, grad), control, grad_norm = state.point, state.control, state.grad_norm
        truncation = forcing.truncation(
            self.plan.method,
            control,
            mode.accurate,
            grad_norm,
            state.spent.nit,
            self.given.limits.gtol,
            self.eps,
        )
        problem = Subproblem(
            objective=self.plan.objective,
            inputs=self.given.inputs,
            x=x,
            fun=fun,
            grad=grad,
            grad_norm=grad_norm,
            free=None,
            landing=None,
            box=self.given.bounds,
            radius=control.radius,
            max_distance=mode.max_distance,
            alone=~(mode.checking | mode.accurate) & (truncation.limit == 0),
            cost_left=jnp.where(mode.checking, 0, mode.cost_left),
            key=state.key,
            stream=state.counts.nhev,
        )
        if self.box is None:
            return problem, grad, truncation
        # Until a step has measured a curvature, only an entry that all but touches a bound binds.
        untried = self.eps**0.5 * vectors.ratio(control.radius, grad_norm)
        length = jnp.where(control.bb_step > 0, control.bb_step, untried)
        # One length does not suit all units, so an accurate step binds only what is on a bound.
        free, landing = self.box.binding(x, grad, jnp.where(mode.accurate, 0, length))
        interior = self.box.interior(x)
        free = vectors.select(mode.checking | mode.holds_bounds, interior, free)
        if mode.released is not None:
            free = [a | (b & mode.checking) for a, b in zip(free, mode.released, strict=True)]
        on_face = vectors.where(free, grad)
        problem = problem._replace(
            grad=on_face, grad_norm=self.norm(on_face), free=free, landing=landing
        )
        return problem, self.box.feasible_part(x, grad), truncation


def may_replace_cg(method: Method) -> bool:
    """Whether the method leaves CG's parts as they are, so that "auto" may do without them."""
    names = ("forcing", "s_rule", "d_rule", "safeguards")
    return all(getattr(method, name) == getattr(Method, name) for name in names)


def probe_cap(method: Method, objective: Objective, hurried: bool) -> int:
    """The iterations that a fixed amount of work buys, unless the user has set the caps.

    A run is `hurried` if it has a `gtol` or an `ftol`.
    """
    if not isinstance(method.probe_iterations, DefaultCaps):
        return 0
    n, work = objective.space.size, _HURRIED_PROBE_FLOPS if hurried else _PROBE_FLOPS
    return int(min(work / max(objective.fun.flops, n), _PROBE_PER_PARAMETER * n, _LONGEST_PROBE))


def resolve(plan: Plan, given: Given) -> Parts:
    method, objective, kind = plan.method, plan.objective, plan.preconditioner
    box = given.bounds and Box(*given.bounds)
    tuned, by_decrement, sized = (
        method.search == "tuned",
        given.limits.by_decrement,
        kind._sizes_its_steps,
    )
    find = _finder(plan, by_decrement)
    # Without a scaling, nothing has told the probe which entries the user has frozen.
    screens = tuned and method.check_curvature and not (find.factorisation or find.scales)
    search = (ApproximateWolfe if tuned else Armijo)(
        value=functools.partial(objective.value, given.inputs),
        value_and_grad=backend.shared(functools.partial(objective.value_and_grad, given.inputs)),
        box=box,
        beta=method.beta,
        mu=method.mu,
        curve=method.curve,
        eps=objective.eps,
        screens=screens,
    )
    alternates = None if kind._patience(objective.space.size) is None else not sized
    return Parts(
        plan=plan,
        given=given,
        box=box,
        stopping=StoppingTest(
            given.limits,
            objective.eps,
            method.check_curvature,
            method.probe_iterations,
            verifies=tuned or by_decrement,
            sized=sized,
        ),
        find=find,
        first_alpha=functools.partial(forcing.first_alpha, search.alpha_at, sized)
        if tuned
        else lambda alpha, *_: alpha,
        line_search=search,
        update_control=functools.partial(forcing.updated, alternates=alternates, bounded=bool(box)),
    )


def _learns(plan: Plan) -> bool:
    kind = plan.preconditioner
    return kind._patience(plan.objective.space.size) is not None and not kind._sizes_its_steps


def _finder(plan: Plan, by_decrement: bool) -> Finder:
    method, objective, space = plan.method, plan.objective, plan.objective.space
    checks, ritz, tuned = (
        method.check_curvature,
        method.d_rule == "ritz",
        method.safeguards == "tuned",
    )
    least_cap, greatest_cap = method.probe_iterations
    # n products are then no more than half of what a probe may take. Factors give no Ritz vector.
    exact = space.is_flat and 2 * space.size <= min(least_cap, _LONGEST_EXACT_PROBE) and not ritz
    # Only the default rule also needs Newton's step, so for `gtol` a short probe may cost far less.
    exact &= by_decrement or (checks and space.size * objective.fun.flops <= CHEAP_FLOPS)
    capacity = max(
        max(greatest_cap, plan.probe_cap) if checks and not exact else 1,
        forcing.CG_CAP if ritz else 1,
    )
    krylov = functools.partial(
        passes.with_ritz_vector if ritz else passes.up_to_pivot, capacity=capacity
    )
    own = plan.preconditioner._factorisation(space.size)
    return Finder(
        krylov=None if own else krylov,
        # The paper's counts move with the last bit.
        operator=functools.partial(
            Operator,
            eps=objective.eps,
            negative_pivots=method.s_rule == "all-pivots",
            careful=not tuned,
        ),
        factorisation=own or (Hessian() if exact else None),
        # Curvature under the rounding error counts as that much, so s follows a flat valley.
        step_shift=passes.RITZ_ROUNDING * objective.eps if tuned else 0.0,
        checks=checks,
        probe_cap=plan.probe_cap,
        # A difference of gradients sees through `stop_gradient`, so such entries are sought.
        scales=by_decrement or (checks and objective.hvp_name == "finite-difference"),
        learns=_learns(plan),
        trace=plan.preconditioner._trace,
    )
