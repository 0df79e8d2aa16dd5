"""Where H is singular, curvature cannot tell a minimum from a saddle. So perturb x, descend again,
and keep the lower point.

A round goes out along a flat direction until f has clearly changed, and restarts the descent from
there, since a way down may be curved. If that gets below the incumbent, which is the point that it
left, the whole counts as one step. Otherwise another round may follow, with a new probe.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method import plateau, stopping
from jaxnc._method.bounds import Box
from jaxnc._method.plan import Given, Parts
from jaxnc._method.programs import Bounds, Programs
from jaxnc._method.records import NEVER, Direction, Doubt, Ending, Status, Tally, first_of
from jaxnc._method.state import LoopState, with_fresh_memory
from jaxnc._method.stopping import Halt
from jaxnc._precondition.protocol import GRADIENT_HALF_COST

_GROWTH = 4.0  # of the distance, from one trial to the next on the same side
_NEAREST, _FURTHEST = 4.0**-9, 4.0**4  # in the units of `_reach`
_CLEAR_RISE = 1e-3  # as a share of the terms of f; well above float32's rounding
_NEWTON_STEPS, _METRIC_STEPS = 20, 40  # in a restart
_RETURN_MULTIPLE = 8  # of those steps, since the way down from a plateau is badly scaled
_RESTART_ITERATIONS = 600  # of CG
_BACK = 1e-4  # a restart has come back once this share of its rise is left
# A dear loss gets rounds for these operations, or for as much work as the run has taken.
_ROUNDS, _HALF_COST, _FLOPS = 36, 10_000, 1e9
# A valley of equal minima leaves less doubt. There, rounds go on only while they are this cheap.
_VALLEY_HALF_COST, _VALLEY_FLOPS = 2400, 1e7


class Lead(NamedTuple):
    """What `verify` saw at the point where the run has its ending."""

    wanted: Array  # H is singular there, or a bound is degenerate
    flat: Vector  # a random direction of little curvature
    movable: Vector  # the entries that are not frozen
    curvatures: Vector  # of each entry
    negligible: Array  # a reduction of f that does not count

    @staticmethod
    def none(x: Vector) -> "Lead":
        zeros, frozen = vectors.sharded_zeros(x), [jnp.isnan(u) for u in x]
        return Lead(jnp.bool_(False), zeros, frozen, zeros, jnp.zeros((), x[0].dtype))


class Search(NamedTuple):
    goes_on: Array
    restarts: Array  # the next descent is a restart; otherwise the incumbent is probed again
    rounds: Array
    first_half_cost: Array  # of the run, before the first round
    incumbent: LoopState  # without its preconditioner, which goes on learning
    reach: Vector  # the units in which this round measures distances
    distance: Array  # of the perturbed point, or 0 if it does not lie along a flat direction
    symmetric: Array  # 1 if every flat direction so far was a symmetry, −1 if not, 0 before any
    rise: Array  # in f there
    margin: Array  # a point is lower only by more than this
    returns: Array  # this round brings entries back from a plateau
    held: Vector | None  # the degenerate entries that the next probe leaves out
    bounds: Bounds  # for the next descent or probe

    @staticmethod
    def none(given: Given, state: LoopState) -> "Search":
        no, none, zero = jnp.bool_(False), jnp.int32(0), jnp.zeros_like(state.grad_norm)
        held = given.bounds and [jnp.isnan(u) for u in state.point.x]
        return Search(
            no,
            no,
            none,
            none,
            _light(state),
            state.point.x,
            zero,
            none,
            zero,
            zero,
            no,
            held,
            given.bounds,
        )


def escape(
    programs: Programs, state: LoopState, lead: Lead, search: Search | None
) -> tuple[LoopState, Search | None]:
    """What follows `converge`: a restart, the comparison after one, or nothing."""
    if search is None and not lead.wanted:
        return state, None
    search = search or programs.call(_no_search, state)
    compares, goes_on, wanted = programs.read(search.restarts, search.goes_on, lead.wanted)

    def perturbed(now: tuple[LoopState, Search]) -> tuple[LoopState, Search]:
        now = programs.call(_perturbed, *now, lead)
        if not programs.given.limits.by_default_test:
            return now
        return programs.when(now[1].returns, lambda now: programs.call(_returned, *now, lead), now)

    carry = programs.when(compares, lambda now: programs.call(_compared, *now), (state, search))
    return programs.when(~compares & (goes_on | wanted), perturbed, carry)


def compile_all(programs: Programs, state: LoopState, lead: Lead) -> None:
    """Call each piece on a run that may spend nothing."""
    now = state, programs.call(_no_search, state)
    now = programs.call(_perturbed, *now, lead)
    if programs.given.limits.by_default_test:
        programs.call(_returned, *now, lead)
    programs.call(_compared, *now)


def for_restart(
    parts: Parts, state: LoopState, pause: Tally, restarts: Array, returns: Array
) -> tuple[Parts, Tally]:
    """The limits of a descent that may be a restart, whose steps together count as one."""
    limits, usual = parts.limits, _METRIC_STEPS if parts.by_metric else _NEWTON_STEPS
    if limits.gtol is not None and not parts.box:  # a user who gives a tolerance wants speed
        usual = 0
    steps = usual * jnp.where(returns, _RETURN_MULTIPLE, jnp.int32(1))
    longest = limits.max_step_norm
    # Along a symmetry, nothing else would keep x from drifting far away.
    size = jnp.maximum(vectors.wide_norm(state.start), vectors.size(state.start) ** 0.5)
    short = jnp.minimum(longest / (2 * steps + 1).astype(size.dtype), size)
    limits = limits._replace(
        max_steps=jnp.where(restarts, NEVER, limits.max_steps),
        max_step_norm=jnp.where(restarts, short, longest),
    )
    pause = pause._replace(nit=jnp.where(restarts, state.counts.nit + steps, pause.nit))
    return dataclasses.replace(parts, given=parts.given._replace(limits=limits)), pause


def _no_search(parts: Parts, state: LoopState) -> Search:
    return Search.none(parts.given, state)


def _light(state: LoopState) -> LoopState:
    return state._replace(learned=None)


def _restored(state: LoopState, incumbent: LoopState) -> LoopState:
    """The incumbent, with the work that has been done since."""
    before = incumbent.counts
    counts = state.counts._replace(nit=before.nit, found=before.found, used=before.used)
    return incumbent._replace(counts=counts, learned=state.learned)


def _perturbed(
    parts: Parts, state: LoopState, search: Search, lead: Lead
) -> tuple[LoopState, Search]:
    """The state from which this round's restart begins."""
    first, rounds = ~search.goes_on, jnp.where(search.goes_on, search.rounds, 0)
    on_plateau = ran_out = jnp.bool_(False)
    if parts.limits.by_default_test:
        on_plateau = plateau.is_on_one(parts, state, lead.curvatures)
        stalled = state.ending // 10 == Status.STALLED
        ran_out = (stalled & on_plateau) | plateau.has_run_off(parts, state, lead.curvatures)
    incumbent = vectors.select(
        first, _light(state.ended(ran_out, Ending.RAN_OUT)), search.incumbent
    )
    cost_left = parts.cost_left(state, state.ending != Ending.MAX_COST) - GRADIENT_HALF_COST

    # Of three rounds, the last moves every entry. The first goes back from any plateau.
    kind, terms = (
        rounds % 3,
        stopping.terms(state.point.fun, state.first_fun, lead.negligible.dtype),
    )
    clear_rise = _CLEAR_RISE * terms
    clear_rise *= jnp.where(kind > 0, 10, 1)  # a narrow way down shows better from afar
    reach, margin = _reach(state, lead, clear_rise), lead.negligible
    way = vectors.times(reach, _weights(parts, state, lead, everywhere=kind == 2))
    x, rise, values = _ray(parts, state, way, clear_rise, margin, cost_left)
    distance = _distance(x, state.point.x, reach)
    held = _held(parts.box, state, lead, search.held, ~first) if parts.box else None

    counts = state.counts.plus(nfev=values, half_cost=values)
    state = _restored(state._replace(counts=counts), incumbent)
    restart = state._replace(
        point=state.point._replace(x=x),
        ending=jnp.int32(Ending.RUNNING),
        control=state.control._replace(wait=jnp.int32(_RESTART_ITERATIONS)),
    )
    affordable = values < cost_left
    search = Search(
        goes_on=affordable,
        restarts=affordable,
        rounds=rounds + 1,
        first_half_cost=jnp.where(first, incumbent.counts.half_cost, search.first_half_cost),
        incumbent=incumbent,
        reach=reach,
        distance=jnp.where(kind == 2, 0, distance),
        symmetric=jnp.where(on_plateau, -1, jnp.where(first, 0, search.symmetric)),
        rise=rise,
        margin=margin,
        returns=affordable & on_plateau & (kind == 0),
        held=held,
        bounds=parts.given.bounds,
    )
    return vectors.select(affordable, restart, state.ended(~affordable, Ending.MAX_COST)), search


