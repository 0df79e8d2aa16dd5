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
from jaxnc._method import update
from jaxnc._method.check import perturb
from jaxnc._method.check.perturb import Findings
from jaxnc._method.plan import Parts
from jaxnc._method.records import Direction, Ending, Mode, Phase, Point, Report, first_of
from jaxnc._method.state import LoopState
from jaxnc._method.stopping import Progress

# A restart is a few short Newton steps. It has come back once this share of its height is left.
MAX_STEPS, _CG_ITERATIONS, _BACK = 20, 30, 1e-4
# The check has at most this many rounds and products. A level valley leaves less doubt.
_ROUNDS, _PRODUCTS, _PRODUCTS_IN_VALLEY, _PRODUCTS_WITH_GTOL = 18, 2400, 300, 18
# The spacing of bfloat16, the coarsest format in which accelerators multiply float32 matrices.
_PRODUCT_NOISE = 2.0**-7


class Restart(NamedTuple):
    """What the outer loop carries. The loop never pauses during a check, so no state holds it."""

    active: Array
    incumbent: Point
    grad_norm: Array  # there
    progress: Progress  # there
    radius: Array  # the distance of the perturbed point
    noise: Array  # in f
    level: Array  # the restart has come back once it is no higher than this above the incumbent
    first_nhev: Array  # the products before the first round

    @staticmethod
    def none(state: LoopState) -> "Restart":
        zero = jnp.zeros_like(state.grad_norm)
        return Restart(
            jnp.bool_(False),
            state.point,
            state.grad_norm,
            state.progress,
            zero,
            zero,
            zero,
            state.counts.nhev,
        )

    def mode(self, ordinary: Mode, state: LoopState) -> Mode:
        yes = jnp.bool_(True)
        return ordinary._replace(
            accurate=yes,
            checking=~yes,
            allows_d=yes,
            provisional=yes,
            max_iterations=jnp.int32(_CG_ITERATIONS),
            max_distance=ordinary.max_distance - self.distance(state),
            noise=self.noise,
        )

    def distance(self, state: LoopState) -> Array:
        """The length of the way from the incumbent."""
        return self.radius + (state.progress.travelled - self.progress.travelled)

    def height(self, point: Point) -> Array:
        return (point.fun - self.incumbent.fun).astype(self.noise.dtype)

    def steps_left(self, before: Array, report: Report) -> Array:
        descending = report.moves & (report.search.reduction > self.noise)
        return jnp.where(
            descending & (self.height(report.search.point) > self.level), before - 1, 0
        )


def after_descent(
    parts: Parts, state: LoopState, findings: Findings, restart: Restart
) -> tuple[LoopState, Restart]:
    """The state from which the next descent begins, or with which the run ends."""

    def decided(carry: Packed[tuple[LoopState, Restart]]) -> Packed[tuple[LoopState, Restart]]:
        state, restart = carry.open()
        state, restart = _decided(parts, state, findings, restart)
        learned = parts.plan.preconditioner._restart(state.learned, state.point.grad)
        return pack((state._replace(learned=learned), restart))

    return backend.when(restart.active | findings.checked, decided, pack((state, restart))).open()


def _decided(
    parts: Parts, state: LoopState, findings: Findings, old: Restart
) -> tuple[LoopState, Restart]:
    """This follows a check, whose point is the incumbent, or else a restart from that check."""
    stopping, default_rule = parts.stopping, parts.given.limits.gtol is None
    mode = stopping.mode(
        state.progress._replace(phase=jnp.int32(Phase.PROBE)), state.point.fun, state.spent
    )
    found = perturb.search(parts, state, findings, mode)
    counts = state.counts.plus(nfev=found.trials, njev=found.trials, half_cost=2 * found.trials)
    out_of_cost = (jnp.abs(found.alpha) > 0) | (state.ending == Ending.MAX_COST)

    height = jnp.where(found.retreats, 0, found.change)  # an entry on a plateau has little to gain
    noise = jnp.maximum(mode.noise, stopping.worst_noise(height))
    new = Restart(
        active=old.active,
        incumbent=state.point,
        grad_norm=state.grad_norm,
        progress=state.progress._replace(
            pending=_verdict(state.progress.pending, findings), rounds=state.progress.rounds + 1
        ),
        radius=vectors.wide_norm(vectors.sub(found.best.x, state.point.x)),
        noise=noise,
        level=jnp.maximum(noise, _BACK * height),
        first_nhev=jnp.where(
            state.progress.rounds == 0, counts.nhev - findings.products, old.first_nhev
        ),
    )
    restart = vectors.select(old.active, old, new)
    point, distance = found.best, jnp.where(old.active, old.distance(state), new.radius)
    grad_norm, rounds = parts.grad_norm(point), restart.progress.rounds

    finite = jnp.isfinite(point.fun) & jnp.isfinite(grad_norm)
    lower = finite & jnp.where(old.active, restart.height(point) < -restart.noise, found.fell)
    escapes = lower & (state.spent.nit < parts.given.limits.max_steps)
    begins = (
        ~old.active
        & finite
        & ~lower
        & (found.best_alpha != 0)
        & ~out_of_cost
        & (default_rule or bool(parts.box))
    )
    # A restart that comes down to the incumbent's level far from it has followed a symmetry.
    gap = vectors.wide_norm(vectors.sub(point.x, restart.incumbent.x))
    in_valley = old.active & (2 * gap > old.radius) & (restart.height(point) <= old.level)
    budget = (
        jnp.where(in_valley, _PRODUCTS_IN_VALLEY, _PRODUCTS)
        if default_rule
        else _PRODUCTS_WITH_GTOL
    )
    affordable = (rounds + 1) * ((counts.nhev - restart.first_nhev) // rounds) <= budget
    again = (
        (old.active | ((findings.has_d | found.flat) & findings.finite))
        & affordable
        & (rounds < _ROUNDS)
    )
    ending = first_of(
        (lower, Ending.MAX_STEPS),
        (out_of_cost, Ending.MAX_COST),
        (begins | again, Ending.RUNNING),
        otherwise=restart.progress.pending,
    )

    certificate = state.certificate._replace(
        singular=state.certificate.singular | (findings.checked & found.singular)
    )
    stays = state._replace(
        progress=restart.progress._replace(ending=ending), counts=counts, certificate=certificate
    )
    stays = stays._replace(point=restart.incumbent, grad_norm=restart.grad_norm)
    stepped = stays._replace(
        point=point,
        grad_norm=grad_norm,
        counts=counts.plus(nit=1),
        progress=stopping.after_escape(
            restart.progress,
            restart.incumbent.fun,
            point.fun,
            grad_norm,
            distance,
            state.spent.nit + 1,
        ),
        certificate=certificate.left_behind(),
    )
    state = vectors.select(
        escapes,
        stepped,
        vectors.select(begins, stays._replace(point=point, grad_norm=grad_norm), stays),
    )
    kind = jnp.int32(Direction.PERTURBATION)
    state = update.recorded(
        parts, state, escapes, distance, kind, certificate.least, findings.iterations
    )
    return state, restart._replace(active=begins)


def _verdict(pending: Array, findings: Findings) -> Array:
    """The ending that stands if nothing lower is found."""
    least, norm = findings.spectrum.least, findings.spectrum.norm
    return first_of(
        (~findings.finite, Ending.PRODUCTS_NOT_FINITE),
        (least < -_PRODUCT_NOISE * norm, Ending.CURVATURE_UNUSABLE),
        ((pending < Ending.MAX_STEPS) & (norm == 0) & jnp.isfinite(least), Ending.FLAT),
        otherwise=pending,
    )
