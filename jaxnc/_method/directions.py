"""Step 2: s and d, from the preconditioner M alone, from one run of CG, or from factors of H."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import backend, passes, scaling, vectors
from jaxnc._linalg.backend import Packed, pack
from jaxnc._linalg.lanczos import ROUNDING_MULTIPLE, Operator
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._method.check import eigen
from jaxnc._method.records import Directions, Mode, Truncation
from jaxnc._precondition.protocol import (
    PRODUCT_HALF_COST,
    Factorisation,
    Metric,
    Spectrum,
    Subproblem,
)

# An accurate solve adds this multiple of D² to M, which lacks what bad scaling has hidden from it.
_SHARE_OF_SCALING = 1 / 8


@dataclasses.dataclass(frozen=True)
class Finder:
    """With both CG and factors, CG makes the ordinary steps, and the factors all other passes."""

    krylov: Callable[[Operator, passes.Task], passes.Outcome] | None
    operator: Callable[[LinearMap, LinearMap | None], Operator]
    factorisation: Factorisation | None
    step_shift: float  # CG adds this multiple of |H| to H
    checks: bool
    probe_cap: int  # the iterations that a probe may take, however little work the run has done
    scales: bool  # CG measures a diagonal scaling D for an accurate step or a check
    learns: bool  # M is a quasi-Newton matrix
    trace: Callable[[Any], Array | None]  # of M, from its state

    def __call__(
        self, problem: Subproblem, metric: Metric, mode: Mode, truncation: Truncation
    ) -> Directions:
        # A step keeps one product's cost for its line search, or the work of CG would be lost.
        max_products = (mode.cost_left - metric.half_cost) // PRODUCT_HALF_COST
        max_products -= (~mode.checking).astype(max_products.dtype)
        deciding, kind = mode.accurate | mode.checking, self.factorisation
        wanted = deciding | (truncation.limit > 0)
        exact = wanted & (deciding & (kind is not None) | (self.krylov is None))
        needed = kind._products(vectors.size(problem.x)) if kind else 1
        affordable = max_products >= jnp.where(exact, needed, 1)

        def alone() -> Directions:
            return self._by_metric(problem, metric)._replace(cut_short=wanted & ~affordable)

        if self.krylov:
            by_cg = functools.partial(self._by_cg, problem, metric, mode, truncation, max_products)
            found = backend.branch(
                wanted & affordable & ~exact, lambda: pack(by_cg(alone())), lambda: pack(alone())
            )
        else:
            found = pack(alone())
        if kind:
            by_factors = functools.partial(self._by_factors, kind, problem, mode)
            found = backend.when(
                exact & affordable, lambda old: pack(by_factors(old.open())), found
            )
        result = found.open()
        return (
            result._replace(s=vectors.add(result.s, problem.landing)) if problem.landing else result
        )

    def _by_metric(self, problem: Subproblem, metric: Metric) -> Directions:
        """s = −Mg, with no product. The other ways fill in this record."""
        s = problem.masked(metric.step or vectors.scale(problem.grad_norm, metric.downhill))
        zero, none, no = jnp.zeros_like(problem.grad_norm), jnp.int32(0), jnp.bool_(False)
        return Directions(
            s=s,
            s_curvature=zero,
            s_bend=zero + metric.bend,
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
            cut_short=no,
            accurate=no,
            solved=no,
            x_square=zero,
            grad_square=zero,
            badly_scaled=no,
            spectrum=Spectrum(zero, zero, no, zero, s, zero, zero) if self.checks else None,
            curvatures=s if self.checks and self.scales else None,
        )

    def _by_factors(
        self, kind: Factorisation, problem: Subproblem, mode: Mode, blank: Directions
    ) -> Directions:
        factors, eps, like = kind._factorised(problem), problem.objective.eps, problem.x
        x, g = vectors.ravel(like), factors.scaling * vectors.ravel(problem.grad)
        s, (d, curvature) = factors.newton_step(g), factors.least_curved()
        x_square, grad_square = jnp.sum(factors.curvatures * x * x), jnp.sum(g * g)
        explained, rounding = (
            eigen.explained(jnp.sqrt(grad_square), jnp.sqrt(x_square)),
            ROUNDING_MULTIPLE * eps,
        )
        tolerance = eigen.tolerance(explained, jnp.ones_like(explained), eps)
        negative = curvature < -jnp.where(mode.checking, tolerance, rounding)

        def unscaled(v: Array) -> Vector:
            # On a plateau D is vast, and would make a vast step of an entry's rounding error.
            v = jnp.where(jnp.abs(v) < eps**0.75 * jnp.max(jnp.abs(v)), 0, v)
            return vectors.unravel(factors.scaling * v, like)

        def checked(_: Packed[Spectrum]) -> Packed[Spectrum]:
            normal = vectors.ravel(vectors.random_normal(problem.key, problem.stream, like))
            return pack(eigen.on_face(factors.spectrum(normal, tolerance, like), problem.free))

        along_d = jnp.abs(jnp.sum(d * g)) / jnp.maximum(-curvature, rounding)
        return blank._replace(
            s=unscaled(s),
            s_bend=jnp.zeros_like(curvature),
            first_curvature=jnp.full_like(curvature, jnp.nan),
            d=unscaled(d),
            d_curvature=jnp.where(negative, curvature, 0),
            d_multiple=jnp.where(mode.checking, 0, along_d),
            iterations=jnp.int32(1),
            products=jnp.int32(kind._products(len(x))),
            residual=jnp.zeros_like(curvature),
            indefinite=curvature <= 0,
            finite=factors.finite,
            accurate=factors.finite & ~mode.checking,
            solved=factors.finite,
            x_square=x_square,
            grad_square=grad_square,
            spectrum=blank.spectrum
            and backend.when(mode.checking, checked, pack(blank.spectrum)).open(),
            curvatures=blank.curvatures and vectors.unravel(factors.curvatures, like),
        )

    def _by_cg(
        self,
        problem: Subproblem,
        metric: Metric,
        mode: Mode,
        truncation: Truncation,
        max_products: Array,
        blank: Directions,
    ) -> Directions:
        decides, eps = self.factorisation is None, problem.objective.eps
        product = backend.shared(problem.hessian())
        probes = decides and self.checks
        checking, accurate = mode.checking & probes, mode.accurate & decides
        apply, plain = _masked(problem, metric.apply), checking
        b, mb, size = problem.downhill, problem.masked(metric.downhill), problem.grad_norm
        x_norm, diagonal, found = jnp.maximum(vectors.wide_norm(problem.x), 1), None, blank
        if decides and self.scales:
            # From here on the variables are inverse(D) x. In an ordinary step, D is the identity.
            diagonal, found = _equilibrated(
                problem, product, jnp.where(checking | accurate, max_products, 0), blank
            )
            product, apply, b, mb = _scaled(diagonal, accurate, product, apply, b, mb)
            length = vectors.wide_norm(b)
            b, mb = (vectors.scale(vectors.ratio(1, length), v) for v in (b, mb))
            size, x_norm = (
                size * length,
                vectors.wide_norm(list(map(vectors.ratio, problem.x, diagonal))),
            )
            found = found._replace(x_square=x_norm**2, grad_square=size**2)
            if self.learns:  # a matrix that was learned in wild units is mostly rounding error
                stiffest = vectors.largest([vectors.ratio(1, d) for d in diagonal])
                spread = vectors.largest(diagonal) * stiffest
                plain |= spread**2 > eps**-0.75

        # The step and the check are two clients of one CG, so that the product is compiled once.
        # A residual under the rounding of g means nothing.
        least_residual = jnp.clip(vectors.ratio(eps * x_norm, size), eps**0.5, 0.01)
        task = passes.Task(
            b=b,
            preconditioned=apply and mb,
            limit=jnp.maximum(truncation.limit, jnp.where(accurate, mode.max_iterations, 0)),
            max_products=max_products - found.products,
            tolerance=jnp.where(
                accurate, least_residual if diagonal else eps**0.5, truncation.tolerance
            ),
            relative_shift=jnp.full_like(size, self.step_shift),
            greatest_shift=eigen.explained(size, x_norm),
            absolute=jnp.bool_(False),
        )
        if probes:
            normal = backend.when(
                checking,
                lambda b: problem.masked(vectors.random_normal(problem.key, problem.stream, b)),
                b,
            )
            start = vectors.where(diagonal, normal) if diagonal else normal
            task = vectors.select(
                checking,
                eigen.probe(task, start, jnp.maximum(mode.max_iterations, self.probe_cap), eps),
                task,
            )._replace(b=start)
        empty = ~(vectors.largest(task.b) > 0) if problem.free or diagonal else jnp.bool_(False)
        task = task._replace(limit=jnp.where(empty, 0, task.limit))
        outcome, with_m = self._solved(
            task, product, apply, checking, plain, metric, truncation, eps
        )

        def read(_: Packed[Spectrum]) -> Packed[Spectrum]:
            spectrum, at_most = eigen.spectrum(outcome, start, checking, with_m)
            if diagonal and found.curvatures:
                at_most = jnp.where(found.badly_scaled, at_most, jnp.inf)
                spectrum = eigen.unscaled(
                    spectrum, at_most, diagonal, found.curvatures, vectors.sub(normal, start)
                )
            return pack(eigen.on_face(spectrum, problem.free))

        if probes and found.spectrum:
            found = found._replace(
                spectrum=backend.when_cheap(checking, read, pack(found.spectrum)).open()
            )
        s, d = vectors.scale(size, outcome.s), outcome.d
        return found._replace(
            s=vectors.times(diagonal, s) if diagonal else s,
            s_curvature=size**2 * outcome.s_curvature,
            s_bend=jnp.zeros_like(size),
            first_curvature=jnp.where(accurate | bool(apply), jnp.nan, outcome.rows[0, 0]),
            d=vectors.times(diagonal, d) if diagonal else d,
            d_curvature=outcome.d_curvature,
            d_product=outcome.d_product,
            iterations=outcome.iterations,
            products=found.products + outcome.products,
            residual=jnp.where(empty, 0, outcome.residual),
            indefinite=outcome.indefinite,
            finite=outcome.finite,
            cut_short=outcome.cut_short,
            accurate=accurate & outcome.finite & ~outcome.cut_short,
            solved=empty | outcome.converged | (~checking & (outcome.indefinite | outcome.settled)),
        )

    def _solved(
        self,
        task: passes.Task,
        product: LinearMap,
        apply: LinearMap | None,
        checking: Array,
        plain: Array,
        metric: Metric,
        truncation: Truncation,
        eps: float,
    ) -> tuple[passes.Outcome, Array]:
        """CG's outcome, and whether it is that of a probe with M."""
        krylov, no = self.krylov, jnp.bool_(False)
        assert krylov is not None
        if apply is None or self.factorisation or not (self.checks or self.scales):
            return krylov(self.operator(product, apply), task), no

        def solve(task: passes.Task, shift: Array | None, plain: Array) -> passes.Outcome:
            shifted = product if shift is None else lambda v: vectors.axpy(shift, v, product(v))
            operator = self.operator(shifted, functools.partial(backend.when_cheap, ~plain, apply))
            return krylov(
                operator,
                task._replace(preconditioned=vectors.select(plain, task.b, task.preconditioned)),
            )

        if (trace := self.trace(metric.state)) is None or not self.checks:
            return solve(task, None, plain), no
        # M has learned H, and not H + εI, so it hinders where it knows a curvature under ε.
        norm = vectors.ratio(1, truncation.bb_step)
        helps = checking & (norm > 0) & (trace * eigen.greatest_tolerance(eps) * norm < 1)
        norm = jnp.full_like(norm, scaling.LEAST_NORM) if self.scales else norm
        return eigen.preconditioned_first(solve, task, apply, helps, plain, norm, eps)


