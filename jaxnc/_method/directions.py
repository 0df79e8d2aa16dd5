"""The two directions of Step 2, and what finding them shows of the point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method import flat, probe
from jaxnc._method.flat import Surroundings
from jaxnc._method.probe import Certificate, Reading
from jaxnc._method.records import Request
from jaxnc._precondition.protocol import Model, Site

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


def by_model(site: Site, model: Model, cut_short: Array) -> Directions:
    """s = −Mg, with no product."""
    s = site.masked(model.step or vectors.scale(site.grad_norm, model.downhill))
    zero, none, no = jnp.zeros_like(site.grad_norm), jnp.int32(0), jnp.bool_(False)
    survey = Survey(zero, zero, no, probe.no_certificate(zero.dtype), zero, zero, no, no)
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
        root=None,
    )


def after_probe(
    found: Directions,
    site: Site,
    request: Request,
    around: Surroundings,
    reading: Reading,
    decrement: Array,
    curvatures: Vector | None,
    noise: Vector,
) -> Directions:
    """The directions after a probe: its d if it has one to trust, or else the ladder's.

    Given each entry's curvature, the model is tested too, and plateaus are looked for.
    """
    eps, survey = site.objective.eps, found.survey
    if site.free is not None:
        reading = probe.on_face(reading, site.free)
    rise, stranded = jnp.zeros_like(decrement), jnp.bool_(False)
    if curvatures is not None:
        rounding = (_TEST_ROUNDINGS * eps) ** 2 * survey.size
        # Only at a regular minimum does Newton's step shrink to the rounding of x.
        above_rounding = decrement * reading.softness > rounding
        rise = jnp.where(above_rounding, _TEST_STEPS**2 * decrement / 2, 0)
        stranded = flat.is_stranded(site.x, curvatures, around, request, rounding)
    singular = reading.certificate.singular | stranded
    lead = flat.lead(reading.soft, singular, curvatures, noise, around, request, eps)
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