def _held(box: Box, state: LoopState, lead: Lead, before: Any, later: Array) -> Vector:
    """At a degenerate bound, the probe's direction may lead partly out of the box. The next probe
    keeps only the entries that this one has moved inwards, as an active-set method would."""
    sides = box.active(state.point.x)
    entries = zip(sides, lead.flat, lead.curvatures, strict=True)
    inward = [-side.astype(u.dtype) * u * jnp.sqrt(h) for side, u, h in entries]
    # At first, take the sign whose greatest move is inwards. Among few entries that shows little.
    flips = vectors.largest([jnp.maximum(u, 0) for u in inward]) < vectors.largest(inward)
    inward = vectors.scale(jnp.where(flips & ~(later & vectors.any_of(before)), -1, 1), inward)
    shrinks = vectors.any_of([u < 0 for u in inward])
    shrinks &= state.certificate.doubt == Doubt.DEGENERATE
    return [shrinks & (side != 0) & (u <= 0) for side, u in zip(sides, inward, strict=True)]


def _sizes(state: LoopState) -> Vector:
    return [jnp.maximum(jnp.abs(u), 1) for u in state.point.x]


def _reach(state: LoopState, lead: Lead, rise: Array) -> Vector:
    """How far each entry can go alone: until f has risen so much, and at most by its own size."""
    entries = zip(lead.curvatures, _sizes(state), strict=True)
    return [lax.rsqrt(h / rise + size**-2) for h, size in entries]


