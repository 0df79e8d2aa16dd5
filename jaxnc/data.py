"""Losses and residuals over the rows of a data set."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnc import _checks
from jaxnc._tracing import chunks, means, naming, narrowing
from jaxnc._tracing.batches import SampledMean
from jaxnc._tracing.mesh import under_mesh_of
from jaxnc._tracing.rows import map_rows

__all__ = ["by_row", "mean_loss"]


def by_row(one: Callable[..., Any]) -> Callable[..., Any]:
    """Return `rows(x, dataset, *args)`, which maps `one(x, row, *args)` over the rows.

    Its value is that of `jax.vmap`. Inside a residual, it also tells the solver that the rows are
    independent, so that their Jacobian costs about one gradient a row.

    Args:
        one: `one(x, row, *args)` returns any pytree of arrays.

    Returns:
        A function that gives the same pytree, with the rows on a new first axis. `dataset` is a
        pytree of arrays, rows first, and each `row` has its structure. It may be sharded over its
        rows.

    Example:
        >>> rows = by_row(lambda slope, row: slope * row["t"] - row["y"])
        >>> print(rows(2.0, {"t": jnp.arange(3.0), "y": jnp.ones(3)}))
        [-1.  1.  3.]
    """
    if not callable(one):
        raise TypeError(f"`one` must be a function one(x, row), not {type(one).__name__}.")

    def rows(x: Any, dataset: Any, *args: Any) -> Any:
        _count_rows(dataset)
        narrowing.check(dataset, "dataset")
        return map_rows(lambda row: one(x, row, *args), dataset)

    return rows


def mean_loss(
    loss: Callable[..., Array], chunk_size: int = 1024, sampled: bool = False
) -> Callable[..., Array]:
    """Return `fun(x, dataset, *args)`: the mean loss over all rows, computed chunk by chunk.

    The value and its derivatives of every order are exact. Each derivative recomputes a chunk's
    intermediate values, so the work space is that of a chunk, plus a few bytes for each chunk's
    place in the data set. A reverse derivative with respect to the data set itself passes over
    its result once for each chunk, so give it large chunks.

    Args:
        loss: `loss(x, batch, *args)` is the mean over the rows of `batch`, a real scalar. It may
            add a term that does not depend on the rows, such as a penalty on `x`. A loss that
            sums its rows, or couples them as batch normalisation does, is refused at the first
            call with known values, which tests it on a few rows.
        chunk_size: The most rows in a batch. The last batch holds the rows that are left over, and
            is weighted by their number; it is never padded.
        sampled: Let `minimize` and `Solver` take their early steps on a growing random sample of
            the rows, which begins with about one chunk. `fun` itself is still the exact mean.

    Returns:
        An objective for `jaxnc.minimize(fun, x0, args=(dataset, ...))`. `dataset` is a pytree of
        arrays, rows first, and each `batch` has its structure. It may be sharded over its rows, if
        `chunk_size` is at least the number of devices: each then supplies a part of every batch.

    Example:
        >>> fun = mean_loss(lambda x, rows: jnp.mean((rows - x) ** 2), chunk_size=2)
        >>> print(f"{fun(1.0, jnp.arange(5.0)):.1f}")
        3.0
    """
    if not callable(loss):
        raise TypeError(f"`loss` must be a function loss(x, batch), not {type(loss).__name__}.")
    if not isinstance(chunk_size, numbers.Integral) or isinstance(chunk_size, bool):
        raise TypeError(f"`chunk_size` must be an integer number of rows, not {chunk_size!r}.")
    if chunk_size < 1:
        raise ValueError(f"`chunk_size` must be at least 1, not {chunk_size}.")
    _checks.flag("sampled", sampled)

    def checked_loss(*arguments: Any) -> Array:
        return _real_scalar(naming.call(loss, *arguments))

    test = means.Test(checked_loss, int(chunk_size))

    def fun(x: Any, dataset: Any, *args: Any) -> Array:
        rows = _count_rows(dataset)
        narrowing.check(dataset, "dataset")
        dataset = jax.tree.map(jnp.asarray, dataset)
        if (stand_in := test(x, dataset, *args)) is not None:
            return stand_in

        # Closing over x and args lets them hold leaves that are not arrays.
        def batch_loss(batch: Any) -> Array:
            return checked_loss(x, batch, *args)

        if rows <= chunk_size:
            return batch_loss(dataset)
        mean = functools.partial(_chunked_mean, batch_loss, rows=rows, chunk_size=int(chunk_size))
        # JAX 0.12 needs a mesh to be set to differentiate on an explicit one.
        under_mesh = under_mesh_of(dataset, mean)
        return mean(dataset) if under_mesh is mean else jax.jit(under_mesh)(dataset)

    return SampledMean(fun, checked_loss, int(chunk_size)) if sampled else fun


def _chunked_mean(
    batch_loss: Callable[[Any], Array], dataset: Any, rows: int, chunk_size: int
) -> Array:
    blocks = chunks.count_blocks(dataset, rows, chunk_size)
    block_rows, stride = rows // blocks, chunk_size // blocks
    full_chunks, left_over = divmod(block_rows, stride)

    # With the slice inside the checkpoint and the running total outside it, `start` is all that a
    # derivative keeps of a chunk.
    @functools.partial(jax.checkpoint, static_argnums=1, prevent_cse=False)
    def chunk_loss(start: Array | int, count: int) -> Array:
        return batch_loss(chunks.take(dataset, blocks, start, count))

    starts = stride * jnp.arange(full_chunks, dtype=jnp.int32)
    value = jax.eval_shape(lambda start: chunk_loss(start, stride), np.int32(0))
    # In half precision the total would soon be too coarse to register another chunk.
    zero = jnp.zeros_like(value, dtype=jnp.promote_types(value.dtype, jnp.float32))
    total, _ = lax.scan(lambda sum_, start: (sum_ + chunk_loss(start, stride), None), zero, starts)
    mean = total * (stride / block_rows)
    if left_over:
        mean += chunk_loss(full_chunks * stride, left_over) * (left_over / block_rows)
    return mean.astype(value.dtype)


def _count_rows(dataset: Any) -> int:
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(dataset):
        name = f"dataset{jax.tree_util.keystr(path)}"
        if not getattr(leaf, "shape", ()):
            raise ValueError(
                f"`{name}` has no rows: every leaf of `dataset` must be an array, rows first. "
                "Pass other values after it, as in args=(dataset, value)."
            )
        lengths[name] = leaf.shape[0]
    if len(set(lengths.values())) > 1:
        listing = ", ".join(f"`{name}` has {length}" for name, length in lengths.items())
        raise ValueError(
            f"Every leaf of `dataset` must have the same number of rows, but {listing}. "
            "Put the rows on the first axis of each."
        )
    rows = next(iter(lengths.values()), 0)
    if rows == 0:
        raise ValueError("`dataset` is empty. It needs at least one row.")
    return rows


def _real_scalar(value: Any) -> Array:
    if isinstance(value, jax.Array | np.ndarray | np.generic | float):
        value = jnp.asarray(value)
        if value.shape == () and jnp.issubdtype(value.dtype, jnp.floating):
            return value
        found = f"an array of shape {value.shape} and dtype {value.dtype}"
    else:
        found = f"a value of type {type(value).__name__}"
    raise ValueError(
        f"`loss` must return a real scalar, the mean over the batch's rows, but returned {found}."
    )
