"""s and d from one run of CG. The same run makes an ordinary step, an accurate one, or a probe."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import backend, passes, vectors
from jaxnc._linalg.backend import pack
from jaxnc._linalg.lanczos import Operator
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._method import directions, probe, units
from jaxnc._method.directions import Directions
from jaxnc._method.effort import Allotment
from jaxnc._method.flat import Surroundings
from jaxnc._method.records import Request
from jaxnc._precondition.protocol import Model, Site

# An accurate solve adds this multiple of D² to M, which lacks what the units of x hid from it.
_SHARE_OF_UNITS = 1 / 8


@dataclasses.dataclass(frozen=True)
class ByCG:
    """Every field is fixed before tracing."""

    krylov: Callable[[Operator, passes.Task], passes.Outcome]
    operator: Callable[[LinearMap, LinearMap | None], Operator]
    step_shift: float  # of |H|, in ordinary steps
    checks: bool  # accurate steps and probes are CG's too
    probes: bool
    trace: Callable[[Any], Array | None]  # of M, from its state
    rescales: bool  # a check measures the units of x first
    tests_model: bool  # a probe that finds a minimum is checked against the loss itself

    def __call__(
        self,
        site: Site,
        model: Model,
        request: Request,
        allotment: Allotment,
        allowance: Array,
        around: Surroundings,
    ) -> Directions:
        eps, product, apply = site.objective.eps, site.hessian(), _masked(site, model.apply)
        checks = self.checks
        probing, accurate = request.probing & checks & self.probes, request.accurate & checks
        b, mb, size = site.downhill, site.masked(model.downhill), site.grad_norm
        survey = directions.by_model(site, model, probing).survey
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
            curvatures = measure.curvatures if measure and self.tests_model else None
            args = site, request, around, reading, decrement, curvatures, noise
            return pack(directions.after_probe(found.open(), *args))

        return backend.when_cheap(probing, read, pack(found)).open()

    def _with_optional(
        self, product: LinearMap, apply: LinearMap, task: passes.Task, plain: Array
    ) -> passes.Outcome:
        """CG, which does without M if it is to be `plain`."""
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