def _distance(x: Vector, y: Vector, reach: Vector) -> Array:
    return vectors.norm(list(map(vectors.ratio, vectors.sub(x, y), reach)))


def _weights(parts: Parts, state: LoopState, lead: Lead, everywhere: Array) -> Vector:
    """The flat direction in scaled variables, or a random one. Scaled, an entry with all but no
    curvature does not swamp the rest."""
    scaled = vectors.times(lead.flat, [jnp.sqrt(h) for h in lead.curvatures])
    scaled = vectors.scale(vectors.ratio(1, vectors.largest(scaled)), scaled)
    if not parts.scales:
        return scaled
    normal = vectors.random_normal(state.key, -state.counts.nfev - 1, scaled, apart=True)
    random = [everywhere | (h == 0) for h in lead.curvatures]
    return vectors.where(random, vectors.where(lead.movable, normal), scaled)


def _ray(
    parts: Parts, state: LoopState, way: Vector, clear_rise: Array, margin: Array, most: Array
) -> tuple[Vector, Array, Array]:
    """Go out along the way, to either side in turn, until f has fallen or has clearly risen. No
    entry moves by more than its own size.

    Returns that point, the change in f, and the number of values that it took.
    """
    origin, sizes = state.point, _sizes(state)
    share = jnp.minimum(parts.limits.max_step_norm / 2 / vectors.norm(sizes), 1)

    def at(alpha: Array) -> Vector:
        entries = zip(origin.x, way, vectors.scale(share, sizes), strict=True)
        x = [u + jnp.clip(alpha * w, -size, size) for u, w, size in entries]
        return parts.box.projected(x) if parts.box else x

    def trial(carry: tuple[Vector, Array, Array, Array, Array]) -> tuple[Any, ...]:
        x, alpha, best, rise, values = carry
        change = (parts.line_search.value(x)[0] - origin.fun).astype(alpha.dtype)
        falls = change < -_allowed(parts, state, margin, x)
        kept = falls | ((rise <= change) & (change < jnp.inf) & (rise < clear_rise))
        best, rise = vectors.select(kept, (alpha, change), (best, rise))
        # A quartic is to rise clearly, and not much more.
        growth = jnp.fmin((4 * clear_rise / jnp.maximum(rise, 0)) ** 0.25, _GROWTH)
        ends = falls | ((alpha < 0) & ((rise >= clear_rise) | (-alpha >= _FURTHEST)))
        alpha = jnp.where(ends, 0, jnp.where(alpha > 0, -alpha, -growth * alpha))
        return at(alpha), alpha, best, rise, values + 1

    zero = jnp.zeros_like(margin)
    _, _, best, rise, values = lax.while_loop(
        lambda carry: (jnp.abs(carry[1]) > 0) & (carry[4] < most),
        trial,
        (at(zero + _NEAREST), zero + _NEAREST, zero, -margin, jnp.int32(0)),
    )
    return at(best), rise, values


