"""The one loop. Every entry point, preset and adapter runs `advance`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnc import _stopping, _tree
from jaxnc._krylov import learned as learning
from jaxnc._krylov import passes
from jaxnc._krylov.lanczos import Operator
from jaxnc._krylov.learned import Learned
from jaxnc._krylov.pairs import Pair
from jaxnc._method import directions, search
from jaxnc._method.directions import Path
from jaxnc._method.memory import CG_CAP, Memory, first_memory, remember, share_with_cg
from jaxnc._method.method import Method
from jaxnc._method.search import K, Point
from jaxnc._objective import Inputs, Objective
from jaxnc._records import Counts, Direction, Ending, Record
from jaxnc._stopping import Phase, Turn, Watch, first_of
from jaxnc._tree import Vector

_PROBE_MISS_PROBABILITY = 1e-3
_NULL_TRIAL_PRODUCTS = 16
# The rounding unit of TF32, in which a GPU multiplies float32 matrices by default.
_PRODUCT_NOISE = 2.0**-10


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that decides the compiled program, beside the types of its arguments."""

    method: Method
    objective: Objective
    learned: Learned | None
    records: bool  # keep `Iterate.record` up to date


class Limits(NamedTuple):
    gtol: Array | None
    max_steps: Array
    max_half_cost: Array
    max_step_norm: Array


class Pause(NamedTuple):
    """`advance` returns when the run has reached either total."""

    nit: Array
    half_cost: Array


class Iterate(NamedTuple):
    """The loop's carry. It can exist before any evaluation."""

    point: Point
    grad_norm: Array
    phase: Array
    ending: Array
    counts: Counts
    counted_from: Pause  # the totals at the last `init` or `refresh`
    memory: Memory
    learned: Any
    watch: Watch
    key: Array
    min_curvature: Array
    curvature_bound: Array
    record: Record
    history: Record | None

    @property
    def done(self) -> Array:
        return self.ending != Ending.RUNNING


@functools.partial(jax.jit, static_argnames=("outputs", "learned", "history"))
def blank(
    x: Vector, key: Array, outputs: tuple[Any, ...], learned: Learned | None, history: int | None
) -> Iterate:
    """An iterate at x that awaits its first evaluation. `outputs` types the value and aux."""
    dtype, zero = x[0].dtype, jnp.int32(0)
    fun, *aux = (jnp.zeros(output.shape, output.dtype) for output in outputs)
    nan = jnp.full((), jnp.nan, dtype)
    record = Record(fun + jnp.nan, nan, nan, zero - 1, nan, zero, nan.astype(float), zero)
    return Iterate(
        point=Point(x, fun + jnp.nan, aux, _tree.zeros_like(x)),
        grad_norm=nan,
        phase=jnp.int32(Phase.EVALUATE),
        ending=jnp.int32(Ending.RUNNING),
        counts=Counts(*[zero] * len(Counts._fields)),
        counted_from=Pause(zero, zero),
        memory=first_memory(dtype, learned._patience(_tree.size(x)) if learned else 0),
        learned=learned and learned._blank(x),
        watch=_stopping.first_watch(fun, nan, nan),
        key=key,
        min_curvature=nan,
        curvature_bound=jnp.full((), -jnp.inf, dtype),
        record=record,
        history=history and jax.tree.map(lambda entry: jnp.full(history, entry), record),
    )


def reopened(iterate: Iterate, x: Vector) -> Iterate:
    """The iterate at x, to be evaluated again. What it learned about curvature stays."""
    return iterate._replace(
        point=iterate.point._replace(x=x),
        phase=jnp.full_like(iterate.phase, Phase.EVALUATE),
        ending=jnp.full_like(iterate.ending, Ending.RUNNING),
        counted_from=Pause(iterate.counts.nit, iterate.counts.half_cost),
    )


