"""A `Method`'s strings and flags become the parts of the iteration here, and nowhere else."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import passes, vectors
from jaxnc._linalg.lanczos import Operator
from jaxnc._linalg.vectors import Vector
from jaxnc._method import effort, paths
from jaxnc._method.box import Box
from jaxnc._method.by_cg import ByCG
from jaxnc._method.by_factors import ByFactors
from jaxnc._method.finder import Finder
from jaxnc._method.method import Method
from jaxnc._method.records import Limits
from jaxnc._method.search import BySlopes, ByValues
from jaxnc._method.termination import GradientRule, NewtonRule
from jaxnc._precondition import hessian
from jaxnc._precondition.protocol import Preconditioner
from jaxnc._tracing.objective import Inputs, Objective

_LONGEST_EXACT_PROBE = 2000  # beyond half as many parameters, factorising costs more than products


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that decides the compiled program, beside the types of its arguments."""

    method: Method
    objective: Objective
    preconditioner: Preconditioner
    records: bool  # keep `Iterate.record` up to date


class Given(NamedTuple):
    """The arrays that a plan runs on."""

    inputs: Inputs
    limits: Limits
    bounds: tuple[Vector, Vector] | None


@dataclasses.dataclass(frozen=True)
class Parts:
    """These exist only while the loop is traced, so they cost nothing in the program."""

    plan: Plan
    given: Given
    box: Box | None
    termination: GradientRule
    forcing: effort.Forcing
    find: Finder
    choose: paths.Chooser
    search: ByValues
    norm: Callable[[Vector], Array]
    shares_with_model: bool  # some steps follow s = −Mg, with no CG

    @property
    def is_feasible(self) -> Array:
        return ~self.box.is_empty() if self.box else jnp.bool_(True)


def may_replace_cg(method: Method) -> bool:
    """Whether the method leaves CG's parts as they are, so that "auto" may do without them."""
    names = ("forcing", "s_rule", "d_rule", "safeguards")
    return all(getattr(method, name) == getattr(Method, name) for name in names)


def resolve(plan: Plan, given: Given) -> Parts:
    method, objective, limits = plan.method, plan.objective, given.limits
    eps, n, probes = objective.eps, objective.space.size, method.check_curvature
    box = given.bounds and Box(*given.bounds)
    tuned_guards, tuned_search = method.safeguards == "tuned", method.search == "tuned"
    default_rule, all_pivots = limits.gtol is None, method.s_rule == "all-pivots"
    forcing = effort.Budget(method.forcing, eps) if tuned_guards else effort.Forcing(method.forcing)
    find = _finder(plan, default_rule, tuned_guards, all_pivots)
    return Parts(
        plan=plan,
        given=given,
        box=box,
        termination=(NewtonRule if default_rule else GradientRule)(
            limits,
            eps,
            probes,
            method.probe_iterations,
            verifies=tuned_search or default_rule,
            explores=probes and (default_rule or box is not None),
            sized=plan.preconditioner._sizes_its_steps,
        ),
        forcing=forcing,
        find=find,
        choose=paths.Chooser(
            is_related=paths.by_angle if tuned_guards else paths.condition_1,
            sums_negative_pivots=all_pivots,
            unit_fallback=tuned_search,
            negative_curvature=method.negative_curvature,
            choice=method.choice,
            tau=method.tau,
            curved=method.curve is not None,
            eps=eps,
        ),
        search=(BySlopes if tuned_search else ByValues)(
            value=functools.partial(objective.value, given.inputs),
            value_and_grad=functools.partial(objective.value_and_grad, given.inputs),
            box=box,
            beta=method.beta,
            mu=method.mu,
            curve=method.curve,
            has_ladder=probes,
            eps=eps,
        ),
        norm=functools.partial(
            vectors.wide_norm, dot=vectors.dot if tuned_guards else vectors.plain_dot
        ),
        shares_with_model=plan.preconditioner._patience(n) is not None,
    )


def _finder(plan: Plan, default_rule: bool, tuned: bool, all_pivots: bool) -> Finder:
    method, objective, space = plan.method, plan.objective, plan.objective.space
    probes, ritz = method.check_curvature, method.d_rule == "ritz"
    least_cap, greatest_cap = method.probe_iterations
    if not plan.preconditioner._needs_cg(space.size):
        return Finder(None, ByFactors(probes, default_rule, keeps_root=probes))

    # n products are then no more than half of what a probe may take. Factors give no Ritz vector.
    exact = space.is_flat and 2 * space.size <= min(least_cap, _LONGEST_EXACT_PROBE)
    # Only the default rule also needs Newton's step, so for `gtol` a short probe may cost far less.
    cheap = space.size * objective.fun.flops <= hessian.CHEAP_FLOPS
    exact &= (default_rule or (probes and cheap)) and not ritz
    capacity = max(greatest_cap if probes and not exact else 1, effort.CG_CAP if ritz else 1)
    by_cg = ByCG(
        krylov=functools.partial(
            passes.with_ritz_vector if ritz else passes.up_to_pivot, capacity=capacity
        ),
        # The paper's counts move with the last bit.
        operator=functools.partial(
            Operator, eps=objective.eps, negative_pivots=all_pivots, careful=not tuned
        ),
        # Curvature under the rounding error counts as that much, so s follows a flat valley.
        step_shift=passes.RITZ_ROUNDING * objective.eps if tuned else 0.0,
        checks=not exact,
        probes=probes,
        trace=plan.preconditioner._trace,
        # A difference of gradients sees through `stop_gradient`, so such entries are sought.
        rescales=default_rule or (probes and objective.hvp_name == "finite-difference"),
        tests_model=default_rule,
    )
    return Finder(by_cg, ByFactors(probes, default_rule, keeps_root=False) if exact else None)
