"""What a turn of the loop did, entered in the iterate: its point, counts, lessons and record."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._method import effort, flat, probe, termination
from jaxnc._method.carry import Iterate
from jaxnc._method.effort import Experience
from jaxnc._method.parts import Parts
from jaxnc._method.records import Counts, Direction, Point, Record
from jaxnc._method.search import Found
from jaxnc._method.termination import Move, Report
from jaxnc._method.terms import Intent
from jaxnc._precondition.pairs import Lesson, Pair

_GOOD_SHARE = 0.7  # of the decrease that the model promised


def grad_norm(parts: Parts, point: Point) -> Array:
    return parts.norm(parts.box.feasible_part(point.x, point.grad) if parts.box else point.grad)


def evaluated(parts: Parts, it: Iterate) -> Iterate:
    point, counts = Point(it.point.x, *parts.search.value_and_grad(it.point.x)), it.counts
    counts = counts._replace(
        nfev=counts.nfev + 1, njev=counts.njev + 1, half_cost=counts.half_cost + 2
    )
    learned = parts.plan.preconditioner._restart(it.learned, point.grad)
    return it._replace(
        point=point, grad_norm=grad_norm(parts, point), counts=counts, learned=learned
    )


def report(parts: Parts, it: Iterate, intent: Intent, found: Found) -> Report:
    directions, chosen, kind = intent.found, intent.chosen, intent.path.kind
    along_s, on_ladder = kind == Direction.NEWTON, kind == Direction.PERTURBATION
    share = termination.relative_size(directions.s, it.point.x, it.control)
    has_top = on_ladder & ~found.accepted & (found.alpha != 0) & jnp.isfinite(found.point.fun)
    length = parts.search.step_length(intent.path, found.alpha)
    if parts.box is not None:
        length = vectors.wide_norm(vectors.sub(found.point.x, it.point.x))
    anchor = it.excursion.anchor if it.excursion else it.point
    return Report(
        accepted=found.accepted,
        has_top=has_top,
        along_s=along_s,
        along_d=kind == Direction.NEGATIVE_CURVATURE,
        old_fun=it.point.fun,
        old_grad_norm=it.grad_norm,
        fun=found.point.fun,
        grad_norm=grad_norm(parts, found.point),
        gain=-found.change,
        length=length,
        gap=vectors.wide_norm(vectors.sub(it.point.x, anchor.x)) - length,
        capped=found.capped,
        accurate=directions.accurate,
        decrement=jnp.where(chosen.related, -chosen.s_slope / 2, jnp.inf),
        share=share * jnp.where(along_s, jnp.maximum(found.alpha, 1), 1),
        survey=directions.survey,
        doubtful=chosen.found | directions.survey.needs_ladder | found.model_failed,
        products=directions.products,
        round_products=directions.products + (it.excursion.products if it.excursion else 0),
        finite=directions.finite,
        cut_short=directions.cut_short | found.cut_short,
        saw_minus_infinity=found.saw_minus_infinity,
        spent=it.spent._replace(half_cost=it.spent.half_cost + intent.half_cost + found.half_cost),
    )


def moved(
    parts: Parts, it: Iterate, intent: Intent, found: Found, report: Report, move: Move
) -> Iterate:
    """The iterate after the turn, but for its control."""
    goes = move.steps | move.strays
    stay = it.point, it.grad_norm
    if it.excursion is not None:
        stay = vectors.select(it.excursion.away, it.excursion[:2], stay)
    point, norm = vectors.select(goes, (found.point, report.grad_norm), stay)
    new = it._replace(point=point, grad_norm=norm, counts=_counted(it.counts, intent, found, move))
    new = _taught(parts, it, new, intent, found, report, goes)
    if it.excursion is not None:
        # An entry that was brought back from a plateau may have very little to gain.
        height = jnp.where(report.survey.retreats, 0, -report.gain)
        turn = move.strays, report.length, height, report.products
        trip = flat.followed(it.excursion, it.point, it.grad_norm, *turn)
        new = new._replace(excursion=trip)
    if parts.termination.probes:
        new = _certified(new, intent, found, move)
    return _recorded(it, new, intent, found, report, move) if parts.plan.records else new


def _counted(counts: Counts, intent: Intent, found: Found, move: Move) -> Counts:
    with_d = move.steps & intent.chosen.found
    added = Counts(
        nit=move.steps,
        nfev=found.values,
        njev=found.gradients,
        ncg=intent.found.iterations,
        nhev=intent.found.products,
        half_cost=intent.half_cost + found.half_cost,
        found=with_d,
        used=with_d & (intent.path.kind != Direction.NEWTON),
    )
    return jax.tree.map(lambda total, more: total + more.astype(total.dtype), counts, added)


def _taught(
    parts: Parts,
    old: Iterate,
    new: Iterate,
    intent: Intent,
    found: Found,
    report: Report,
    goes: Array,
) -> Iterate:
    """The iterate with what the turn has taught about step lengths and curvature."""
    directions, request, ray = intent.found, intent.request, intent.path.ray
    promised = ray.slope + ray.curvature / 2
    held = report.along_s & ~found.backtracked & (found.change < _GOOD_SHARE * promised)
    comparable = held & (found.alpha == 1) & (directions.iterations > 0)
    comparable &= ~directions.indefinite & directions.finite
    fall = report.grad_norm / old.grad_norm
    experience = Experience(
        along_d=report.along_d,
        alpha=found.alpha,
        length=report.length,
        gain=report.gain,
        model_held=held,
        bent_down=(found.slope <= ray.slope) & (not parts.plan.preconditioner._sizes_its_steps),
        iterations=directions.iterations,
        cost=(intent.half_cost + found.half_cost) // 2,
        surprise=jnp.where(comparable, jnp.abs(fall - directions.residual), 1),
    )
    away = report.has_top | (old.excursion.away if old.excursion else False)
    kept = effort.updated(old.effort, experience, parts.shares_with_model)

    w, y = vectors.sub(new.point.x, old.point.x), vectors.sub(new.point.grad, old.point.grad)
    grad, unknown = new.point.grad, jnp.full_like(found.alpha, jnp.nan)
    stepping = ~request.probing & (directions.iterations == 0)
    alone = stepping & intent.chosen.related
    # For w = −αMg, M predicts that w'y is −αg'w.
    expected = jnp.where(alone, -(found.alpha**2) * intent.chosen.s_slope, unknown)
    if intent.free is not None:
        w, y, grad = (vectors.where(intent.free, v) for v in (w, y, grad))
        overshot = (directions.iterations > 0) & (fall > 2 * directions.residual)
        kept = effort.in_box(kept, old.effort, w, y, overshot)
        expected = jnp.where(alone, -found.alpha * vectors.dot(old.point.grad, w), unknown)
    elif parts.plan.preconditioner._trace(intent.learned) is not None:
        kept = effort.with_reach(kept, w, y)
    has_cg_pair = (directions.iterations > 1) & ~request.probing & ~directions.accurate
    lesson = Lesson(
        from_cg=Pair(directions.d, directions.d_product, unknown),
        step=Pair(w, y, expected),
        real=termination.first_of((~goes, 0), (has_cg_pair, 2), otherwise=1),
        grad=grad,
        spoilt=stepping & ~intent.chosen.related & ~directions.cut_short,
        alone=alone,
        alpha=found.alpha,
        gain=report.gain,
        eps=parts.plan.objective.eps,
    )
    return new._replace(
        effort=vectors.select(goes & ~away, kept, old.effort),
        learned=parts.plan.preconditioner._learn(intent.learned, lesson),
    )


def _certified(it: Iterate, intent: Intent, found: Found, move: Move) -> Iterate:
    request, directions, old = intent.request, intent.found, it.certificate
    new = directions.survey.certificate
    new = new._replace(singular=new.singular | found.model_failed)
    new = vectors.select(request.round > 0, probe.merged(old, new), new)
    probed = request.probing & directions.finite & ~directions.cut_short
    new = vectors.select(probed, new, old)
    elsewhere = probe.no_certificate(old.least.dtype)._replace(least=new.least)
    return it._replace(certificate=vectors.select(move.steps, elsewhere, new))


def _recorded(
    old: Iterate, it: Iterate, intent: Intent, found: Found, report: Report, move: Move
) -> Iterate:
    directions, chosen = intent.found, intent.chosen
    curvature = jnp.where(directions.iterations > 0, chosen.curvature, -jnp.inf)
    least = directions.survey.certificate.least
    curvature = jnp.where(intent.request.probing & ~chosen.found, least, curvature)
    record = Record(
        fun=it.point.fun,
        grad_norm=it.grad_norm,
        step_size=found.alpha,
        direction=intent.path.kind,
        min_curvature=jnp.where(jnp.isnan(curvature), -jnp.inf, curvature),
        ncg=directions.iterations,
        cost=it.counts.half_cost.astype(it.record.cost.dtype) / 2,
        nit=it.counts.nit,
    )
    if old.excursion is not None:
        distance = old.excursion.distance + report.length
        whole = record._replace(step_size=distance, direction=jnp.int32(Direction.PERTURBATION))
        record = vectors.select(old.excursion.away, whole, record)
    it = it._replace(record=vectors.select(move.steps, record, it.record))
    if it.history is None:
        return it
    index = jnp.where(move.steps, it.spent.nit - 1, len(it.history.fun))
    history = jax.tree.map(lambda a, new: a.at[index].set(new, mode="drop"), it.history, record)
    return it._replace(history=history)
