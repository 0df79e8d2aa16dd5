"""s and d from the factorised Hessian, which is also an exact probe."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import lanczos, vectors
from jaxnc._method import directions, probe
from jaxnc._method.directions import Directions
from jaxnc._method.flat import Surroundings
from jaxnc._method.records import Request
from jaxnc._precondition import hessian
from jaxnc._precondition.protocol import Model, Site

# Where H is indefinite, its model does not hold far out along the soft directions. So s adds this
# multiple of the most negative curvature to every pivot, which turns it towards the gradient.
_DAMPING = 2


@dataclasses.dataclass(frozen=True)
class ByFactors:
    """Every field is fixed before tracing."""

    probes: bool
    tests_model: bool  # a probe that finds a minimum is checked against the loss itself
    keeps_root: bool  # the certificate is sharpened once, after the loop

    def __call__(self, site: Site, request: Request, around: Surroundings) -> Directions:
        exact, eps = hessian.factorised(site), site.objective.eps
        factors, x, g = exact.factors, vectors.ravel(site.x), exact.units * vectors.ravel(site.grad)
        slopes = factors.along(g)
        least = jnp.min(factors.curvatures)
        s = -factors.combine(slopes / (factors.pivots + _DAMPING * jnp.maximum(-least, 0)))
        index = jnp.argmin(factors.curvatures)
        d = factors.combine((jnp.arange(len(x), dtype=index.dtype) == index).astype(x.dtype))
        size, slope = jnp.sum(exact.curvatures * x * x), jnp.sum(g * g)
        excused = probe.excused(jnp.sqrt(slope), jnp.sqrt(size))
        shift = lanczos.capped(probe.relative_shift(eps), excused, jnp.ones_like(size), eps)
        negative = least < -jnp.where(request.probing, shift, exact.floor)

        found = directions.by_model(site, Model(None, None, site.grad), jnp.bool_(False))
        found = found._replace(
            s=vectors.unravel(exact.units * _without_noise(s, eps), site.x),
            d=vectors.unravel(exact.units * _without_noise(d, eps), site.x),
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
        if self.keeps_root:
            found = found._replace(root=probe.inverse_root(exact))
        else:
            certificate = probe.sharpened(reading.certificate, probe.inverse_root(exact))
            reading = reading._replace(certificate=certificate)
        decrement = jnp.sum(slopes**2 / factors.pivots)
        curvatures = vectors.unravel(exact.curvatures, site.x) if self.tests_model else None
        probed = directions.after_probe(
            found, site, request, around, reading, decrement, curvatures, noise
        )
        return vectors.select(request.probing, probed, found)


def _without_noise(direction: Array, eps: float) -> Array:
    """An entry on a plateau has a vast unit, in which its rounding error would be a vast step."""
    sizes = jnp.abs(direction)
    return jnp.where(sizes < eps**0.75 * jnp.max(sizes), 0, direction)
