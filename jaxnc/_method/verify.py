"""At one point: Newton's step, the stopping test and the probe. It moves nothing.

docs/stopping.md has the test in words.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import backend, vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method import curvature, stopping
from jaxnc._method.curvature import Accuracy, Curvature
from jaxnc._method.plan import Parts
from jaxnc._method.probe import Probe
from jaxnc._method.records import Certificate, Counts, Directions, Doubt, first_of
from jaxnc._method.state import LoopState
from jaxnc._method.stopping import Halt
from jaxnc._precondition.protocol import GRADIENT_HALF_COST, PRODUCT_HALF_COST

_FLAT, _FLAT_MARGIN = 256, 100  # a curvature, in eps; and a factor on the tolerance
_MODEL_STEPS = 16  # the quadratic model is tested at least this many Newton steps away
_FAR = 0.618 / 16  # of the size of x; no round number, which might be a stationary point
# The spacing of bfloat16, the coarsest format in which accelerators multiply float32 matrices.
_PRODUCT_NOISE = 2.0**-7


class Check(NamedTuple):
    """What the probe and the test of the quadratic model have found."""

    made: Array
    certificate: Certificate
    d: Vector
    d_curvature: Array  # there is a d only where this is negative
    flat: Vector  # a random direction of little curvature, which moves no frozen entry
    movable: Vector  # the entries that are not frozen
    curvatures: Vector  # of each entry: 1/D², or 0 if its whole row of H is zero
    indefinite: Array  # by more than coarse products could cause
    vanishes: Array  # H is zero
    finite: Array  # every product was
    products: Array
    cut_short: Array  # the cost ran out

    @staticmethod
    def none(x: Vector) -> "Check":
        no, zeros, dtype = jnp.bool_(False), vectors.zeros_like(x), x[0].dtype
        return Check(
            made=no,
            certificate=Certificate.none(dtype),
            d=zeros,
            d_curvature=jnp.zeros((), dtype),
            flat=zeros,
            movable=[jnp.zeros_like(u, bool) for u in x],
            curvatures=zeros,
            indefinite=no,
            vanishes=no,
            finite=~no,
            products=jnp.int32(0),
            cut_short=no,
        )


class Finding(NamedTuple):
    newton: Directions
    passed: Array  # the stopping test
    at_noise: Array  # and only thanks to the noise
    negligible: Array  # a reduction of f that does not count
    check: Check
    counts: Counts  # with the work that this took


def least_half_cost(parts: Parts) -> int:
    """With less left than this, `verify` cannot begin."""
    kind = parts.factorisation
    products = kind._products(parts.plan.objective.space.size) if kind else 1
    return PRODUCT_HALF_COST * products * (2 if parts.box else 1) + GRADIENT_HALF_COST


def verify(parts: Parts, state: LoopState, last_resort: Array, cost_left: Array) -> Finding:
    """Test the point at which a descent has halted, and check it for a saddle if it passes.

    As a `last_resort`, a point that has nearly passed is checked too.
    """
    (x, fun, _, _), progress, limits, eps = state.point, state.progress, parts.limits, parts.eps
    tolerance = stopping.tolerance(progress, fun, limits, eps)
    noise = stopping.noise(progress, fun, eps)
    gain = (progress.newton_fun - fun).astype(noise.dtype)  # since Newton's step was last tried
    satisfied = _is_satisfied(parts, state, tolerance)

    free, probed, degenerate = _free(parts, state)
    problem = parts.subproblem(state, free, cost_left - GRADIENT_HALF_COST)  # for `_look_aside`
    if kind := parts.factorisation:
        hessian = curvature.by_factors(kind, problem, probed)
    else:
        error = _unseen(parts, fun, tolerance) if limits.by_default_test else tolerance
        untried = gain > jnp.maximum(tolerance, noise)
        accuracy = Accuracy(
            wanted=~satisfied, full=progress.halt != Halt.TURN, error=error, for_step=untried
        )
        hessian = curvature.by_cg(parts, state, problem, probed, accuracy)
    newton = hessian.newton
    decrement = jnp.abs(vectors.dot(problem.grad, newton.s)) / 2  # rounding can spoil its sign

    # The stopping test.
    rounding = (stopping.ROUNDINGS * eps) ** 2 * newton.x_square
    # The noise is known only roughly, and a descent that failed has shown it to be greater.
    noise = jnp.where(progress.failures > 0, stopping.NOISE_MARGIN, 1) * jnp.maximum(
        noise, rounding
    )
    # Beside a degenerate zero of f, CG and the steps may fail before the tolerance is met.
    zero = jnp.where(progress.failures > 0, eps * jnp.minimum(progress.gained, 1), 0)
    at_zero = jnp.abs(fun).astype(zero.dtype) < zero
    negligible = jnp.maximum(jnp.maximum(tolerance, noise), jnp.where(at_zero, zero, 0))
    needs_no_try = decrement <= eps**2 * newton.x_square  # the step is in the last bit of x
    still_to_gain = jnp.where(needs_no_try, decrement, jnp.maximum(decrement, gain))
    passed = satisfied
    if limits.by_decrement:
        trusted = (hessian.solved | at_zero) & newton.accurate & Halt.is_final(progress.halt)
        if limits.by_default_test:
            trusted &= ~_may_hide_more(parts, fun, hessian, decrement, tolerance, negligible)
        # Noise does not excuse a missed `gtol`.
        passed |= trusted & (still_to_gain <= (negligible if limits.gtol is None else tolerance))

    check = Check.none(x)
    if parts.plan.method.check_curvature:
        terms = stopping.terms(fun, state.first_fun, noise.dtype)
        # At a singular start, the rounding of g alone can make the decrement vast.
        linear = jnp.where(progress.gained <= noise, state.grad_norm * vectors.norm(x), jnp.inf)
        nearly = jnp.fmin(decrement, linear) <= stopping.SLIGHT * terms
        nearly &= last_resort & (limits.gtol is None)
        check = backend.branch(
            (passed | nearly) & ~newton.cut_short,
            lambda: _checked(parts, state, hessian, tolerance, degenerate),
            lambda: Check.none(x),
        )
    counts = state.counts.plus(
        nfev=check.made,
        njev=check.made,
        ncg=newton.iterations + (0 if kind else check.products),
        nhev=newton.products + check.products,
        half_cost=hessian.half_cost
        + PRODUCT_HALF_COST * check.products
        + jnp.where(check.made, GRADIENT_HALF_COST, 0),
    )
    at_noise = ~satisfied & (still_to_gain > tolerance)
    return Finding(newton, passed, at_noise, negligible, check, counts)


def _is_satisfied(parts: Parts, state: LoopState, tolerance: Array) -> Array:
    """Whether the user's own test has passed, which needs no Newton step."""
    progress, limits = state.progress, parts.limits
    satisfied = stopping.is_stationary(state.grad_norm, limits.gtol)
    satisfied |= progress.halt == Halt.SATISFIED
    if limits.ftol is None:
        return satisfied
    # New `args` may have changed f since the window closed.
    unchanged = jnp.abs(progress.window.fun - state.point.fun).astype(tolerance.dtype) <= tolerance
    return satisfied | ((progress.halt == Halt.WITHIN_FTOL) & unchanged)


