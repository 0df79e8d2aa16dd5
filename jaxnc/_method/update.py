"""Step 5's bookkeeping: the report of a pass, and the point, counts, preconditioner and history."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._method import forcing, stopping
from jaxnc._method.plan import Parts
from jaxnc._method.records import (
    Direction,
    Directions,
    Line,
    Mode,
    Record,
    Report,
    SearchResult,
    first_of,
)
from jaxnc._method.state import LoopState
from jaxnc._precondition.pairs import Pair, Update
from jaxnc._precondition.protocol import Subproblem


def report(
    parts: Parts,
    state: LoopState,
    mode: Mode,
    found: Directions,
    s: Line,
    d: Line,
    p: Line,
    related: Array,
    has_d: Array,
    search: SearchResult,
    half_cost: Array,
) -> Report:
    """`half_cost` is that of the pass before its search."""
    grad_norm, spent = parts.grad_norm(search.point), state.spent
    descends, half_cost = search.accepted & jnp.isfinite(grad_norm), half_cost + search.half_cost
    if parts.given.limits.by_decrement:
        descends &= ~parts.stopping.is_futile(state.progress, state.point, search, mode, found)
    longer = jnp.where(p.kind == Direction.NEWTON, jnp.maximum(search.alpha, 1), 1)
    changes = stopping.relative_changes(found.s, state.point.x, state.progress)
    return Report(
        mode=mode,
        found=found,
        line=p,
        search=search,
        related=related,
        has_d=has_d,
        curvature=jnp.where(has_d, d.curvature, s.curvature / s.norm / s.norm),
        decrement=jnp.where(related, -s.slope / 2, jnp.inf),
        relative_step=longer * vectors.largest(changes),
        old_fun=state.point.fun,
        old_grad_norm=state.grad_norm,
        grad_norm=grad_norm,
        half_cost=half_cost,
        spent=spent._replace(half_cost=spent.half_cost + half_cost),
        descends=descends,
        moves=descends & (mode.provisional | (spent.nit < parts.given.limits.max_steps)),
    )


def moved(parts: Parts, old: LoopState, problem: Subproblem, report: Report) -> LoopState:
    """The state at the search's point if the pass moves, with its work counted."""
    found, search, with_d = report.found, report.search, report.counted & report.has_d
    point, grad_norm = vectors.select(
        report.moves, (search.point, report.grad_norm), (old.point, old.grad_norm)
    )
    counts = old.counts.plus(
        nit=report.counted,
        nfev=search.values,
        njev=search.gradients,
        ncg=found.iterations,
        nhev=found.products,
        half_cost=report.half_cost,
        found=with_d,
        used=with_d & (report.line.kind != Direction.NEWTON),
    )
    new = _learned(
        parts, old, old._replace(point=point, grad_norm=grad_norm, counts=counts), problem, report
    )
    if found.spectrum is not None:
        least = jnp.where(report.mode.checking, found.spectrum.least, old.certificate.least)
        elsewhere = old.certificate._replace(least=least).left_behind()
        new = new._replace(certificate=vectors.select(report.counted, elsewhere, old.certificate))
    curvature = jnp.where(found.iterations > 0, report.curvature, -jnp.inf)
    return recorded(
        new, report.counted, search.alpha, report.line.kind, curvature, found.iterations
    )


def _learned(
    parts: Parts, old: LoopState, new: LoopState, problem: Subproblem, report: Report
) -> LoopState:
    """The state with what the step w and its change y in the gradient show of the curvature."""
    found, alpha, kind, control = (
        report.found,
        report.search.alpha,
        parts.plan.preconditioner,
        new.control,
    )
    w, y = vectors.sub(new.point.x, old.point.x), vectors.sub(new.point.grad, old.point.grad)
    w, y, grad = map(problem.masked, (w, y, new.point.grad))
    if parts.box or kind._trace(old.learned) is not None:
        control = forcing.with_bb_step(control, w, y, report.counted)
    # For w = −αMg, M predicts that w'y is −αg'w.
    slope = vectors.dot(old.point.grad, w) if parts.box else -2 * alpha * report.decrement
    without_cg, unknown = (
        ~report.mode.checking & (found.iterations == 0),
        jnp.full_like(alpha, jnp.nan),
    )
    alone = without_cg & report.related
    has_cg_pair = (found.iterations > 1) & ~report.mode.checking & ~report.mode.accurate
    update = Update(
        from_cg=Pair(found.d, found.d_product, unknown),
        step=Pair(w, y, jnp.where(alone, -alpha * slope, unknown)),
        real=first_of((~report.moves, 0), (has_cg_pair, 2), otherwise=1),
        grad=grad,
        spoilt=without_cg & ~report.related & ~found.cut_short,
        alone=alone,
        alpha=alpha,
        reduction=report.search.reduction,
        eps=parts.eps,
    )
    return new._replace(control=control, learned=kind._learn(old.learned, update))


def recorded(
    state: LoopState,
    stepped: Array,
    alpha: Array,
    kind: Array,
    curvature: Array,
    ncg: Array,
) -> LoopState:
    """The state with a record of the step that has led to it, if one has."""
    record = Record(
        fun=state.point.fun,
        grad_norm=state.grad_norm,
        step_size=alpha,
        direction=kind,
        min_curvature=jnp.where(jnp.isnan(curvature), -jnp.inf, curvature),
        ncg=ncg,
        cost=state.counts.half_cost.astype(state.record.cost.dtype) / 2,
        nit=state.counts.nit,
    )
    state = state._replace(record=vectors.select(stepped, record, state.record))
    if state.history is None:
        return state
    index = jnp.where(stepped, state.spent.nit - 1, len(state.history.fun))
    return state._replace(history=with_record(state.history, record, index))


def with_record(history: Record, record: Record, index: Array) -> Record:
    return jax.tree.map(lambda column, new: column.at[index].set(new, mode="drop"), history, record)
