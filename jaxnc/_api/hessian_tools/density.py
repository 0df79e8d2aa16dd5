"""The distribution of the Hessian's eigenvalues.

It is estimated by stochastic Lanczos quadrature (Lin, Saad and Yang, 2016).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc._api import option_arrays
from jaxnc._api.hessian_tools import flat, shared
from jaxnc._linalg import blocks, quadrature, vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._tracing.objective import Inputs, Objective
from jaxnc._tracing.parameters import Layout, PyTree, refuse_derivatives

_COPIES_STORED = 5  # of each vector and matrix


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SpectralDensity:
    """What `spectral_density` returns. It is a pytree, and all NaN if H is not finite.

    Attributes:
        nodes: Points of the spectrum, in ascending order.
        weights: The share of the eigenvalues that each node stands for. They sum to 1.
        trace: The sum of the eigenvalues.
        negative_share: The share of the eigenvalues that are negative by more than rounding.
        trace_error: The standard error of `trace`.
        negative_share_error: The standard error of `negative_share`, plus the share that lies
            too close to zero for the run to tell its sign.
    """

    nodes: Array
    weights: Array
    trace: Array
    negative_share: Array
    trace_error: Array
    negative_share_error: Array


def spectral_density(
    fun: Callable[..., Array],
    x: PyTree,
    args: tuple[Any, ...] = (),
    samples: int = 16,
    *,
    steps: int = 100,
    key: Array | None = None,
    hvp: str | Callable[..., PyTree] = "auto",
    batch_size: int = shared.BATCH_SIZE,
    max_bytes: int = shared.MAX_BYTES,
) -> SpectralDensity:
    """How the eigenvalues of the Hessian H of `fun` at `x` are spread.

    It makes at most `samples` × `steps` Hessian-vector products. If that many give the whole of H,
    and `x` has at most 1,024 variables, the nodes are the exact eigenvalues.

    Args:
        fun: `fun(x, *args)` returns a real scalar.
        x: Any pytree that `minimize` takes.
        args: A tuple, as for `minimize`.
        samples: The number of random vectors. More of them make the weights less noisy.
        steps: The number of Lanczos steps from each. More of them resolve finer detail.
        key: The PRNG key for the vectors. None is a fixed key, so runs repeat.
        hvp: As for `minimize`.
        batch_size: The most Hessian-vector products to make at once.
        max_bytes: A request that would store more than about this much is refused.

    Returns:
        `.nodes` and `.weights`, which `jaxnc.plots.spectrum` draws, and `.trace` and
        `.negative_share` with their errors. They have no derivatives.

    Example:
        The Hessian of Σ cos(x) has the eigenvalues −cos(x). Here a quarter of them are negative.

        >>> x = jnp.repeat(jnp.array([0.0, jnp.pi]), jnp.array([500, 1500]))
        >>> density = spectral_density(lambda x: jnp.sum(jnp.cos(x)), x)
        >>> print(f"{density.trace:.0f} {density.negative_share:.2f}")
        1000 0.25
    """
    layout, point, frozen = Layout.split(x, "x")
    samples, steps = shared.static_count("samples", samples), shared.static_count("steps", steps)
    n, batch_size = vectors.size(point), shared.static_count("batch_size", batch_size)
    exact = n <= min(shared.SMALL, samples * steps)
    sampled = min(batch_size, samples) * n + steps * (steps + samples)
    shared.check_memory(
        f"{samples:,} samples of {steps:,} steps with {n:,} variables",
        _COPIES_STORED * (n**2 if exact else sampled),
        layout,
        max_bytes,
        "Lower batch_size, steps or samples",
    )
    objective, inputs, *_ = shared.stage_hessian(fun, layout, point, frozen, args, hvp)
    inputs, point = refuse_derivatives((inputs, point), shared.no_derivative("spectral_density"))
    key_data = option_arrays.key_data(key)
    if exact:
        return shared.compiled(_exact, objective, batch_size)(inputs, point)
    return shared.compiled(_sampled, objective, batch_size, samples, steps)(inputs, point, key_data)


def _exact(objective: Objective, batch_size: int, inputs: Inputs, x: Vector) -> SpectralDensity:
    matrix = flat.dense_hessian(objective, inputs, x, batch_size)
    nodes, zero = jnp.linalg.eigvalsh(matrix), jnp.zeros((), matrix.dtype)
    weights = jnp.full_like(nodes, 1 / len(nodes))
    share = jnp.mean(nodes < _edge(objective, nodes), dtype=nodes.dtype)
    found = SpectralDensity(nodes, weights, jnp.trace(matrix), share, zero, zero)
    return _or_nan(found, jnp.isfinite(matrix).all())


def _sampled(
    objective: Objective,
    batch_size: int,
    samples: int,
    steps: int,
    inputs: Inputs,
    x: Vector,
    key: Array,
) -> SpectralDensity:
    hessian, n = flat.hessian(objective, inputs, x), vectors.size(x)

    def sample(key: Array) -> tuple[Array, Array]:
        # Of all vectors with independent entries, random signs give the trace the least variance.
        start = jax.random.rademacher(key, (n,), x[0].dtype)
        return quadrature.tridiagonal(hessian, start, steps, shared.noise(objective))

    def standard_error(draws: Array) -> Array:
        if samples == 1:
            return jnp.full((), jnp.inf, draws.dtype)
        return blocks.norms(draws - draws.mean()) / (samples * (samples - 1)) ** 0.5

    keys = jax.random.split(shared.random_key(key), samples)
    matrices = blocks.in_batches(sample, keys, flat.batch(objective, batch_size))
    # One at a time: on several CPU devices, a batch of decompositions can deadlock.
    rules = jax.lax.map(lambda matrix: quadrature.gauss_rule(*matrix), matrices)
    edge = _edge(objective, rules.nodes)
    shares, doubts = jax.vmap(quadrature.weight_below, (0, None))(rules, edge)
    traces = float(n) * jnp.sum(rules.nodes * rules.weights, axis=1)
    nodes, weights = jax.lax.sort_key_val(rules.nodes.ravel(), rules.weights.ravel() / samples)
    errors = standard_error(traces), standard_error(shares) + doubts.mean()
    found = SpectralDensity(nodes, weights, traces.mean(), shares.mean(), *errors)
    return _or_nan(found, jnp.isfinite(traces).all())


def _edge(objective: Objective, nodes: Array) -> Array:
    """The nodes below this are negative by more than rounding."""
    return -shared.rounding(objective) * jnp.max(jnp.abs(nodes))


def _or_nan(density: SpectralDensity, finite: Array) -> SpectralDensity:
    return jax.tree.map(lambda field: jnp.where(finite, field, jnp.nan), density)
