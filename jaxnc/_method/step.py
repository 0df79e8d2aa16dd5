"""One iteration of Gould, Lucidi, Roma and Toint (2000), with the paper's symbols and numbers.

At the iterate x, g is the gradient and H the Hessian. s is a Newton-type direction, d a unit
direction of negative curvature, α the step length, and σ the α of the latest step along a d.
`descend.py` repeats this function for every entry point, preset and adapter.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import vectors
from jaxnc._method import choice, directions, forcing, stopping
from jaxnc._method.linesearch import Allowance
from jaxnc._method.plan import Parts
from jaxnc._method.records import Direction, Directions, Report
from jaxnc._method.state import LoopState
from jaxnc._precondition.pairs import Pair, Update
from jaxnc._precondition.protocol import PRODUCT_HALF_COST, Subproblem


@jax.named_scope("step")
def step(
    parts: Parts, state: LoopState, offer: Directions, offered: Array, cost_left: Array
) -> tuple[LoopState, Report]:
    """The state after one step, and a report of it.

    If directions are `offered`, the step takes them in place of its own. Work is counted in halves
    of a gradient, as `half_cost`.
    """
    method, control, grad_norm = parts.plan.method, state.control, state.grad_norm

    # Step 2. Compute s and d, from one run of CG on Hs = −g or from factors of H. A good enough
    # preconditioner M gives s = −Mg. With bounds, g leaves out what cannot move downhill.
    g = parts.feasible_grad(state.point)
    problem, landing = directions.subproblem(parts, state, ~offered, cost_left)
    metric = parts.plan.preconditioner._at(state.learned, problem)
    found = directions.find(parts, state, problem, landing, metric, ~offered, offer)
    products = jnp.where(offered, 0, found.products)
    half_cost = metric.half_cost + PRODUCT_HALF_COST * products
    # Condition 1: unless s is gradient `related`, it is replaced by −g.
    s, related = choice.newton_line(method, found, g, grad_norm, parts.eps)
    d, d_norm = choice.curvature_line(found.d, found.d_curvature, g)  # |d| = 1 and g'd ≤ 0
    # After a descent that has failed, only the probe's d gets another try.
    allows_d = method.negative_curvature & (state.progress.failures == 0)
    has_d = (found.d_curvature < 0) & (allows_d | found.from_probe)
    # Factors of H give d a natural length, that of the part of s along it. CG gives none: 0.
    d_in_s = found.d_multiple * d_norm

    # Test (2.1). Take s if there is no d, or if
    #     g's / |s| ≤ τ (g'd + ½ d'Hd),
    # and otherwise take d. The formula is `rules.compare_models`, the default `method.choice`.
    answer = choice.prefers_d(method, s, d, d_in_s, grad_norm)
    takes_d = has_d & (answer.take_d | found.from_probe)
    # This changes nothing, but in the paper's rival methods, where a curve or a mixture replaces d.
    if_s, if_d = choice.variants(method, answer, s, d, g, has_s=~found.from_probe)
    p = lax.cond(takes_d, lambda: if_d, lambda: if_s)

    # Step 3. Along s, backtrack from α = 1 until
    #     f(x + αs) ≤ f(x) + μ (α g's + ½ α² min(0, s'Hs)).                     (2.2)
    # Step 4. Along d, go forward or back from α = σ, by (2.3) and (2.5), to the last α with
    #     f(x + αd) ≤ f(x) + μ (α g'd + ½ α² d'Hd).                             (2.4)
    along_d = p.kind == Direction.NEGATIVE_CURVATURE
    alpha = jnp.where(along_d, control.sigma, 1)
    # The paper's search starts from this α, and the default from one that is likely to pass.
    alpha = parts.first_alpha(alpha, control, p, found, related, d_in_s)
    noise = stopping.noise(state.progress, state.point.fun, parts.eps)
    allowance = Allowance(cost_left - half_cost, problem.max_distance, noise)
    after_cg = found.iterations > 0  # then one more trial is cheap beside the step
    search = parts.line_search(state.point, p, alpha, allowance, after_cg)

    # Step 5. Move to x + αp, if the search has accepted an α. A step along d leaves its α as σ.
    new_norm = parts.grad_norm(search.point)
    moves = search.accepted & jnp.isfinite(new_norm)
    if parts.limits.by_decrement:
        moves &= ~stopping.wanders(state.point, search, found.x_square, noise, parts.eps)
    report = Report(
        found=found,
        offered=offered,
        line=p,
        search=search,
        decrement=jnp.where(related, -s.slope / 2, jnp.inf),
        old_fun=state.point.fun,
        old_grad_norm=grad_norm,
        grad_norm=new_norm,
        half_cost=metric.half_cost + PRODUCT_HALF_COST * found.products + search.half_cost,
        moves=moves,
    )
    counts = state.counts.plus(
        nfev=search.values,
        njev=search.gradients,
        ncg=jnp.where(offered, 0, found.iterations),
        nhev=products,
        half_cost=half_cost + search.half_cost,
    )
    stays = state._replace(counts=counts, learned=metric.state)
    curvature = jnp.where(has_d, d.curvature, s.curvature / s.norm / s.norm)
    curvature = jnp.where(after_cg & ~jnp.isnan(curvature), curvature, -jnp.inf)
    moved = stays._replace(
        point=search.point,
        grad_norm=new_norm,
        counts=counts.plus(found=has_d, used=has_d & ~report.along_s),
        control=control._replace(sigma=jnp.where(along_d, search.alpha, control.sigma)),
    ).stepped(p.kind, search.alpha, curvature, found.iterations)
    new = vectors.select(report.moves, moved, stays)
    return _learned(parts, state, new, problem, report), report


def _learned(
    parts: Parts, old: LoopState, new: LoopState, problem: Subproblem, report: Report
) -> LoopState:
    """The state with what the step w and its change y in the gradient show of the curvature."""
    kind, alpha, related = (
        parts.plan.preconditioner,
        report.search.alpha,
        report.decrement < jnp.inf,
    )
    w, y = vectors.sub(new.point.x, old.point.x), vectors.sub(new.point.grad, old.point.grad)
    w, y, grad = map(problem.masked, (w, y, new.point.grad))
    control = forcing.updated(
        forcing.with_bb_step(new.control, w, y) if parts.box else new.control,
        report,
        stopping.worth_more_cg(
            new.progress, new.point.fun, report.found.iterations, parts.limits, parts.eps
        ),
        uses_cg=not (parts.step_factorisation or (parts.by_metric and parts.factorisation)),
        by_metric=parts.by_metric,
        sized=kind._sizes_its_steps,
        bounded=bool(parts.box),
    )
    # For w = −αMg, M predicts that w'y is −αg'w.
    slope = vectors.dot(old.point.grad, w) if parts.box else -2 * alpha * report.decrement
    update = Update(
        pair=Pair(w, y, jnp.where(problem.alone & related, -alpha * slope, jnp.nan)),
        moves=report.moves,
        grad=grad,
        spoilt=problem.alone & ~related,
        alone=problem.alone & related,
        alpha=alpha,
        reduction=report.search.reduction,
        eps=parts.eps,
    )
    return new._replace(control=control, learned=kind._learn(new.learned, update))