def _masked(problem: Subproblem, apply: LinearMap | None) -> LinearMap | None:
    return apply and (lambda v: problem.masked(apply(v)))


def _equilibrated(
    problem: Subproblem, product: LinearMap, max_products: Array, blank: Directions
) -> tuple[Vector, Directions]:
    """D, which is 0 for an entry with neither curvature nor slope, and what measuring it showed."""
    measured = scaling.equilibrate(product, problem.key, problem.x, max_products, problem.stream)
    curved = [size != 0 for size in measured.row_sizes]
    matters = [c | (g != 0) for c, g in zip(curved, problem.grad, strict=True)]
    curvatures = blank.curvatures and vectors.where(curved, [1 / d / d for d in measured.diagonal])
    found = blank._replace(
        curvatures=curvatures, badly_scaled=measured.uneven, products=measured.products
    )
    return vectors.where(matters, measured.diagonal), found


def _scaled(
    diagonal: Vector,
    accurate: Array,
    product: LinearMap,
    apply: LinearMap | None,
    b: Vector,
    mb: Vector,
) -> tuple[LinearMap, LinearMap | None, Vector, Vector]:
    """H, M, b and Mb for the variables inverse(D) x."""

    def times(v: Vector) -> Vector:
        return vectors.times(diagonal, v)

    def divided(v: Vector) -> Vector:
        return list(map(vectors.ratio, v, diagonal))

    share = _SHARE_OF_SCALING * accurate.astype(b[0].dtype)
    return (
        lambda v: times(product(times(v))),
        apply and (lambda v: vectors.axpy(share, v, divided(apply(divided(v))))),
        times(b),
        vectors.axpy(share, times(b), divided(mb)),
    )
