"""Several eigenpairs at one end of the Hessian's spectrum."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc import _checks
from jaxnc._api import option_arrays
from jaxnc._api.hessian_tools import flat, shared
from jaxnc._linalg import blocks, lobpcg, vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._tracing.objective import Inputs, Objective
from jaxnc._tracing.parameters import Layout, PyTree, Skeleton, refuse_derivatives

_SIGNS = {"smallest": 1, "largest": -1}
_DEFAULT_K = 6
_MOST_ITERATIONS = 20_000
_BLOCKS_STORED = 11
_DERIVATIVE_OF_A_VALUE = " The derivative of a value is that of v'Hv, with its vector v held fixed."


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Eigenpairs:
    """What `eigenpairs` returns. It is a pytree.

    Attributes:
        values: The k eigenvalues, from the chosen end of the spectrum inwards.
        vectors: Orthonormal eigenvectors, like `x` with a leading axis of length k.
        residuals: |Hv − value × v|₂ for each pair. Some eigenvalue lies that close to the value.
        converged: Whether all k residuals met the tolerance.
    """

    values: Array
    vectors: Any
    residuals: Array
    converged: Array


def eigenpairs(
    fun: Callable[..., Array],
    x: PyTree,
    args: tuple[Any, ...] = (),
    k: int | None = None,
    which: str = "smallest",
    orthogonal_to: PyTree = None,
    *,
    tol: float | Array | None = None,
    max_cost: float | Array | None = None,
    key: Array | None = None,
    hvp: str | Callable[..., PyTree] = "auto",
    batch_size: int = shared.BATCH_SIZE,
    max_bytes: int = shared.MAX_BYTES,
) -> Eigenpairs:
    """The k smallest or largest eigenvalues of the Hessian H of `fun` at `x`, with their vectors.

    Args:
        fun: `fun(x, *args)` returns a real scalar.
        x: Any pytree that `minimize` takes.
        args: A tuple, as for `minimize`.
        k: The number of pairs. A repeated eigenvalue counts once for each copy. None is 6, or all
            the pairs if there are fewer.
        which: "smallest" or "largest". The sign counts, so −5 is smaller than 0.
        orthogonal_to: Directions to leave out, like `x` with a leading axis. They need be neither
            orthogonal nor independent. The pairs are then those of H in the remaining directions.
        tol: A pair converges at a residual of `tol` × |value|, or at the rounding level of H.
            None is the square root of the precision.
        max_cost: A hard cap on the work, counted in gradients. None allows 20,000 iterations.
        key: The PRNG key for the starting vectors. None is a fixed key, so runs repeat.
        hvp: As for `minimize`.
        batch_size: The most Hessian-vector products to make at once.
        max_bytes: A request that would store more than about this much is refused.

    Returns:
        `.values`, `.vectors`, `.residuals` and `.converged`. They have no derivatives.

    Example:
        A ring of five springs can move as a whole at no cost. Its softest true mode comes twice.

        >>> def energy(x):
        ...     return jnp.sum((x - jnp.roll(x, 1)) ** 2) / 2
        >>> pairs = eigenpairs(energy, jnp.zeros(5), k=3, orthogonal_to=jnp.ones((1, 5)))
        >>> print(pairs.converged, *(f"{value:.3f}" for value in pairs.values))
        True 1.382 1.382 3.618
    """
    layout, point, frozen = Layout.split(x, "x")
    n = vectors.size(point)
    refusal = shared.no_derivative("eigenpairs") + _DERIVATIVE_OF_A_VALUE
    excluded = _excluded(refuse_derivatives(_directions(orthogonal_to, layout, n), refusal))
    k, required = _count_pairs(k, excluded)
    _checks.one_of("which", which, _SIGNS)
    batch_size = shared.static_count("batch_size", batch_size)
    size = min(k + max(1, k // 3), n)  # the spare vectors widen the gap that sets the rate
    shared.check_limits(tol, max_cost, size)
    stored = _BLOCKS_STORED * size * n
    shared.check_memory(f"k = {k:,} with {n:,} variables", stored, layout, max_bytes, "Lower k")
    objective, inputs, *_ = shared.stage_hessian(fun, layout, point, frozen, args, hvp)
    inputs, point = refuse_derivatives((inputs, point), refusal)
    products = None if max_cost is None else (max_cost - 1) / 2
    affordable = products is None or (not _checks.is_traced(products) and products >= n)
    dense = bool(affordable) and n <= max(shared.SMALL, 3 * size)
    pairs = shared.compiled(_solve, objective, k, None if dense else size, batch_size)(
        inputs,
        point,
        excluded,
        required,
        np.asarray(_SIGNS[which], layout.dtype),
        option_arrays.scalar(shared.noise(objective) ** 0.5 if tol is None else tol, layout.dtype),
        option_arrays.count(_MOST_ITERATIONS if products is None else products / size),
        option_arrays.key_data(key),
    )
    like_x = jax.vmap(lambda v: layout.merge_tangent(v, frozen))(pairs.vectors)
    return dataclasses.replace(pairs, vectors=like_x)


def _directions(orthogonal_to: PyTree, layout: Layout, n: int) -> Any:
    """`orthogonal_to` as the rows of a matrix."""
    one_array = jax.tree_util.treedef_is_leaf(layout.skeleton.structure)
    if one_array and isinstance(orthogonal_to, list | tuple):
        orthogonal_to = jnp.asarray(orthogonal_to)
    leaves = jax.tree.leaves(orthogonal_to)
    if all(np.shape(leaf)[:1] == (0,) for leaf in leaves):
        return np.zeros((0, n), layout.dtype)
    skeleton, arrays = Skeleton.of(orthogonal_to)

    def row(arrays: list[Array]) -> Array:
        return flat.ravel(layout.flatten(skeleton.fill(arrays), "Each direction"))

    try:
        return jax.vmap(row)(arrays)
    except ValueError as error:
        raise ValueError(
            "orthogonal_to must be like x, with a leading axis of one length on every array. "
            f"For a single direction v, pass jax.tree.map(lambda a: a[None], v). {error}"
        ) from error


def _excluded(directions: Array) -> Array:
    """An orthonormal basis of the directions. Under a transformation, a mistake gives NaN."""
    if len(directions) == 0:
        return directions
    basis = shared.compiled(blocks.span)(directions)
    if not _checks.is_traced(basis) and not np.isfinite(directions).all():
        raise ValueError("orthogonal_to must be finite, but it holds NaN or inf.")
    return basis


def _count_pairs(k: Any, excluded: Array) -> tuple[int, Any]:
    """How many pairs to return, and how many of them must converge."""
    n = excluded.shape[1]
    if k is not None and (k := shared.static_count("k", k)) > n:
        raise ValueError(f"k must be at most {n}, the number of variables, but it is {k}.")
    if _checks.is_traced(excluded):
        rank = jnp.sum(jnp.any(excluded, axis=1), dtype=jnp.int32)
        return (min(_DEFAULT_K, n), jnp.maximum(n - rank, 1)) if k is None else (k, np.int32(k))
    left = n - int(np.any(np.asarray(excluded), axis=1).sum())
    if left == 0:
        raise ValueError("orthogonal_to spans every direction, so no pair is left. Pass fewer.")
    k = min(_DEFAULT_K, left) if k is None else k
    if k > left:
        raise ValueError(
            f"k must be at most {left}, the number of directions that orthogonal_to leaves, "
            f"but it is {k}."
        )
    return k, np.int32(k)


def _solve(
    objective: Objective,
    k: int,
    size: int | None,  # of the block; None forms the matrix
    batch_size: int,
    inputs: Inputs,
    x: Vector,
    excluded: Array,
    required: Array,
    sign: Array,
    tol: Array,
    iterations: Array,
    key: Array,
) -> Eigenpairs:
    accuracy = lobpcg.Accuracy(tol, shared.rounding(objective), required)
    if size is None:
        matrix = flat.dense_hessian(objective, inputs, x, batch_size)
        pairs = lobpcg.of_matrix(sign * matrix, excluded, k, accuracy)
    else:
        hessian = flat.hessian(objective, inputs, x)

        def multiply(rows: Array) -> Array:
            return sign * blocks.in_batches(hessian, rows, flat.batch(objective, batch_size))

        start = jax.random.normal(shared.random_key(key), (size, vectors.size(x)), sign.dtype)
        pairs = lobpcg.iterate(multiply, start, excluded, k, accuracy, iterations)
    found = jax.vmap(lambda row: flat.unravel(row, x))(pairs.vectors)
    return Eigenpairs(sign * pairs.values, found, pairs.residuals, pairs.converged)
