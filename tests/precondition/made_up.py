"""Sites and lessons for testing a preconditioner without a run."""

import jax.numpy as jnp

from jaxnc._linalg import vectors
from jaxnc._precondition.pairs import Pair, Update
from jaxnc._precondition.protocol import Subproblem
from jaxnc._tracing.objective import stage_objective
from jaxnc._tracing.parameters import Layout


def problem_at(grad, radius=1.0):
    """A problem with this gradient, and no objective."""
    key, zero, norm = jnp.zeros(2, "uint32"), jnp.int32(0), vectors.norm(grad)
    limits = {"radius": radius, "max_distance": jnp.inf, "cost_left": zero + 10**9}
    point = (grad, norm, grad, norm, None, None)
    return Subproblem(None, None, *point, **limits, alone=jnp.bool_(True), key=key, stream=zero)


def problem_of(fun, x, *args, **options):
    layout, vector, frozen = Layout.split(x)
    staged = stage_objective(fun, layout, vector, frozen, args, **options)
    value, _, grad = staged.objective.value_and_grad(staged.inputs, vector)
    problem = problem_at(grad)
    return problem._replace(objective=staged.objective, inputs=staged.inputs, x=vector, fun=value)


def update_of(w, y, grad, expected=jnp.nan):
    """The update of one whole step along −Mg."""
    pair, one, no = Pair(w, y, jnp.asarray(expected)), jnp.ones(()), jnp.bool_(False)
    return Update(pair, ~no, grad, no, ~no, one, one, eps=1e-16)
