"""Perturb, minimise again, and keep the better point.

A straight line seldom follows a curved valley. So where f has only risen along a flat direction,
the descent restarts from there, for a few provisional steps. If it gets below the incumbent, which
is the point that it left, the whole counts as one step. Otherwise another round of the check may
follow, since one random direction can miss.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import backend, vectors
from jaxnc._linalg.backend import Packed, pack
from jaxnc._linalg.vectors import Vector
from jaxnc._method import update
from jaxnc._method.check import degenerate, perturb
from jaxnc._method.plan import Parts
from jaxnc._method.records import (
    Certificate,
    Direction,
    Doubt,
    Ending,
    Findings,
    Mode,
    Phase,
    Point,
    Report,
    Status,
    first_of,
)
from jaxnc._method.state import LoopState
from jaxnc._method.stopping import Progress

# A restart is a few short Newton steps. It has come back once this share of its height is left.
MAX_STEPS, _CG_ITERATIONS, _BACK = 20, 30, 1e-4
# The check has at most this many rounds and products. A level valley leaves less doubt, a run that
# has failed claims nothing, and a user who gives a tolerance wants speed.
_ROUNDS, _PRODUCTS, _FEW_PRODUCTS, _PRODUCTS_WITH_TOLERANCE = 36, 2400, 300, 18
# The spacing of bfloat16, the coarsest format in which accelerators multiply float32 matrices.
_PRODUCT_NOISE = 2.0**-7


class Restart(NamedTuple):
    """What the outer loop carries. The loop never pauses during a check, so no state holds it."""

    rounds: Array  # of the check, at the incumbent
    active: Array  # the descent is a restart
    incumbent: Point
    grad_norm: Array  # there
    progress: Progress  # there
    radius: Array  # the distance of the perturbed point
    noise: Array  # in f
    level: Array  # the restart has come back once it is no higher than this above the incumbent
    first_nhev: Array  # the products before the first round
    released: Vector | None  # the entries on a bound that the next probe is to look at too

    @staticmethod
    def none(state: LoopState, bounded: bool) -> "Restart":
        zero, none = jnp.zeros_like(state.grad_norm), jnp.int32(0)
        incumbent = state.point, state.grad_norm, state.progress
        released = [jnp.zeros_like(u, bool) for u in state.point.x] if bounded else None
        return Restart(none, jnp.bool_(False), *incumbent, zero, zero, zero, none, released)

    def mode(self, ordinary: Mode, state: LoopState) -> Mode:
        """The mode of a restart's step, or of a later round's probe."""
        yes = jnp.bool_(True)
        again = ordinary._replace(
            allows_d=ordinary.allows_d & (self.rounds == 0), released=self.released
        )
        provisional = again._replace(
            accurate=yes,
            checking=~yes,
            allows_d=yes,
            provisional=yes,
            max_iterations=jnp.int32(_CG_ITERATIONS),
            max_distance=ordinary.max_distance - self.distance(state),
            noise=self.noise,
        )
        return vectors.select(self.active, provisional, again)

    def distance(self, state: LoopState) -> Array:
        """The length of the way from the incumbent."""
        return self.radius + (state.progress.travelled - self.progress.travelled)

    def height(self, point: Point) -> Array:
        return (point.fun - self.incumbent.fun).astype(self.noise.dtype)

    def is_lower(self, point: Point) -> Array:
        """Far out along a null direction, f's terms and their rounding have grown with x."""
        growth = vectors.largest(point.x) / jnp.maximum(vectors.largest(self.incumbent.x), 1)
        return self.height(point) < -self.noise * jnp.maximum(growth, 1)

    def steps_left(self, before: Array, report: Report) -> Array:
        descending = report.moves & (report.search.reduction > self.noise)
        return jnp.where(descending & ~self.is_lower(report.search.point), before - 1, 0)


def are_possible(parts: Parts) -> bool:
    """With `gtol`, only bounds call for restarts. Otherwise the program leaves them out."""
    return parts.given.limits.gtol is None or bool(parts.box)


