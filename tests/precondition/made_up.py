"""Sites and lessons for testing a preconditioner without a run."""

import jax.numpy as jnp

from jaxnc._linalg import vectors
from jaxnc._precondition.pairs import Lesson, Pair
from jaxnc._precondition.protocol import Site
from jaxnc._tracing.objective import stage_objective
from jaxnc._tracing.parameters import Layout


def site_at(grad, radius=1.0):
    """A site with this gradient, and no objective."""
    key, zero, norm = jnp.zeros(2, "uint32"), jnp.int32(0), vectors.norm(grad)
    limits = {"radius": radius, "distance": jnp.inf, "funds": zero + 10**9}
    point = (grad, norm, grad, norm, None, None)
    return Site(None, None, *point, **limits, alone=jnp.bool_(True), key=key, stream=zero)


def site_of(fun, x, *args, **options):
    layout, vector, frozen = Layout.split(x)
    staged = stage_objective(fun, layout, vector, frozen, args, **options)
    value, _, grad = staged.objective.value_and_grad(staged.inputs, vector)
    site = site_at(grad)
    return site._replace(objective=staged.objective, inputs=staged.inputs, x=vector, fun=value)


def lesson_of(w, y, grad, expected=jnp.nan):
    """The lesson of one whole step along −Mg."""
    pair, one, no = Pair(w, y, jnp.asarray(expected)), jnp.ones(()), jnp.bool_(False)
    return Lesson(pair, pair, jnp.int32(1), grad, no, ~no, one, one, eps=1e-16)
