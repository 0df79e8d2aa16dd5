"""Step 2, first half: s and d, from one run of CG or from the factorised Hessian."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import backend, lanczos, passes, vectors
from jaxnc._linalg.backend import pack
from jaxnc._linalg.lanczos import Operator
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._method import flat, probe, units
from jaxnc._method.effort import Allotment
from jaxnc._method.flat import Surroundings
from jaxnc._method.probe import Certificate, Reading
from jaxnc._method.records import Request
from jaxnc._precondition import hessian
from jaxnc._precondition.protocol import PRODUCT_HALF_COST, Model, Site

# An accurate solve adds this multiple of D² to M, which lacks what the units of x hid from it.
_SHARE_OF_UNITS = 1 / 8
# The model is tested this many Newton steps away, unless one is within this many roundings of x.
_TEST_STEPS, _TEST_ROUNDINGS = 16, 16


class Survey(NamedTuple):
    """What an accurate solve or a probe learned of the point."""

    size: Array  # x'inverse(D²)x: the size of the terms that curvature puts in f
    slope: Array  # |Dg|²
    uneven: Array  # the units of x hinder an ordinary step
    certificate: Certificate
    norm: Array  # about |H|
    rise: Array  # the model is to be tested where it predicts this rise; 0 for no test
    needs_ladder: Array
    retreats: Array


class Directions(NamedTuple):
    s: Vector
    s_curvature: Array  # s'Hs, kept only where negative pivots are summed
    s_bend: Array  # if s is the chord of a curve, the part of g's that the curve's tangent lacks
    first_curvature: Array  # g'Hg / g'g, or NaN
    d: Vector  # of any length and sign; after a probe with none to offer, the ladder's direction
    d_curvature: Array  # d'Hd; there is a d only where this is negative
    d_product: Vector  # Hd, where d is CG's last direction and its pivot is positive
    d_multiple: Array  # of d, that s holds; 0 if not known
    iterations: Array  # of CG; a factorisation counts as one
    products: Array
    residual: Array  # of s, relative to g
    indefinite: Array
    finite: Array
    cut_short: Array  # the funds ran out
    accurate: Array
    survey: Survey
    root: Array | None  # `probe.inverse_root`, where sharpening waits for the loop's end


@dataclasses.dataclass(frozen=True)
class Finder:
    """How s and d are found. Every field is fixed before tracing."""

    krylov: Callable[[Operator, passes.Task], passes.Outcome] | None  # None: always factorise
    operator: Callable[[LinearMap, LinearMap | None], Operator]
    step_shift: float  # of |H|, in CG's ordinary steps
    exact_checks: bool  # factorise for an accurate solve or a probe
    probes: bool
    trace: Callable[[Any], Array | None]  # of M, from its state
    rescales: bool  # an accurate solve or a probe by CG measures the units of x first
    tests_model: bool  # a probe that finds a minimum is checked against the loss itself

    def __call__(
        self, site: Site, model: Model, request: Request, allotment: Allotment, around: Surroundings
    ) -> Directions:
        checking = request.accurate | request.probing
        # Keep one product's worth for the search, or the work of CG would be lost.
        allowance = (request.funds - model.work.half_cost) // PRODUCT_HALF_COST
        allowance -= (~request.probing).astype(allowance.dtype)
        wanted = checking | (allotment.limit > 0)
        exact = wanted & (checking & self.exact_checks | (self.krylov is None))
        affordable = allowance >= jnp.where(exact, vectors.size(site.x), 1)

        found = pack(self._by_model(site, model, cut_short=wanted & ~affordable))
        if self.krylov is not None:
            found = lax.cond(
                wanted & affordable & ~exact,
                lambda: pack(self._by_cg(site, model, request, allotment, allowance, around)),
                lambda: found,
            )
        if self.exact_checks or self.krylov is None:
            found = backend.when(
                exact & affordable, lambda _: pack(self._by_factors(site, request, around)), found
            )
        return found.open()

    def _by_model(self, site: Site, model: Model, cut_short: Array) -> Directions:
        """s = −Mg, with no product."""
        s = site.masked(model.step or vectors.scale(site.grad_norm, model.downhill))
        zero, none, no = jnp.zeros_like(site.grad_norm), jnp.int32(0), jnp.bool_(False)
        survey = Survey(zero, zero, no, probe.no_certificate(zero.dtype), zero, zero, no, no)
        n = vectors.size(s)
        root = jnp.zeros((n, n), zero.dtype) if self.krylov is None and self.probes else None
        return Directions(
            s=s,
            s_curvature=zero,
            s_bend=zero + model.bend,
            first_curvature=zero,
            d=s,
            d_curvature=zero,
            d_product=s,
            d_multiple=zero,
            iterations=none,
            products=none,
            residual=zero + 1,
            indefinite=no,
            finite=~no,
            cut_short=cut_short,
            accurate=no,
            survey=survey,
            root=root,
        )

    def _by_cg(
        self,
        site: Site,
        model: Model,
        request: Request,
        allotment: Allotment,
        allowance: Array,
        around: Surroundings,
    ) -> Directions:
        assert self.krylov is not None
        eps, product, apply = site.objective.eps, site.hessian(), _masked(site, model.apply)
        checks = not self.exact_checks
        probing, accurate = request.probing & checks & self.probes, request.accurate & checks
        b, mb, size = site.downhill, site.masked(model.downhill), site.grad_norm
        survey = self._by_model(site, model, probing).survey
        x_norm, measure, spent = request.scale, None, jnp.int32(0)
        if checks and self.rescales:
            measure = units.measured(site, product, jnp.where(probing | accurate, allowance, 0))
            product, apply, b, mb = _in_units(measure, accurate, product, apply, b, mb)
            length = vectors.wide_norm(b)
            b, mb = (vectors.scale(vectors.ratio(1, length), v) for v in (b, mb))
            size, spent = size * length, measure.products
            x_norm = vectors.wide_norm(list(map(vectors.ratio, site.x, measure.scales)))
            survey = survey._replace(size=x_norm**2, slope=size**2, uneven=measure.uneven)
        if checks and self.probes:
            draw = functools.partial(vectors.random_normal, site.key, site.stream)
            noise = backend.when(probing, draw, b)
            b = vectors.where(measure.scales, noise) if measure else site.masked(noise)

        def by_purpose(probe: Array | float, accurate_solve: float, step: Array | float) -> Array:
            return jnp.where(probing, probe, jnp.where(accurate, accurate_solve, step))

        empty = ~(vectors.largest(b) > 0) if site.free or measure else jnp.bool_(False)
        limit = jnp.where(probing, 0, allotment.limit)
        limit = jnp.maximum(limit, jnp.where(probing | accurate, request.iterations, 0))
        step_shift, excuse = jnp.full_like(size, self.step_shift), probe.excused(size, x_norm)
        task = passes.Task(
            b=b,
            preconditioned=apply and mb,
            limit=jnp.where(empty, 0, limit),
            allowance=allowance - spent,
            tolerance=by_purpose(probe.MISS_PROBABILITY, eps**0.5, allotment.tolerance),
            relative_shift=by_purpose(probe.relative_shift(eps), self.step_shift, step_shift),
            greatest_shift=excuse,
            absolute=probing,
        )
        # In these turns, b is not the gradient that M has followed.
        plain, guided = probing | request.tethered, jnp.bool_(False)
        if apply is None or not (checks and self.probes):
            outcome = self.krylov(self.operator(product, apply), task)
        elif (trace := self.trace(model.state)) is None:
            outcome = self._with_optional(product, apply, task, plain)
        else:
            norm = vectors.ratio(1, allotment.reach)
            # M has learned H, and not H + εI, so it hinders where it knows a curvature under ε.
            guided = probing & (norm > 0) & (trace * probe.relative_shift(eps) * norm < 1)
            norm = jnp.full_like(norm, units.LEAST_NORM) if measure else norm
            outcome, guided = self._with_guide(product, apply, task, plain, guided, norm, eps)

        def unscaled(v: Vector) -> Vector:
            return vectors.times(measure.scales, v) if measure else v

        found = Directions(
            s=unscaled(vectors.scale(size, outcome.s)),
            s_curvature=size**2 * outcome.s_curvature,
            s_bend=jnp.zeros_like(size),
            first_curvature=jnp.where(accurate | bool(apply), jnp.nan, outcome.rows[0, 0]),
            d=unscaled(outcome.d),
            d_curvature=outcome.d_curvature,
            d_product=outcome.d_product,
            d_multiple=jnp.zeros_like(size),
            iterations=outcome.iterations,
            products=outcome.products + spent,
            residual=jnp.where(empty, 0, outcome.residual),
            indefinite=outcome.indefinite,
            finite=outcome.finite,
            cut_short=outcome.cut_short,
            accurate=accurate & outcome.finite & ~outcome.cut_short,
            survey=survey,
            root=None,
        )
        if not (checks and self.probes):
            return found

        def read(found: backend.Packed[Directions]) -> backend.Packed[Directions]:
            reading = probe.of_cg(outcome, b, site.masked(noise), measure, probing, guided)
            decrement = vectors.ratio(survey.slope, reading.softness)
            curvatures = measure.curvatures if measure else None
            args = site, request, around, reading, decrement, curvatures, noise
            return pack(self._probed(found.open(), *args))

        return backend.when_cheap(probing, read, pack(found)).open()

    def _with_optional(
        self, product: LinearMap, apply: LinearMap, task: passes.Task, plain: Array
    ) -> passes.Outcome:
        """CG, which does without M if it is to be `plain`."""
        assert self.krylov is not None
        operator = self.operator(product, functools.partial(backend.when_cheap, ~plain, apply))
        mb = vectors.select(plain, task.b, task.preconditioned)
        return self.krylov(operator, task._replace(preconditioned=mb))

    def _with_guide(
        self,
        product: LinearMap,
        apply: LinearMap,
        task: passes.Task,
        plain: Array,
        guided: Array,
        norm: Array,
        eps: float,
    ) -> tuple[passes.Outcome, Array]:
        """The same, but a `guided` probe first tries to do with M."""
        guided_shift = probe.guided_shift(norm, task.greatest_shift, eps)

        def attempt(guided: Array, spent: Array) -> passes.Outcome:
            shift, mb = jnp.where(guided, guided_shift, 0), task.preconditioned
            own = task._replace(
                preconditioned=backend.when_cheap(guided, lambda _: apply(task.b), mb),
                allowance=task.allowance - spent,
                tolerance=jnp.where(guided, probe.GUIDED_RESIDUAL, task.tolerance),
                relative_shift=jnp.where(guided, 0, task.relative_shift),
                euclidean=guided,
            )
            outcome = self._with_optional(
                lambda v: vectors.axpy(shift, v, product(v)), apply, own, plain & ~guided
            )
            return outcome._replace(
                shift=outcome.shift + shift, norm=jnp.where(guided, norm, outcome.norm)
            )

        return probe.after_guide(attempt, guided)

    def _by_factors(self, site: Site, request: Request, around: Surroundings) -> Directions:
        exact, eps = hessian.factorised(site), site.objective.eps
        factors, x, g = exact.factors, vectors.ravel(site.x), exact.units * vectors.ravel(site.grad)
        slopes = factors.along(g)
        s = -factors.combine(slopes / factors.pivots)
        index = jnp.argmin(factors.curvatures)
        d = factors.combine((jnp.arange(len(x), dtype=index.dtype) == index).astype(x.dtype))
        size, slope = jnp.sum(exact.curvatures * x * x), jnp.sum(g * g)
        excused = probe.excused(jnp.sqrt(slope), jnp.sqrt(size))
        shift = lanczos.capped(probe.relative_shift(eps), excused, jnp.ones_like(size), eps)
        least = jnp.min(factors.curvatures)
        negative = least < -jnp.where(request.probing, shift, exact.floor)

        found = self._by_model(site, Model(None, None, site.grad), jnp.bool_(False))
        found = found._replace(
            s=vectors.unravel(exact.units * s, site.x),
            d=vectors.unravel(exact.units * d, site.x),
            d_curvature=jnp.where(negative, least, 0),
            d_multiple=jnp.where(
                request.probing, 0, jnp.abs(jnp.sum(d * g)) / jnp.maximum(-least, exact.floor)
            ),
            first_curvature=found.first_curvature + jnp.nan,
            iterations=jnp.int32(1),
            products=jnp.int32(len(x)),
            residual=jnp.zeros_like(size),
            indefinite=least <= 0,
            finite=exact.finite,
            accurate=exact.finite & ~request.probing,
            survey=found.survey._replace(size=size, slope=slope, uneven=jnp.bool_(False)),
        )
        if not self.probes:
            return found

        noise = around.noise
        reading = probe.of_factors(exact, vectors.ravel(noise), shift, site.x)
        if self.krylov is None:
            found = found._replace(root=probe.inverse_root(exact))
        else:
            certificate = probe.sharpened(reading.certificate, probe.inverse_root(exact))
            reading = reading._replace(certificate=certificate)
        decrement = jnp.sum(slopes**2 / factors.pivots)
        curvatures = vectors.unravel(exact.curvatures, site.x)
        probed = self._probed(found, site, request, around, reading, decrement, curvatures, noise)
        return vectors.select(request.probing, probed, found)

    def _probed(
        self,
        found: Directions,
        site: Site,
        request: Request,
        around: Surroundings,
        reading: Reading,
        decrement: Array,
        curvatures: Vector | None,
        noise: Vector,
    ) -> Directions:
        """The directions after a probe: its d if it has one to trust, or else the ladder's."""
        eps, survey = site.objective.eps, found.survey
        if site.free is not None:
            reading = probe.on_face(reading, site.free)
        rise, plateaus, stranded = jnp.zeros_like(decrement), None, jnp.bool_(False)
        if self.tests_model and curvatures is not None:
            rounding = (_TEST_ROUNDINGS * eps) ** 2 * survey.size
            # Only at a regular minimum does Newton's step shrink to the rounding of x.
            above_rounding = decrement * reading.softness > rounding
            rise = jnp.where(above_rounding, _TEST_STEPS**2 * decrement / 2, 0)
            plateaus = curvatures
            stranded = flat.is_stranded(site.x, curvatures, around, request, rounding)
        singular = reading.certificate.singular | stranded
        lead = flat.lead(reading.soft, singular, plateaus, noise, around, request, eps)
        takes_d = (found.d_curvature < 0) & request.trusts_d
        return found._replace(
            d=vectors.select(takes_d, found.d, lead.vector),
            d_curvature=jnp.where(takes_d, found.d_curvature, jnp.abs(reading.soft_curvature)),
            survey=survey._replace(
                certificate=reading.certificate._replace(singular=singular),
                norm=reading.norm,
                rise=jnp.where(lead.needed, 0, rise),
                needs_ladder=lead.needed,
                retreats=lead.retreats & ~takes_d,
            ),
        )


def _masked(site: Site, apply: LinearMap | None) -> LinearMap | None:
    return apply and (lambda v: site.masked(apply(v)))


def _in_units(
    measure: units.Units,
    accurate: Array,
    product: LinearMap,
    apply: LinearMap | None,
    b: Vector,
    mb: Vector,
) -> tuple[LinearMap, LinearMap | None, Vector, Vector]:
    """H, M, b and Mb for the variables inverse(D) x."""

    def scaled(v: Vector) -> Vector:
        return vectors.times(measure.scales, v)

    def unscaled(v: Vector) -> Vector:
        return list(map(vectors.ratio, v, measure.scales))

    share = _SHARE_OF_UNITS * accurate.astype(b[0].dtype)
    return (
        lambda v: scaled(product(scaled(v))),
        apply and (lambda v: vectors.axpy(share, v, unscaled(apply(unscaled(v))))),
        scaled(b),
        vectors.axpy(share, scaled(b), unscaled(mb)),
    )
