"""The problem as one step sees it: at the iterate, and with bounds on a face of the box."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method import flat
from jaxnc._method.carry import Iterate
from jaxnc._method.directions import Directions
from jaxnc._method.effort import Allotment
from jaxnc._method.flat import Surroundings
from jaxnc._method.parts import Parts
from jaxnc._method.records import Request
from jaxnc._precondition.protocol import Site


class Setting(NamedTuple):
    site: Site
    grad: Vector  # without the entries that push against a bound that they lie on
    allotment: Allotment
    around: Surroundings
    landing: Vector | None
    tether: Vector | None = None  # the line to an excursion's anchor, or zero

    def completed(self, found: Directions) -> Directions:
        """s, with the moves of the entries that press on a bound, or else across its tether."""
        if self.tether is not None:
            return found._replace(s=flat.across(found.s, self.tether))
        return found._replace(s=vectors.add(found.s, self.landing)) if self.landing else found


def of(parts: Parts, it: Iterate, request: Request, noise: Vector) -> Setting:
    x, grad, box = it.point.x, it.point.grad, parts.box
    allotment = parts.forcing.allot(it.effort, it.grad_norm, it.spent.nit, parts.given.limits.gtol)
    stepping = ~(request.probing | request.accurate)
    site = Site(
        objective=parts.plan.objective,
        inputs=parts.given.inputs,
        x=x,
        fun=it.point.fun,
        grad=grad,
        grad_norm=it.grad_norm,
        free=None,
        box=parts.given.bounds,
        radius=it.effort.radius,
        funds=jnp.where(request.probing, 0, request.funds),
        distance=request.distance,
        alone=stepping & (allotment.limit == 0),
        key=it.key,
        stream=it.counts.nhev,
    )
    noise = [rounds[jnp.minimum(request.round, len(rounds) - 1)] for rounds in noise]
    around = Surroundings(vectors.sub(it.start, x), None, noise)
    if box is None and it.excursion is not None:
        line = flat.unit(vectors.sub(x, it.excursion.anchor.x))
        line = vectors.select(request.tethered, line, vectors.zeros_like(line))
        turning = flat.across(grad, line)
        norm = jnp.where(request.tethered, parts.norm(turning), it.grad_norm)
        return Setting(
            site._replace(grad=turning, grad_norm=norm), grad, allotment, around, None, line
        )
    if box is None:
        return Setting(site, grad, allotment, around, None)
    # Until a step has measured the reach, only an entry that all but touches its bound presses.
    untried = parts.plan.objective.eps**0.5 * vectors.ratio(it.effort.radius, it.grad_norm)
    reach = jnp.where(it.effort.reach > 0, it.effort.reach, untried)
    face = box.face(x, grad, reach, request.probing, request.slight)
    on_face = vectors.where(face.free, grad)
    site = site._replace(grad=on_face, grad_norm=parts.norm(on_face), free=face.free)
    around = around._replace(way_back=site.masked(around.way_back), inward=face.inward)
    return Setting(site, box.feasible_part(x, grad), allotment, around, face.landing)
