"""The one loop. Every entry point, preset and adapter runs `advance`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import backend, vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method import memory, proposals, search, subproblem, termination
from jaxnc._method.carry import Iterate, Limits, Pause, Plan
from jaxnc._method.proposals import Proposal
from jaxnc._method.records import PRODUCT_HALF_COST, Counts, Direction, Ending, Record
from jaxnc._method.search import Found, Point
from jaxnc._method.termination import Phase, Turn, first_of
from jaxnc._precondition import learned
from jaxnc._precondition.pairs import Lesson, Pair
from jaxnc._tracing.mesh import under_mesh_of
from jaxnc._tracing.objective import Inputs


def advance(plan: Plan, iterate: Iterate, inputs: Inputs, limits: Limits, pause: Pause) -> Iterate:
    """Run until done or paused. A pending evaluation is always made."""
    return _compiled(plan)(iterate, inputs, limits, pause)


@functools.lru_cache(maxsize=32)
def _compiled(plan: Plan) -> Any:
    # A jit of its own for each plan, so that leaving this cache frees the compiled code.
    def loop(iterate: Iterate, inputs: Inputs, limits: Limits, pause: Pause) -> Iterate:
        def goes_on(it: Iterate) -> Array:
            early = (it.counts.nit < pause.nit) & (it.counts.half_cost < pause.half_cost)
            return ~it.done & (early | (it.phase == Phase.EVALUATE))

        return under_mesh_of((iterate.point.x, inputs), backend.while_loop)(
            goes_on, lambda it: _turn(plan, inputs, limits, it, goes_on(it)), iterate
        )

    return jax.jit(loop)


def _turn(plan: Plan, inputs: Inputs, limits: Limits, it: Iterate, live: Array) -> Iterate:
    """One evaluation, step or probe. Under `vmap`, a member that is not `live` does no work."""
    evaluating = it.phase == Phase.EVALUATE
    funds = jnp.where(live, limits.max_half_cost - it.spent.half_cost, 0)
    proposal = proposals.propose(plan, inputs, limits, it, funds)
    funds -= PRODUCT_HALF_COST * proposal.krylov.products + 2 * proposal.gradients
    terms = proposals.search_terms(plan, limits, it, proposal, funds)
    found = _search(plan, inputs, it.point, proposal, terms)

    dot = vectors.plain_dot if plan.method.safeguards == "paper" else vectors.dot
    grad_norm = vectors.wide_norm(found.point.grad, dot)
    descends = found.accepted & ~evaluating
    descends &= _is_progress(plan, limits, it, found, grad_norm)
    moved = descends & (it.spent.nit < limits.max_steps)
    point, grad_norm = vectors.select(
        moved | evaluating, (found.point, grad_norm), (it.point, it.grad_norm)
    )
    counts = _counted(plan, it.counts, proposal, found, moved, evaluating)
    new = it._replace(point=point, grad_norm=grad_norm, counts=counts)

    turn = _summary(plan, it, new, proposal, found, moved)
    new = _judged(plan, limits, new, proposal, found, turn, out_of_steps=descends & ~moved)
    new = _remembered(plan, it, new, proposal, found, turn)
    if plan.method.check_curvature:
        new = _with_certificate(new, proposal, turn)
    return _recorded(new, proposal, found, moved) if plan.records else new


def _search(
    plan: Plan, inputs: Inputs, origin: Point, proposal: Proposal, terms: search.Terms
) -> Found:
    """Steps 3 and 4 of the iteration. The point that is found has its gradient."""
    method, objective = plan.method, plan.objective

    def with_gradient(x: Vector) -> tuple[Array, list[Array], Vector]:
        fun, aux, grad = objective.value_and_grad(inputs, x)
        return fun.astype(origin.fun.dtype), aux, grad

    def value_alone(x: Vector) -> tuple[Array, list[Array], None]:
        fun, aux = objective.value(inputs, x)
        return fun.astype(origin.fun.dtype), aux, None

    if method.search == "tuned":
        return search.search(method, with_gradient, origin, proposal.path, terms, objective.eps)
    found = search.search(method, value_alone, origin, proposal.path, terms, objective.eps)
    needed = found.accepted | terms.unconditional
    point = vectors.when(needed, lambda point: Point(point.x, *with_gradient(point.x)), found.point)
    return found._replace(point=point)


def _is_progress(plan: Plan, limits: Limits, it: Iterate, found: Found, grad_norm: Array) -> Array:
    """Whether a step that the search accepted is worth taking."""
    eps = plan.objective.eps
    gain, flatter = it.point.fun - found.point.fun, grad_norm < it.grad_norm
    if plan.method.search == "paper":
        return jnp.isfinite(grad_norm) & ((gain > 0) | flatter)
    if limits.gtol is not None:
        return jnp.isfinite(grad_norm)
    # Once the gradient has passed its test, a step with nothing to show is following noise.
    checking = termination.is_verifying(it.phase)
    checking &= termination.gradient_is_small(it.grad_norm, it.watch, None, eps)
    shows = flatter | (gain > termination.noise(it.point.fun, eps))
    worthwhile = shows | ~checking
    if subproblem.may_rescale(plan, limits):
        step = vectors.sub(found.point.x, it.point.x)
        clear = termination.is_clear_step(step, gain, it.point.x, it.point.fun, it.watch, eps)
        worthwhile = jnp.where(it.phase == Phase.RESCALE, clear, worthwhile)
    return jnp.isfinite(grad_norm) & worthwhile


def _counted(
    plan: Plan, counts: Counts, proposal: Proposal, found: Found, moved: Array, evaluating: Array
) -> Counts:
    values = gradients = found.trials
    work = 2 * gradients
    if plan.method.search == "paper":  # its trials are values alone, and it counts as NF and NG do
        values = found.trials + evaluating.astype(values.dtype)
        gradients = (found.accepted | evaluating).astype(values.dtype)
        work = found.trials + 2 * gradients
    added = Counts(
        nit=moved,
        nfev=values + proposal.gradients,
        njev=gradients + proposal.gradients,
        ncg=proposal.krylov.iterations,
        nhev=proposal.krylov.products,
        half_cost=work + 2 * proposal.gradients + PRODUCT_HALF_COST * proposal.krylov.products,
        found=moved & proposal.found,
        used=moved & proposal.found & (proposal.path.kind != Direction.NEWTON),
    )
    return jax.tree.map(lambda total, more: total + more.astype(total.dtype), counts, added)


def _summary(
    plan: Plan, old: Iterate, new: Iterate, proposal: Proposal, found: Found, moved: Array
) -> Turn:
    krylov, s = proposal.krylov, proposal.s
    # A negative pivot does not disqualify s: a symmetry gives tiny ones, and the probe judges them.
    from_cg = proposal.related & (krylov.iterations > 0) & krylov.finite & ~krylov.cut_short
    noise = termination.noise(old.point.fun, plan.objective.eps)
    from_cg &= (proposal.path.kind == Direction.NEWTON) | (old.point.fun - new.point.fun <= noise)
    return Turn(
        # A step that M spoilt verifies nothing.
        phase=jnp.where(proposal.spoilt, Phase.STEP, old.phase),
        moved=moved,
        before=old.point.fun,
        fun=new.point.fun,
        grad_norm=new.grad_norm,
        length=jnp.where(moved, search.step_length(plan.method, proposal.path, found.alpha), 0),
        capped=found.capped,
        newton_size=jnp.where(from_cg, proposal.s_size, jnp.inf),
        newton_gain=jnp.where(from_cg, -s.slope / 2, jnp.inf),
        model_held=moved & proposal.related & (found.change <= s.slope / 4),
        half_cost=new.spent.half_cost,
        nit=new.spent.nit,
    )


def _judged(
    plan: Plan,
    limits: Limits,
    it: Iterate,
    proposal: Proposal,
    found: Found,
    turn: Turn,
    out_of_steps: Array,
) -> Iterate:
    """The iterate with its stopping history, its next phase and its ending."""
    method, eps, krylov = plan.method, plan.objective.eps, proposal.krylov
    evaluating = turn.phase == Phase.EVALUATE
    x_norm = vectors.norm(it.point.x)
    watch = vectors.select(
        evaluating,
        termination.first_watch(turn.fun, turn.grad_norm, x_norm),
        termination.observe(it.watch, turn, eps),
    )
    watch, phase, ending = termination.judge(watch, turn, limits.gtol, eps, method)
    small = termination.gradient_is_small(turn.grad_norm, watch, limits.gtol, eps)
    success = first_of((small, Ending.SMALL_GRADIENT), otherwise=Ending.AT_ROUNDING)
    if method.check_curvature:
        # Only noise in the products can put d's curvature below the leftmost Ritz value.
        curvature = jnp.maximum(proposal.d.curvature, krylov.spectrum.value)
        probe = termination.Probe(
            products=jnp.where(proposal.probing, krylov.products, 0),
            finite=krylov.finite,
            flat_direction=proposal.singular & (proposal.path.kind == Direction.PERTURBATION),
            curvature=jnp.where(proposal.found, curvature, 0),
            hessian_norm=krylov.spectrum.norm,
            x_norm=x_norm,
        )
        watch, verdict = termination.judge_probe(watch, turn, probe, success, eps)
        decided = proposal.probing & ~turn.moved
        phase, ending = jnp.where(decided, Phase.PROBE, phase), jnp.where(decided, verdict, ending)
    else:
        ending = jnp.where(phase == Phase.PROBE, success, ending)
    if subproblem.may_rescale(plan, limits):
        unresolved = proposal.probing & proposal.singular
        watch, phase, ending = termination.judge_units(watch, turn, phase, ending, unresolved)

    blocked = found.saw_minus_infinity & ~proposal.probing & termination.is_stuck(watch, turn)
    finite = jnp.isfinite(turn.fun) & jnp.isfinite(turn.grad_norm)
    would_step = (ending == Ending.RUNNING) & (phase == Phase.STEP)
    ending = first_of(
        (evaluating & ~finite, Ending.START_NOT_FINITE),
        (out_of_steps, Ending.MAX_STEPS),
        (~evaluating & ~turn.moved & (krylov.cut_short | found.cut_short), Ending.MAX_COST),
        (blocked | (turn.moved & termination.is_unbounded(watch, turn, eps)), Ending.UNBOUNDED),
        (would_step & (turn.nit >= limits.max_steps), Ending.MAX_STEPS),
        otherwise=ending,
    )
    return it._replace(watch=watch, phase=phase, ending=ending)


def _remembered(
    plan: Plan, old: Iterate, new: Iterate, proposal: Proposal, found: Found, turn: Turn
) -> Iterate:
    """The iterate with what this turn has taught about step lengths and curvature."""
    krylov, path = proposal.krylov, proposal.path
    fall = new.grad_norm / old.grad_norm
    kept = memory.remember(old.memory, path, found, turn.length, krylov, fall)
    if plan.learned is not None:
        kept = memory.share_with_cg(kept, path, found, krylov.iterations)
    kept = vectors.select(turn.moved, kept, old.memory)
    evaluating = turn.phase == Phase.EVALUATE
    kept = vectors.select(evaluating, memory.at_new_point(kept, new.watch.first_size), kept)
    new = new._replace(memory=kept)
    if plan.learned is None:
        return new

    unknown = jnp.full_like(turn.length, jnp.nan)
    # For w = −αMg, M predicts that w'y is −αg'w.
    by_m_alone = proposal.related & (krylov.iterations == 0)
    has_cg_pair = ~proposal.probing & (old.phase != Phase.RESCALE) & (krylov.iterations > 1)
    lesson = Lesson(
        from_cg=Pair(krylov.d, krylov.d_product, unknown),
        step=Pair(
            w=vectors.sub(new.point.x, old.point.x),
            y=vectors.sub(new.point.grad, old.point.grad),
            expected=jnp.where(by_m_alone, -(found.alpha**2) * proposal.s.slope, unknown),
        ),
        real=first_of((~turn.moved, 0), (has_cg_pair, 2), otherwise=1),
        grad=new.point.grad,
        guess=jnp.where(turn.moved, old.memory.radius / old.grad_norm, kept.radius / new.grad_norm),
    )
    state = vectors.when(proposal.spoilt, plan.learned._forget, old.learned)
    return new._replace(learned=learned.learn(plan.learned, state, lesson, plan.objective.eps))


def _with_certificate(it: Iterate, proposal: Proposal, turn: Turn) -> Iterate:
    krylov, evaluating = proposal.krylov, turn.phase == Phase.EVALUATE
    probed = proposal.probing & (krylov.iterations > 0) & krylov.finite
    least = jnp.where(probed, krylov.spectrum.value, it.min_curvature)
    bound = jnp.where(probed, krylov.spectrum.bound, it.curvature_bound)
    return it._replace(
        min_curvature=jnp.where(evaluating, jnp.nan, least),
        curvature_bound=jnp.where(evaluating | turn.moved, -jnp.inf, bound),  # it holds at one x
    )


def _recorded(it: Iterate, proposal: Proposal, found: Found, moved: Array) -> Iterate:
    krylov, s = proposal.krylov, proposal.s
    curvature = jnp.where(krylov.iterations > 0, s.curvature / s.norm**2, jnp.nan)
    curvature = jnp.where(proposal.probing, krylov.spectrum.value, curvature)
    record = Record(
        fun=it.point.fun,
        grad_norm=it.grad_norm,
        step_size=found.alpha,
        direction=proposal.path.kind,
        min_curvature=jnp.where(proposal.found, proposal.d.curvature, curvature),
        ncg=krylov.iterations,
        cost=it.counts.half_cost.astype(it.record.cost.dtype) / 2,
        nit=it.counts.nit,
    )
    it = it._replace(record=vectors.select(moved, record, it.record))
    if it.history is None:
        return it
    index = jnp.where(moved, it.spent.nit - 1, len(it.history.fun))
    history = jax.tree.map(
        lambda all_, new: all_.at[index].set(new, mode="drop"), it.history, record
    )
    return it._replace(history=history)