def _may_hide_more(
    parts: Parts,
    fun: Array,
    hessian: Curvature,
    decrement: Array,
    tolerance: Array,
    negligible: Array,
) -> Array:
    """Where s follows curvature that is lost in rounding, it may promise far too little. Then it
    must promise nothing that f could show, unless f itself is negligible."""
    size = jnp.abs(fun).astype(tolerance.dtype)
    step = list(map(vectors.ratio, hessian.newton.s, hessian.scaling))
    is_flat = 2 * decrement < _FLAT * parts.eps * vectors.dot(step, step)
    is_flat |= (hessian.newton.residual == jnp.inf) & (
        parts.factorisation is None
    )  # CG has stopped at such curvature, or at worse
    return is_flat & (decrement > _unseen(parts, fun, tolerance)) & (size > negligible)


def _unseen(parts: Parts, fun: Array, tolerance: Array) -> Array:
    """A reduction far under the tolerance, or in the last bits of f."""
    rounding = 2 * parts.eps * jnp.abs(fun).astype(tolerance.dtype)
    return jnp.maximum(rounding, tolerance / _FLAT_MARGIN)


def _free(parts: Parts, state: LoopState) -> tuple[Vector | None, Vector | None, Array]:
    """The entries that Newton's step may move, those that the probe looks at, and whether one of
    these rests on a bound."""
    if parts.box is None:
        return None, None, jnp.bool_(False)
    (x, _, _, grad), gtol = state.point, parts.limits.gtol
    interior = parts.box.interior(x)
    # While bounds cut Newton's steps short, the run settles on one face before it leaves that.
    leaves = state.progress.halt != Halt.BLOCKED
    entries = zip(interior, parts.feasible_grad(state.point), strict=True)
    free = [inside | (leaves & (g != 0)) for inside, g in entries]
    zero_slope = parts.eps ** (2 / 3) * state.progress.largest_grad if gtol is None else gtol
    resting = parts.box.degenerate(x, grad, zero_slope)
    return free, [a | b for a, b in zip(interior, resting, strict=True)], vectors.any_of(resting)