def after_descent(
    parts: Parts, state: LoopState, findings: Findings, restart: Restart
) -> tuple[LoopState, Restart]:
    """The state from which the next descent begins, or with which the run ends."""

    def decided(carry: Packed[tuple[LoopState, Restart]]) -> Packed[tuple[LoopState, Restart]]:
        state, restart = carry.open()
        state, restart = _decided(parts, state, findings, restart)
        learned = parts.plan.preconditioner._restart(state.learned, state.point.grad)
        return pack((state._replace(learned=learned), restart))

    state, restart = backend.when(
        restart.active | findings.checked, decided, pack((state, restart))
    ).open()
    stalled = ~restart.active & (state.ending // 10 == Status.STALLED) & (findings.x_square > 0)
    state = state.ended(stalled & perturb.plateau(parts, state, findings)[1], Ending.RAN_OUT)
    return state, restart._replace(rounds=jnp.where(state.done, 0, restart.rounds))


def _decided(
    parts: Parts, state: LoopState, findings: Findings, old: Restart
) -> tuple[LoopState, Restart]:
    """This follows a probe, whose point is the incumbent, or else a restart from that probe."""
    stopping, limits, spectrum = parts.stopping, parts.given.limits, findings.spectrum
    mode = stopping.mode(
        state.progress._replace(phase=jnp.int32(Phase.PROBE)), state.point.fun, state.spent
    )
    limited = (state.ending == Ending.MAX_COST) | (
        findings.checked & (state.ending == Ending.MAX_STEPS)
    )

    # Perturb.
    singular = spectrum.singular | perturb.is_lost(parts, state, findings)
    direction, flat, released = spectrum.soft, singular | (old.rounds > 0), None
    doubt = _doubt(findings, singular)
    if parts.box and old.released:
        inward = parts.box.degenerate(state.point.x, state.point.grad, mode.zero_slope)
        direction, flat, released, doubt = degenerate.next_round(
            state, findings, inward, old.released, flat, doubt
        )
    if parts.plan.objective.hvp_name == "finite-difference":
        # Where f is noisy, so is g, and a difference of gradients proves nothing.
        noisy = (mode.noise > 0) & (state.progress.noise >= mode.noise)
        doubt = jnp.where(noisy & (doubt == Doubt.NONE), Doubt.ILL_CONDITIONED, doubt)
    searches = findings.checked & findings.finite & ~limited
    found = perturb.search(
        parts,
        state,
        findings._replace(checked=searches),
        mode,
        old.rounds,
        direction,
        flat & searches,
    )
    counts = state.counts.plus(nfev=found.trials, njev=found.trials, half_cost=2 * found.trials)
    limited |= jnp.abs(found.alpha) > 0

    # The probes that release entries from their bounds do not describe H on the interior.
    interior = ~degenerate.any_of(old.released) if old.released else jnp.bool_(True)
    model_failed = found.flat & ~flat
    figures = Certificate(spectrum.least, spectrum.bound, singular | model_failed, doubt)
    figures = vectors.select(old.rounds > 0, state.certificate.weakest(figures), figures)
    certificate = vectors.select(
        findings.checked & findings.finite & interior, figures, state.certificate
    )
    certificate = certificate._replace(doubt=jnp.where(findings.checked, doubt, certificate.doubt))
    certificate = certificate._replace(
        doubt=jnp.where(certificate.singular, Doubt.SINGULAR, certificate.doubt)
    )
    pending = jnp.where(
        interior, _verdict(state.progress.pending, findings), state.progress.pending
    )

    height = jnp.maximum(found.height, 0)
    noise = jnp.maximum(mode.noise, 64 * parts.eps * height)
    new = Restart(
        rounds=old.rounds + 1,
        active=old.active,
        incumbent=state.point,
        grad_norm=state.grad_norm,
        progress=state.progress._replace(pending=pending),
        radius=vectors.wide_norm(vectors.sub(found.best.x, state.point.x)),
        noise=noise,
        level=jnp.maximum(noise, _BACK * height),
        first_nhev=jnp.where(old.rounds == 0, counts.nhev - findings.products, old.first_nhev),
        released=released,
    )
    possible = are_possible(parts)
    restart = vectors.select(possible and old.active, old, new)

    # Keep the better point, or minimise again from the perturbed one.
    point, distance = found.best, jnp.where(old.active, old.distance(state), new.radius)
    grad_norm, incumbent = parts.grad_norm(point), restart.incumbent
    finite = jnp.isfinite(point.fun) & jnp.isfinite(grad_norm)
    lower, begins, in_valley = finite & found.fell, jnp.bool_(False), jnp.bool_(False)
    if possible:
        matters = -restart.height(point) > stopping.tolerated(restart.progress, incumbent.fun)
        lower = jnp.where(old.active, finite & restart.is_lower(point) & matters, lower)
        begins = ~old.active & finite & ~lower & (new.radius > 0) & ~limited
        begins &= pending != Ending.WITHIN_FTOL  # a whole window has just gained too little
        # A restart that comes down to the incumbent's level far from it has followed a symmetry.
        gap = vectors.wide_norm(vectors.sub(point.x, incumbent.x))
        in_valley = old.active & (2 * gap > old.radius) & (restart.height(point) <= old.level)
    escapes = lower & (state.spent.nit < limits.max_steps)
    thorough = (limits.gtol is None and limits.ftol is None) | (
        certificate.doubt == Doubt.DEGENERATE
    )
    brief = in_valley | (restart.progress.pending >= Ending.MAX_STEPS)
    budget = first_of(
        (~thorough, _PRODUCTS_WITH_TOLERANCE), (brief, _FEW_PRODUCTS), otherwise=_PRODUCTS
    )
    affordable = (restart.rounds + 1) * (
        (counts.nhev - restart.first_nhev) // restart.rounds
    ) <= budget
    doubtful = (certificate.doubt == Doubt.SINGULAR) | (certificate.doubt == Doubt.DEGENERATE)
    again = (
        doubtful
        & (restart.progress.pending != Ending.PRODUCTS_NOT_FINITE)
        & affordable
        & (restart.rounds < _ROUNDS)
    )
    ending = first_of(
        (lower | (findings.checked & (state.ending == Ending.MAX_STEPS)), Ending.MAX_STEPS),
        (limited, Ending.MAX_COST),
        (begins | again, Ending.RUNNING),
        otherwise=restart.progress.pending,
    )

    moved = state._replace(point=point, grad_norm=grad_norm, counts=counts)
    stepped = moved._replace(
        counts=counts.plus(nit=1),
        progress=stopping.after_escape(
            restart.progress, incumbent.fun, point, grad_norm, distance, state.spent.nit + 1
        ),
        certificate=certificate.left_behind(),
    )
    stays = vectors.select(
        possible and begins, moved, moved._replace(point=incumbent, grad_norm=restart.grad_norm)
    )
    stays = stays._replace(
        progress=restart.progress._replace(ending=ending), certificate=certificate
    )
    state, kind = vectors.select(escapes, stepped, stays), jnp.int32(Direction.PERTURBATION)
    state = update.recorded(state, escapes, distance, kind, certificate.least, findings.iterations)
    released = restart.released and [entries & ~escapes for entries in restart.released]
    return state, restart._replace(
        active=begins, rounds=jnp.where(escapes, 0, restart.rounds), released=released
    )


def _doubt(findings: Findings, singular: Array) -> Array:
    """What the probe alone leaves open."""
    proved = findings.spectrum.bound > 0
    cases = (
        (singular | findings.has_d, Doubt.SINGULAR),
        (proved, Doubt.NONE),
        (findings.solved, Doubt.ILL_CONDITIONED),
    )
    return first_of(*cases, otherwise=Doubt.CUT_SHORT)


def _verdict(pending: Array, findings: Findings) -> Array:
    """The ending that stands if nothing lower is found."""
    least, norm = findings.spectrum.least, findings.spectrum.norm
    return first_of(
        (~findings.finite, Ending.PRODUCTS_NOT_FINITE),
        (pending == Ending.WITHIN_FTOL, pending),
        (least < -_PRODUCT_NOISE * norm, Ending.CURVATURE_UNUSABLE),
        ((pending < Ending.MAX_STEPS) & (norm == 0) & jnp.isfinite(least), Ending.FLAT),
        otherwise=pending,
    )
