"""The programs that are compiled, and the bounds that each must keep.

Only the network is large. Elsewhere size would change no count, and would slow the compiler.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax import Array

import jaxnc
from jaxnc.preconditioners import Dense, GaussNewton, Hessian, Kronecker, LimitedMemory, Sparse


class Case(NamedTuple):
    program: Callable[..., Any]
    arguments: tuple[Any, ...]
    cards: int = 1
    coarse_loss: bool = False  # the loss itself multiplies matrices, so only CG's must be exact


def array(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.float32)


def network(layers: Any, data: tuple[Array, Array]) -> Array:
    hidden, targets = data
    for weights, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    weights, bias = layers[-1]
    return jnp.mean((hidden @ weights + bias - targets) ** 2)


def residual(x: Array, data: tuple[Array, Array]) -> Array:
    return jnp.tanh(data[0] @ x) - data[1]


def regression(x: Array, data: tuple[Array, Array]) -> Array:
    return jnp.mean(residual(x, data) ** 2)


def chain(x: Array) -> Array:
    return jnp.sum((x**2 - 1) ** 2) + jnp.sum(jnp.diff(x) ** 2)


def wells(x: Array, depths: Array) -> Array:
    return jnp.sum(depths * (x**2 - 1) ** 2) + jnp.sum(x) ** 2


def solve(fun: Callable[..., Array], **options: Any) -> Callable[..., Any]:
    def program(x0: Any, *args: Any) -> Any:
        result = jaxnc.minimize(fun, x0, args, **options)
        return result.x, result.certified

    return program


def lbfgs(fun: Callable[..., Array]) -> Callable[..., Any]:
    def program(x0: Any, *args: Any) -> Any:
        solver = optax.lbfgs()

        def loss(x: Any) -> Array:
            return fun(x, *args)

        @jax.named_scope("step")
        def step(carry: Any) -> Any:
            x, state = carry
            value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
            updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            return optax.apply_updates(x, updates), state

        def goes_on(carry: Any) -> Array:
            count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
            return (count == 0) | (optax.tree.norm(grad) > 1e-5)

        return jax.lax.while_loop(goes_on, step, (x0, solver.init(x0)))[0]

    return program


def derivative(x0: Array, data: tuple[Array, Array]) -> Any:
    def size(targets: Array) -> Array:
        found = jaxnc.minimize(regression, x0, ((data[0], targets),), method="paper")
        return jnp.sum(found.x**2)

    return jax.grad(size)(data[1])


def hessian_tools(x: Array, data: tuple[Array, Array]) -> Any:
    return (
        jaxnc.leftmost_eigenpair(regression, x, (data,)),
        jaxnc.eigenpairs(regression, x, (data,), k=2),
        jaxnc.spectral_density(regression, x, (data,), samples=4, steps=20),
        jaxnc.inverse_hvp(regression, x, x, (data,)),
    )


def standard_errors(x: Array, data: tuple[Array, Array]) -> Any:
    fit = jaxnc.covariance(jaxnc.sum_of_squares(residual), x, (data,))
    likelihood = jaxnc.covariance(regression, x, (data,))
    return fit.standard_errors_of(lambda x: residual(x, data)), likelihood.standard_errors


def rows(n: int, count: int = 256) -> tuple[Any, ...]:
    return array(n), (array(count, n), array(count))


_WIDTHS = (192, 256, 256, 32)
_NETWORK = (
    [(array(a, b), array(b)) for a, b in zip(_WIDTHS, _WIDTHS[1:], strict=False)],  # noqa: RUF007
    (array(100_000, _WIDTHS[0]), array(100_000, _WIDTHS[-1])),
)
_BAND = scipy.sparse.diags_array([np.ones(256), np.ones(255)], offsets=[0, 1])
_BATCH = array(64, 24), (array(256, 24), array(64, 256))
_SAMPLED = jaxnc.data.mean_loss(regression, chunk_size=1024, sampled=True)
_SHARDED = array(4096), array(4096)
_of_batch = functools.partial(jax.vmap, in_axes=(0, (None, 0)))

# The slowest to compile come first.
CASES = {
    "network, Kronecker": Case(
        solve(network, preconditioner=Kronecker()), _NETWORK, coarse_loss=True
    ),
    "network, optax.lbfgs": Case(lbfgs(network), _NETWORK, coarse_loss=True),
    "Sparse": Case(solve(chain, preconditioner=Sparse(_BAND)), (array(256),)),
    "GaussNewton": Case(
        solve(jaxnc.sum_of_squares(residual), preconditioner=GaussNewton()), rows(8)
    ),
    "Hessian": Case(solve(regression, preconditioner=Hessian()), rows(24)),
    "Hessian, 64 fits": Case(
        _of_batch(solve(regression, preconditioner=Hessian())), _BATCH, coarse_loss=True
    ),
    "Dense": Case(solve(regression, preconditioner=Dense()), rows(128)),
    "LimitedMemory, bounds": Case(
        solve(regression, preconditioner=LimitedMemory(), bounds=(0, 1)), rows(128)
    ),
    "sampled, LimitedMemory": Case(
        solve(_SAMPLED, preconditioner=LimitedMemory(), gtol=1e-3), rows(128, 16_384)
    ),
    "own preconditioner": Case(solve(chain, preconditioner=lambda x, v: v / 2), (array(256),)),
    "8 cards, LimitedMemory": Case(solve(wells), _SHARDED, cards=8),
    "8 cards, optax.lbfgs": Case(lbfgs(wells), _SHARDED, cards=8),
    "paper, derivative": Case(derivative, rows(128)),
    "Hessian's tools": Case(hessian_tools, rows(1100)),
    "standard errors": Case(standard_errors, rows(8)),
}
