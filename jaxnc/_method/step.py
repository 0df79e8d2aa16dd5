"""One iteration of Gould, Lucidi, Roma and Toint (2000), with the paper's symbols and numbers.

At the iterate x, g is the gradient and H the Hessian. s is a Newton-type direction, d a unit
direction of negative curvature, α the step length, and σ the α of the latest step along a d.
`loop.py` repeats this function for every entry point, preset and adapter.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxnc._method import choice, update
from jaxnc._method.plan import Parts
from jaxnc._method.records import Direction, Mode, Report
from jaxnc._method.state import LoopState
from jaxnc._precondition.protocol import PRODUCT_HALF_COST


@jax.named_scope("step")
def step(parts: Parts, state: LoopState, mode: Mode) -> tuple[LoopState, Report]:
    """The state after one pass of the loop, and a report of that pass.

    `parts` are the method's fixed choices, which `plan.resolve` makes. `mode` is what Step 1 asked
    of this pass: an ordinary step; an accurate one, whose s is Newton's step itself; or a check for
    a saddle, which has a d but no s. Work is counted in halves of a gradient, as `half_cost`.
    """
    method, sigma, grad_norm = parts.plan.method, state.control.sigma, state.grad_norm

    # Step 2. Compute s and d, from one run of CG on Hs = −g or from factors of H. `truncation` says
    # where CG stops. With bounds, g and its norm leave out the entries that cannot move downhill.
    problem, g, truncation = parts.subproblem(state, mode)
    metric = parts.plan.preconditioner._at(state.learned, problem)  # the preconditioner M
    found = parts.find(problem, metric, mode, truncation)
    half_cost = metric.half_cost + PRODUCT_HALF_COST * found.products
    # Condition 1: unless s is gradient `related`, it is replaced by −g.
    s, related = choice.newton_line(method, found, g, grad_norm, parts.eps)
    d, d_norm = choice.curvature_line(found.d, found.d_curvature, g)  # |d| = 1 and g'd ≤ 0
    has_d = (found.d_curvature < 0) & (method.negative_curvature | mode.checking)
    # Factors of H give d a natural length, that of the part of s along it. CG gives none: 0.
    d_in_s = found.d_multiple * d_norm

    # Test (2.1). Take s if there is no d, or if
    #     g's / |s| ≤ τ (g'd + ½ d'Hd),
    # and otherwise take d. The formula is `rules.compare_models`, the default `method.choice`.
    # A check takes any d that it has, and a pass that follows a failed step along d allows none.
    answer = choice.prefers_d(method, s, d, d_in_s, grad_norm)
    takes_d = has_d & mode.allows_d & (answer.take_d | mode.checking)
    # This changes nothing, but in the paper's rival methods, where a curve or a mixture replaces d.
    if_s, if_d = choice.variants(method, answer, s, d, g, has_s=~mode.checking)
    p = lax.cond(takes_d, lambda: if_d, lambda: if_s)

    # Step 3. Along s, backtrack from α = 1 until
    #     f(x + αs) ≤ f(x) + μ (α g's + ½ α² min(0, s'Hs)).                     (2.2)
    # Step 4. Along d, go forward or back from α = σ, by (2.3) and (2.5), to the last α with
    #     f(x + αd) ≤ f(x) + μ (α g'd + ½ α² d'Hd).                             (2.4)
    # Both are `parts.line_search`. A new search derives from `linesearch.Armijo`, overrides its
    # rules, and is chosen in `plan.resolve`.
    alpha = jnp.where(p.kind == Direction.NEGATIVE_CURVATURE, sigma, 1)
    # The paper's search starts from this α, and the default from one that is likely to pass.
    alpha = parts.first_alpha(alpha, state.control, p, found, related, d_in_s)
    alpha = jnp.where(mode.checking & ~takes_d, 0, alpha)  # a check with no d searches nothing
    mode_now = mode._replace(cost_left=mode.cost_left - half_cost)
    after_cg = found.iterations > 0  # then one more trial is cheap beside the step
    search = parts.line_search(state.point, p, alpha, mode_now, after_cg)
    report = update.report(parts, state, mode, found, s, d, p, related, has_d, search, half_cost)

    # Step 5. Move to x + αp, if the search has accepted an α. A step along d leaves its α as σ.
    # A move is `counted` as an iteration, unless it is only part of the check.
    sigma = jnp.where(report.counted & report.along_d, search.alpha, sigma)
    control = parts.update_control(state.control._replace(sigma=sigma), report)
    state = state._replace(control=control, learned=metric.state)
    state = update.moved(parts, state, problem, report)

    # Step 1 of the next iteration. Stop if g = 0, which here means that the stopping test passes.
    return state._replace(progress=parts.stopping.judge(state.progress, report)), report