@functools.lru_cache(maxsize=32)
def _compiled(plan: Plan) -> Any:
    # A jit of its own for each plan, so that leaving this cache frees the compiled code.
    def loop(iterate: Iterate, inputs: Inputs, limits: Limits, pause: Pause) -> Iterate:
        def goes_on(it: Iterate) -> Array:
            early = (it.counts.nit < pause.nit) & (it.counts.half_cost < pause.half_cost)
            return ~it.done & (early | (it.phase == Phase.EVALUATE))

        return lax.while_loop(
            goes_on, lambda it: _turn(plan, inputs, limits, it, goes_on(it)), iterate
        )

    return jax.jit(loop)


def advance(plan: Plan, iterate: Iterate, inputs: Inputs, limits: Limits, pause: Pause) -> Iterate:
    """Run until done or paused. A pending evaluation is always made."""
    return _compiled(plan)(iterate, inputs, limits, pause)


def _turn(plan: Plan, inputs: Inputs, limits: Limits, it: Iterate, live: Array) -> Iterate:
    """One evaluation, step or probe. Under `vmap`, a member that is not `live` does no work."""
    method, eps = plan.method, plan.objective.eps
    g, evaluating = it.point.grad, it.phase == Phase.EVALUATE
    probing = (it.phase == Phase.PROBE) & method.check_curvature
    funds = limits.max_half_cost - (it.counts.half_cost - it.counted_from.half_cost)
    funds = jnp.where(live, funds, 0)

    krylov = _krylov(plan, inputs, limits, it, jnp.where(evaluating, 0, funds // 4), probing)
    funds -= 4 * krylov.products
    preconditioned = plan.learned is not None or plan.objective.preconditioner is not None
    s, related = directions.newton_ray(method, krylov, g, it.grad_norm, eps, preconditioned)
    found = (krylov.d_curvature < 0) & (probing | method.negative_curvature)
    # Where H is singular, the probe's own sum lies in its null space. f may fall there too.
    singular = ~(krylov.spectrum.value > passes.probe_threshold(eps) * krylov.spectrum.norm)
    perturbing = probing & ~found & singular & ~krylov.cut_short
    d = directions.unit_ray(krylov.d, krylov.d_curvature, g)
    path = directions.choose(method, s, d, found, probing, g, it.grad_norm)
    path = path._replace(kind=jnp.where(perturbing, Direction.PERTURBATION, path.kind))

    searches = evaluating | ~probing | found | perturbing
    terms = _terms(plan, limits, it, path, related, krylov, jnp.where(searches, funds, 0))
    outcome, values, gradients = _search(plan, inputs, it.point, path, terms)
    grad_norm = _tree.wide_norm(outcome.point.grad)
    length = search.step_length(method, path, outcome.alpha)
    descends = outcome.accepted & ~evaluating & jnp.isfinite(grad_norm)
    if method.search == "paper":
        descends &= (outcome.point.fun < it.point.fun) | (grad_norm < it.grad_norm)
    may_step = it.counts.nit - it.counted_from.nit < limits.max_steps
    moved = descends & may_step
    changed = moved | evaluating
    point = _tree.select(changed, outcome.point, it.point)
    grad_norm = jnp.where(changed, grad_norm, it.grad_norm)

    alone = values if method.search == "paper" else 0
    added = Counts(
        nit=moved,
        nfev=values + (evaluating & (method.search == "paper")).astype(values.dtype),
        njev=gradients,
        ncg=krylov.iterations,
        nhev=krylov.products,
        half_cost=alone + 2 * gradients + 4 * krylov.products,
        found=moved & found,
        used=moved & found & (path.kind != Direction.NEWTON),
    )
    counts = jax.tree.map(lambda total, more: total + more.astype(total.dtype), it.counts, added)

    definite = related & (krylov.d_curvature >= 0) & (krylov.iterations > 0) & krylov.finite
    turn = Turn(
        phase=it.phase,
        moved=moved,
        before=it.point.fun,
        fun=point.fun,
        grad_norm=grad_norm,
        length=jnp.where(moved, length, 0),
        newton_size=jnp.where(
            definite, _stopping.relative_size(s.vector, it.point.x, it.watch), jnp.inf
        ),
        newton_gain=jnp.where(definite, -s.slope / 2, jnp.inf),
        model_held=moved & definite & (outcome.change <= s.slope / 4),
        half_cost=counts.half_cost - it.counted_from.half_cost,
        nit=counts.nit - it.counted_from.nit,
    )
    size = _tree.norm(point.x)
    watch = _tree.select(
        evaluating,
        _stopping.first_watch(point.fun, grad_norm, size),
        _stopping.observe(it.watch, turn, eps),
    )
    watch, phase, ending = _stopping.judge(watch, turn, limits.gtol, eps, method.search == "tuned")

    small = _stopping.gradient_is_small(grad_norm, watch, limits.gtol, eps)
    success = first_of((small, Ending.SMALL_GRADIENT), otherwise=Ending.AT_ROUNDING)
    if method.check_curvature:
        null_trials = jnp.where(moved, 0, watch.null_trials + jnp.where(probing, krylov.products, 0))
        watch = watch._replace(null_trials=null_trials)
        verdict = first_of(
            (~krylov.finite, Ending.PRODUCTS_NOT_FINITE),
            (perturbing & (null_trials < _NULL_TRIAL_PRODUCTS), Ending.RUNNING),
            (found & (d.curvature < -_PRODUCT_NOISE * krylov.spectrum.norm), Ending.CURVATURE_UNUSABLE),
            (krylov.spectrum.norm == 0, Ending.FLAT),
            otherwise=success,
        )
        settled = probing & ~moved
        restless = probing & moved & _stopping.is_stuck(watch, turn)
        phase = jnp.where(settled, Phase.PROBE, phase)
        ending = first_of((settled, verdict), (restless, Ending.NO_PROGRESS), otherwise=ending)
    else:
        ending = jnp.where(phase == Phase.PROBE, success, ending)

    running = ending == Ending.RUNNING
    unbounded = outcome.saw_minus_infinity | (watch.travelled >= _stopping.horizon(watch, eps) / 2)
    ending = first_of(
        (evaluating & ~(jnp.isfinite(point.fun) & jnp.isfinite(grad_norm)), Ending.START_NOT_FINITE),
        (~evaluating & unbounded, Ending.UNBOUNDED),
        (descends & ~may_step, Ending.MAX_STEPS),
        (~changed & (krylov.cut_short | (searches & outcome.cut_short)), Ending.MAX_COST),
        (running & (phase == Phase.STEP) & (turn.nit >= limits.max_steps), Ending.MAX_STEPS),
        otherwise=ending,
    )

    memory = remember(it.memory, path, outcome, length, krylov.iterations)
    if plan.learned is not None:
        memory = share_with_cg(memory, outcome, path, krylov.iterations)
    memory = _tree.select(moved, memory, it.memory)
    radius = jnp.maximum(1, size / 10)
    memory = memory._replace(radius=jnp.where(evaluating, radius, memory.radius))
    following = it._replace(
        point=point,
        grad_norm=grad_norm,
        phase=phase,
        ending=ending,
        counts=counts,
        memory=memory,
        watch=watch,
    )
    if plan.learned is not None:
        w, y = _tree.sub(point.x, it.point.x), _tree.sub(point.grad, g)
        plain = related & (krylov.iterations == 0)
        pair = Pair(w, y, jnp.where(plain, -outcome.alpha**2 * s.slope, jnp.nan))
        from_cg = Pair(krylov.d, krylov.d_product, jnp.full_like(grad_norm, jnp.nan))
        count = first_of((~moved, 0), (~probing & (krylov.iterations > 1), 2), otherwise=1)
        state = learning.learn(plan.learned, it.learned, from_cg, pair, count, eps)
        following = following._replace(learned=state)
    if method.check_curvature:
        unknown = (jnp.full_like(grad_norm, jnp.nan), jnp.full_like(grad_norm, -jnp.inf))
        least, bound = _tree.select(evaluating, unknown, (it.min_curvature, it.curvature_bound))
        probed = probing & (krylov.iterations > 0)
        bound = jnp.where(probed & krylov.finite, krylov.spectrum.bound, bound)
        following = following._replace(
            min_curvature=jnp.where(probed, krylov.spectrum.value, least),
            # The bound is one on H at the probed point.
            curvature_bound=jnp.where(moved, -jnp.inf, bound),
        )
    if plan.records:
        along_s = jnp.where(krylov.iterations > 0, s.curvature / s.norm**2, jnp.nan)
        record = Record(
            fun=point.fun,
            grad_norm=grad_norm,
            step_size=outcome.alpha,
            direction=path.kind,
            min_curvature=jnp.where(found, d.curvature, jnp.where(probing, krylov.spectrum.value, along_s)),
            ncg=krylov.iterations,
            cost=counts.half_cost.astype(it.record.cost.dtype) / 2,
            nit=counts.nit,
        )
        following = following._replace(record=_tree.select(moved, record, it.record))
    if it.history is not None:
        index = jnp.where(moved, turn.nit - 1, len(it.history.fun))
        history = jax.tree.map(
            lambda column, entry: column.at[index].set(entry, mode="drop"), it.history, record
        )
        following = following._replace(history=history)
    return following


def _krylov(
    plan: Plan, inputs: Inputs, limits: Limits, it: Iterate, allowance: Array, probing: Array
) -> passes.Outcome:
    """CG from −g, or the probe from a random vector."""
    method, objective, eps = plan.method, plan.objective, plan.objective.eps
    x, dtype = it.point.x, it.grad_norm.dtype
    precondition: Any = None
    if plan.learned is not None:
        precondition = functools.partial(plan.learned._apply, it.learned)
    elif objective.preconditioner is not None:
        precondition = functools.partial(objective.precondition, inputs, x)

    least, greatest = method.probe_iterations
    effort = jnp.clip((it.counts.half_cost - it.counted_from.half_cost) // 16, least, greatest)
    stepping = it.phase == Phase.STEP
    steps = it.counts.nit - it.counted_from.nit
    tolerance = jnp.asarray(method.forcing(it.grad_norm, steps), dtype)
    limit, capacity = jnp.int32(CG_CAP), CG_CAP if method.d_rule == "ritz" else greatest
    if method.safeguards == "tuned":
        floor = 0 if limits.gtol is None else limits.gtol / (2 * it.grad_norm)
        tolerance = jnp.maximum(jnp.maximum(tolerance, floor), 10 * eps)
        limit = it.memory.budget
        if plan.learned is not None:
            limit = jnp.where(it.memory.wait > 0, 0, limit)
    tolerance = jnp.where(stepping, tolerance, eps**0.5)
    limit = jnp.where(stepping, limit, jnp.where(probing, effort, jnp.maximum(effort, limit)))
    limit = jnp.where(it.phase == Phase.EVALUATE, 0, limit)

    # At unit length, nothing overflows in the recurrence.
    size = jnp.where(it.grad_norm > 0, it.grad_norm, 1)
    b = _tree.scale(-1 / size, it.point.grad)
    preconditioned = precondition and precondition(b)

    def solve() -> passes.Outcome:
        task = passes.Task(b, preconditioned, limit, allowance, tolerance, probing)
        if method.check_curvature:
            task = _tree.when(probing, functools.partial(_as_probe, it), task)
        negative_pivots = method.s_rule == "all-pivots"
        operator = Operator(objective.hessian(inputs, x), precondition, eps, negative_pivots)
        ritz = method.d_rule == "ritz"
        outcome = passes.solve(operator, task, capacity, ritz, method.check_curvature)
        if method.check_curvature:
            null = _tree.select(_tree.largest(outcome.s) > 0, outcome.s, task.b)
            flat = probing & ~(outcome.d_curvature < 0)
            outcome = outcome._replace(d=_tree.select(flat, null, outcome.d))
        return outcome

    def skip() -> passes.Outcome:
        return passes.skipped(preconditioned or b, cut_short=limit > 0)

    outcome = lax.cond((limit > 0) & (allowance > 0), solve, skip)
    return outcome._replace(
        s=_tree.scale(size, outcome.s), s_curvature=size**2 * outcome.s_curvature
    )


def _as_probe(it: Iterate, task: passes.Task) -> passes.Task:
    b = _tree.random_normal(it.key, it.counts.nhev, task.b)
    tolerance = _PROBE_MISS_PROBABILITY / _tree.norm(b)
    return task._replace(b=b, preconditioned=task.preconditioned and b, tolerance=tolerance)


def _terms(
    plan: Plan,
    limits: Limits,
    it: Iterate,
    path: Path,
    related: Array,
    krylov: passes.Outcome,
    funds: Array,
) -> search.Terms:
    method, eps, ray = plan.method, plan.objective.eps, path.ray
    dtype, evaluating = ray.norm.dtype, it.phase == Phase.EVALUATE
    noise = _stopping.noise(it.point.fun, it.watch, it.phase != Phase.STEP, eps).astype(dtype)
    distance = jnp.minimum(limits.max_step_norm, _stopping.horizon(it.watch, eps))
    first = jnp.ones((), dtype)
    if method.search == "tuned":
        within_radius = search.longest_step(method, path, it.memory.radius)
        scaled = related | (path.kind == Direction.CURVE)
        if plan.learned is not None:
            scaled &= (krylov.iterations > 0) | (it.learned.count > 0)
        first = jnp.where(scaled, jnp.minimum(1, within_radius), within_radius)
    first = jnp.where(path.kind == Direction.NEGATIVE_CURVATURE, it.memory.sigma, first)
    if method.check_curvature:
        # Perturbations grow from small to about one in each entry.
        reach = jnp.maximum(_tree.size(it.point.x) ** 0.5, it.watch.first_size)
        perturbing = path.kind == Direction.PERTURBATION
        first = jnp.where(perturbing, reach / 4**5, first)
        distance = jnp.where(perturbing, jnp.minimum(distance, reach), distance)
    # The paper's search needs a gradient after its values.
    trials = funds // 2 if method.search == "tuned" else jnp.where(evaluating, 0, funds - 2)
    return search.Terms(
        first=first,
        longest=search.longest_step(method, path, distance),
        trials=trials,
        noise=noise,
        steep=jnp.where(krylov.iterations > 0, K("STEEP", 0.25), K("STEEPQ", 0.9)).astype(dtype),
        unconditional=evaluating,
    )


def _search(
    plan: Plan, inputs: Inputs, origin: Point, path: Path, terms: search.Terms
) -> tuple[search.Found, Array, Array]:
    """The search's outcome with its gradient, and the numbers of trials and of gradients."""
    objective, tuned = plan.objective, plan.method.search == "tuned"

    def with_gradient(x: Vector) -> tuple[Array, list[Array], Vector]:
        fun, aux, grad = objective.value_and_grad(inputs, x)
        return fun.astype(origin.fun.dtype), aux, grad

    def value_alone(x: Vector) -> tuple[Array, list[Array], None]:
        fun, aux = objective.value(inputs, x)
        return fun.astype(origin.fun.dtype), aux, None

    evaluate = with_gradient if tuned else value_alone
    found = search.search(plan.method, evaluate, origin, path, terms, objective.eps)
    if tuned:
        return found, found.trials, found.trials
    accepted = found.accepted | terms.unconditional
    point = _tree.when(accepted, lambda point: Point(point.x, *with_gradient(point.x)), found.point)
    return found._replace(point=point), found.trials, accepted.astype(found.trials.dtype)
