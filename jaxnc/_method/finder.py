"""Step 2, first half: s and d come from M alone, from CG, or from the factorised Hessian."""

import dataclasses

import jax.numpy as jnp
from jax import lax

from jaxnc._linalg import backend, vectors
from jaxnc._linalg.backend import pack
from jaxnc._method import directions
from jaxnc._method.by_cg import ByCG
from jaxnc._method.by_factors import ByFactors
from jaxnc._method.directions import Directions
from jaxnc._method.effort import Allotment
from jaxnc._method.flat import Surroundings
from jaxnc._method.records import Request
from jaxnc._precondition.protocol import PRODUCT_HALF_COST, Model, Site


@dataclasses.dataclass(frozen=True)
class Finder:
    """With both ways, CG makes the ordinary steps, and the factors the accurate ones and probes."""

    by_cg: ByCG | None
    by_factors: ByFactors | None

    def __call__(
        self, site: Site, model: Model, request: Request, allotment: Allotment, around: Surroundings
    ) -> Directions:
        checking = request.accurate | request.probing
        # Keep one product's worth for the search, or the work of CG would be lost.
        allowance = (request.funds - model.half_cost) // PRODUCT_HALF_COST
        allowance -= (~request.probing).astype(allowance.dtype)
        wanted = checking | (allotment.limit > 0)
        exact = wanted & (checking & (self.by_factors is not None) | (self.by_cg is None))
        affordable = allowance >= jnp.where(exact, vectors.size(site.x), 1)

        alone = directions.by_model(site, model, cut_short=wanted & ~affordable)
        by_cg, by_factors = self.by_cg, self.by_factors
        if by_factors and by_factors.keeps_root:
            alone = alone._replace(root=jnp.zeros((vectors.size(site.x),) * 2, site.x[0].dtype))
        found = pack(alone)
        if by_cg:
            found = lax.cond(
                wanted & affordable & ~exact,
                lambda: pack(by_cg(site, model, request, allotment, allowance, around)),
                lambda: found,
            )
        if by_factors:
            found = backend.when(
                exact & affordable, lambda _: pack(by_factors(site, request, around)), found
            )
        return found.open()