def _checked(
    parts: Parts, state: LoopState, hessian: Curvature, tolerance: Array, degenerate: Array
) -> Check:
    probe = hessian.probe()
    spectrum, has_d = probe.spectrum, probe.d_curvature < 0
    # A point counts as singular wherever its curvature does not show a strict minimum.
    singular = spectrum.singular | has_d
    flat, movable, model_holds = _look_aside(parts, state, hessian, probe, singular, tolerance)
    if parts.limits.by_default_test:
        singular |= ~(model_holds & _is_short(parts, state, hessian)) & (spectrum.least < jnp.inf)
    proved = spectrum.bound > 0
    if parts.plan.objective.hvp_name == "finite-difference":
        # Where f is noisy, so is g, and a difference of gradients proves nothing.
        progress = state.progress
        proved &= progress.noise <= stopping.ROUNDINGS * parts.eps * jnp.abs(
            state.point.fun
        ).astype(tolerance.dtype)
    # The way down along d may lead out of the box, which is NP-hard to decide.
    blocked = degenerate & has_d
    doubt = first_of(
        (blocked, Doubt.DEGENERATE),
        (singular, Doubt.SINGULAR),
        (proved, Doubt.NONE),
        (probe.finished, Doubt.ILL_CONDITIONED),
        otherwise=Doubt.CUT_SHORT,
    )
    certificate = Certificate(spectrum.least, spectrum.bound, singular & ~blocked, doubt)
    return Check(
        made=jnp.bool_(True),
        certificate=vectors.select(probe.finite, certificate, Certificate.none(tolerance.dtype)),
        d=vectors.where(movable, probe.d),
        d_curvature=probe.d_curvature,
        flat=flat,
        movable=movable,
        curvatures=probe.curvatures,
        indefinite=~degenerate & (spectrum.least < -_PRODUCT_NOISE * spectrum.norm),
        vanishes=(spectrum.norm == 0) & jnp.isfinite(spectrum.least),
        finite=probe.finite,
        products=probe.products,
        cut_short=probe.cut_short,
    )


def _look_aside(
    parts: Parts,
    state: LoopState,
    hessian: Curvature,
    probe: Probe,
    singular: Array,
    tolerance: Array,
) -> tuple[Vector, Vector, Array]:
    """One gradient along the probe's soft direction u. It gives u without the frozen entries, the
    entries that are not frozen, and whether the quadratic model holds there.

    Scaling makes an inflection or a plateau look well curved. Its model fails before f has risen by
    the tolerance.
    """
    origin, spectrum = state.point, probe.spectrum
    length = vectors.wide_norm(spectrum.soft)
    u = vectors.scale(vectors.ratio(1, length), spectrum.soft)
    bend = jnp.abs(spectrum.soft_curvature) / length / length
    size = jnp.maximum(vectors.largest(origin.x), 1) * vectors.size(u) ** 0.5
    distance = _FAR * size  # near x, the gradient of an entry that is not frozen may round to zero
    if parts.limits.by_default_test:
        # A gradient that happens to be under the rounding of x shows no more than one of that size.
        grad_square = jnp.maximum(hessian.grad_square, parts.eps**2 * hessian.newton.x_square)
        rise = jnp.maximum(tolerance, _MODEL_STEPS**2 * grad_square / 2 / spectrum.scaled_least)
        distance = jnp.where(singular, distance, jnp.fmin(jnp.sqrt(2 * rise / bend), size))
    x = vectors.axpy(jnp.minimum(distance, parts.limits.max_step_norm), u, origin.x)
    trial = parts.evaluated(parts.box.projected(x) if parts.box else x)

    # u is near an eigenvector, so for any step w, the slope along u changes by its curvature × u'w.
    step, change = vectors.sub(trial.x, origin.x), vectors.sub(trial.grad, origin.grad)
    along, actual = vectors.dots((u, step), (u, change))
    holds = jnp.abs(actual - bend * along) <= jnp.abs(bend * along) / 2
    # An entry with no curvature and no gradient even there is unused or behind `stop_gradient`.
    entries = zip(trial.grad, probe.curvatures, strict=True)
    movable = [(g != 0) | ((h > 0) & parts.scales) for g, h in entries]
    if parts.box:  # a bound may have kept the trial from showing anything
        movable = [a | b for a, b in zip(movable, parts.box.outside(x), strict=True)]
    return vectors.where(movable, u), movable, holds


def _is_short(parts: Parts, state: LoopState, hessian: Curvature) -> Array:
    """Whether Newton's step changes each entry by a negligible share. On a plateau it does not."""
    x, grad = state.point.x, parts.feasible_grad(state.point)
    # An entry near 0 counts as having the run's own scale, but at most 1.
    floor = jnp.minimum(vectors.largest(x) + vectors.largest(state.start), 1)
    # CG may not have resolved an entry whose gradient is tiny, so its own step counts too.
    entries = zip(x, hessian.newton.s, hessian.scaling, grad, strict=True)
    share = parts.eps ** (1 / 3)
    return ~vectors.any_of(
        [
            jnp.maximum(jnp.abs(s), jnp.abs(d * (d * g))) > share * (jnp.abs(u) + floor)
            for u, s, d, g in entries
        ]
    )