def _allowed(parts: Parts, incumbent: LoopState, margin: Array, x: Vector) -> Array:
    """A fall in f that shows nothing. A point that has passed `gtol` still has a slope."""
    if parts.limits.gtol is None:
        return margin
    return margin + 2 * incumbent.grad_norm * vectors.norm(vectors.sub(x, incumbent.point.x))


def _returned(
    parts: Parts, state: LoopState, search: Search, lead: Lead
) -> tuple[LoopState, Search]:
    """This round restarts from the edge of a plateau instead."""
    incumbent = search.incumbent
    most = parts.cost_left(state, search.returns) // GRADIENT_HALF_COST - 1
    x, gradients = plateau.edge(parts, incumbent, lead.curvatures, search.rounds - 1, most)
    counts = state.counts.plus(
        nfev=gradients, njev=gradients, half_cost=GRADIENT_HALF_COST * gradients
    )
    search = search._replace(
        distance=jnp.zeros_like(search.distance),
        rise=jnp.zeros_like(search.rise),
    )
    return state._replace(point=state.point._replace(x=x), counts=counts), search


def _compared(parts: Parts, restart: LoopState, search: Search) -> tuple[LoopState, Search]:
    """After a restart: go on from its point if that is lower, and otherwise go back."""
    incumbent, point, limits = search.incumbent, restart.point, parts.limits
    state = _restored(restart, incumbent)
    height = (point.fun - incumbent.point.fun).astype(search.rise.dtype)
    gap = vectors.wide_norm(vectors.sub(point.x, incumbent.point.x))
    # Far out along a null direction, f's terms and their rounding have grown with x.
    growth = vectors.largest(point.x) / jnp.maximum(vectors.largest(incumbent.point.x), 1)
    margin = jnp.maximum(search.margin, 64 * parts.eps * search.rise) * jnp.maximum(growth, 1)
    finite = jnp.isfinite(height) & jnp.isfinite(restart.grad_norm)
    lower = finite & (height < -_allowed(parts, incumbent, margin, point.x))
    escapes = lower & (state.spent.nit < limits.max_steps)

    # A restart that comes down to the incumbent's level far from it has followed a symmetry.
    in_valley = 2 * _distance(point.x, incumbent.point.x, search.reach) > search.distance
    in_valley &= height <= jnp.maximum(margin, _BACK * search.rise)
    symmetric = jnp.where(in_valley & (search.symmetric >= 0), jnp.int32(1), -1)
    symmetric = jnp.where(search.distance > 0, symmetric, search.symmetric)
    flops = max(parts.plan.objective.fun.flops, 1)
    full = jnp.clip(incumbent.spent.half_cost, int(min(_FLOPS / flops, _HALF_COST)), _HALF_COST)
    brief = (symmetric > 0) | (incumbent.ending >= Ending.MAX_STEPS)  # a failure claims nothing
    budget = jnp.where(brief, int(min(_VALLEY_HALF_COST, _VALLEY_FLOPS / flops)), full)
    if not limits.by_default_test:
        budget = jnp.where(incumbent.certificate.doubt == Doubt.DEGENERATE, budget, 0)
    again = (state.counts.half_cost - search.first_half_cost < budget) & (search.rounds < _ROUNDS)
    ending = first_of(
        (escapes, Ending.RUNNING),
        (lower, Ending.MAX_STEPS),
        (restart.ending == Ending.MAX_COST, Ending.MAX_COST),
        (again, Ending.RUNNING),
        otherwise=incumbent.ending,
    )
    again = ~escapes & (ending == Ending.RUNNING)

    kind, least = jnp.int32(Direction.PERTURBATION), incumbent.certificate.least
    moved = state._replace(
        point=point, grad_norm=restart.grad_norm, certificate=incumbent.certificate.left_behind()
    )
    moved = with_fresh_memory(moved.stepped(kind, gap, least, jnp.int32(0)), limits.gtol)
    # A later round's probe only draws another flat direction.
    probed = state.progress._replace(halt=jnp.int32(Halt.SATISFIED), tried_d=jnp.bool_(True))
    stays = state._replace(progress=vectors.select(again, probed, state.progress))
    state = vectors.select(escapes, moved, stays)._replace(ending=ending)
    state = state._replace(
        learned=parts.plan.preconditioner._restart(state.learned, state.point.grad)
    )
    if search.bounds and search.held:
        held, x = [entries & again for entries in search.held], state.point.x
        lower_side, upper_side = (vectors.where(held, x, side) for side in search.bounds)
        search = search._replace(bounds=(lower_side, upper_side))
    no = jnp.bool_(False)
    return state, search._replace(goes_on=again, symmetric=symmetric, restarts=no, returns=no)
