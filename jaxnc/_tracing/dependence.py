"""For each operation, the entries of x on which each entry of its results may depend.

A rule takes the table of sets, the equation, and an array of sets for each operand. In the place of
an index it gets its value, masked where that varies with x. It returns an array that broadcasts to
the first result, or a list with one for each result. No rule may leave a dependence out.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxnc._tracing import graph
from jaxnc._tracing.index_sets import IndexSets

Rule = Callable[..., Any]

_SCATTERS = [f"scatter{kind}" for kind in ("", "-add", "-sub", "-mul", "-min", "-max")]
# The operands that say where an operation reads or writes.
INDICES = dict.fromkeys(("gather", *_SCATTERS), slice(1, 2))
INDICES |= {"dynamic_slice": slice(1, None), "dynamic_update_slice": slice(2, None)}

_ELEMENTWISE = """
    abs acos acosh add add_any asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    complex conj convert_element_type copy cos cosh digamma div erf erf_inv erfc exp exp2 expm1
    floor igamma igamma_grad_a igammac imag integer_pow lgamma log log1p log2 logistic max min mul
    neg nextafter one_minus_square polygamma pow real reduce_precision regularized_incomplete_beta
    rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh zeta
"""
# These act on the last two axes, and on each matrix of a batch by itself.
_OF_MATRICES = "cholesky eig eigh geqrf householder_product lu qr svd triangular_solve"


def opaque(table: IndexSets, eqn: Any, *operands: np.ndarray, batch: int = 0) -> list[np.ndarray]:
    """Every entry depends on every other, within each member of the first `batch` axes."""
    unions = (table.along(a, range(batch, a.ndim)).reshape(a.shape[:batch]) for a in operands)
    union = functools.reduce(table.union, unions)
    return [np.expand_dims(union, tuple(range(batch, v.aval.ndim))) for v in eqn.outvars]


def _of_matrices(table: IndexSets, eqn: Any, *operands: np.ndarray) -> list[np.ndarray]:
    return opaque(table, eqn, *operands, batch=operands[0].ndim - 2)


def _elementwise(table: IndexSets, eqn: Any, *operands: np.ndarray) -> np.ndarray:
    return functools.reduce(table.union, operands)


def _reduced(table: IndexSets, eqn: Any, a: np.ndarray) -> np.ndarray:
    return table.along(a, eqn.params["axes"]).reshape(eqn.outvars[0].aval.shape)


def _mixed(axes: Callable[[dict[str, Any], int], Sequence[int]]) -> Rule:
    """For an operation that mixes the entries along some axes."""

    def rule(table: IndexSets, eqn: Any, *operands: np.ndarray) -> list[np.ndarray]:
        unions = [table.along(a, axes(eqn.params, a.ndim)) for a in operands]
        return unions * (len(eqn.outvars) // len(unions))

    return rule


def _moved(table: IndexSets, eqn: Any, *operands: Any) -> list[np.ndarray]:
    """An operation that only moves entries can move their sets."""
    return list(map(np.asarray, graph.apply(eqn, operands)))


def _broadcast(table: IndexSets, eqn: Any, a: np.ndarray) -> np.ndarray:
    shape = np.ones(len(eqn.params["shape"]), int)
    shape[list(eqn.params["broadcast_dimensions"])] = a.shape
    return a.reshape(shape)


def _reshaped(table: IndexSets, eqn: Any, a: np.ndarray) -> np.ndarray:
    order = eqn.params["dimensions"] if eqn.primitive.name == "reshape" else None
    return (a if order is None else a.transpose(order)).reshape(eqn.outvars[0].aval.shape)


def _sliced(table: IndexSets, eqn: Any, a: np.ndarray) -> np.ndarray:
    starts, stops, strides = (eqn.params[k] for k in ("start_indices", "limit_indices", "strides"))
    return a[tuple(map(slice, starts, stops, strides or [1] * a.ndim))]


def _padded(table: IndexSets, eqn: Any, a: np.ndarray, filling: np.ndarray) -> np.ndarray:
    padded, targets, kept = np.full(eqn.outvars[0].aval.shape, filling), [], []
    for size, new_size, (low, _, between) in zip(
        a.shape, padded.shape, eqn.params["padding_config"], strict=True
    ):
        places = low + (between + 1) * np.arange(size)
        kept.append((places >= 0) & (places < new_size))
        targets.append(places[kept[-1]])
    padded[np.ix_(*targets)] = a[np.ix_(*kept)]
    return padded


def _contracted(table: IndexSets, eqn: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    def free(sets: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        union = np.moveaxis(table.along(sets, summed), batch, range(len(batch)))
        return union.reshape(np.prod(union.shape[: len(batch)], dtype=int), -1)

    left, right = map(free, (a, b), *eqn.params["dimension_numbers"])
    return table.union(left[:, :, None], right[:, None, :]).reshape(eqn.outvars[0].aval.shape)


def _convolved(table: IndexSets, eqn: Any, a: np.ndarray, kernel: np.ndarray) -> Any:
    options, (a_axes, kernel_axes, axes) = eqn.params, eqn.params["dimension_numbers"]
    if options["batch_group_count"] > 1:
        return opaque(table, eqn, a, kernel)
    a = table.along(a.transpose(a_axes), [1])  # the batch, the features, and then space
    for k, (low, _) in enumerate(options["padding"]):
        outputs = np.arange(eqn.outvars[0].aval.shape[axes[2 + k]]) * options["window_strides"][k]
        window = np.arange(kernel.shape[kernel_axes[2 + k]]) * options["rhs_dilation"][k]
        places, between = np.divmod(outputs[:, None] + window - low, options["lhs_dilation"][k])
        inside = (between == 0) & (places >= 0) & (places < a.shape[2 + k])
        windows = np.where(inside, np.moveaxis(a, 2 + k, -1)[..., places * inside], 0)
        a = np.moveaxis(table.along(windows, [a.ndim])[..., 0], -1, 2 + k)
    return table.union(a.transpose(np.argsort(axes)), table.along(kernel, range(kernel.ndim)))


def _spread(table: IndexSets, a: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """An index that varies with x may point anywhere along its axis."""
    return np.broadcast_to(table.along(a, axes), a.shape) if len(axes) else a


def _unmasked(indices: Any, axes: Sequence[int]) -> tuple[np.ndarray, list[int]]:
    """The indices with 0 for those that vary, and the axes that those index."""
    unknown = [axis for k, axis in enumerate(axes) if np.ma.getmaskarray(indices)[..., k].any()]
    return np.ma.filled(indices, 0), unknown


def _gathered(table: IndexSets, eqn: Any, a: np.ndarray, indices: Any) -> np.ndarray:
    numbers, sizes, mode = (eqn.params[k] for k in ("dimension_numbers", "slice_sizes", "mode"))
    indices, unknown = _unmasked(indices, numbers.start_index_map)
    a = _spread(table, a, unknown)
    return np.asarray(lax.gather(a, indices, numbers, sizes, mode=mode, fill_value=0))


def _scattered(table: IndexSets, eqn: Any, a: np.ndarray, indices: Any, new: np.ndarray) -> Any:
    numbers = eqn.params["dimension_numbers"]
    indices, unknown = _unmasked(indices, numbers.scatter_dims_to_operand_dims)
    # The transposed gather tells where each update goes.
    transposed = lax.GatherDimensionNumbers(
        numbers.update_window_dims,
        numbers.inserted_window_dims,
        numbers.scatter_dims_to_operand_dims,
        numbers.operand_batching_dims,
        numbers.scatter_indices_batching_dims,
    )
    window = (new.shape[axis] for axis in numbers.update_window_dims)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = [1 if axis in single else next(window) for axis in range(a.ndim)]
    places = np.arange(a.size, dtype="int32").reshape(a.shape)
    mode = "clip" if eqn.params["mode"] == lax.GatherScatterMode.CLIP else "fill"
    targets = np.asarray(lax.gather(places, indices, transposed, sizes, mode=mode, fill_value=-1))
    written = table.grouped(new, targets, a.size).reshape(a.shape)
    if eqn.primitive.name == "scatter" and not unknown:
        a = np.where(np.isin(places, targets), 0, a)
    return table.union(a, _spread(table, written, unknown))


def _window(a: np.ndarray, sizes: Sequence[int], starts: Sequence[Any]) -> tuple[Any, list[int]]:
    """The slices at these starts, which JAX clamps, and the axes whose start is not known."""
    firsts = [
        min(max(int(np.ma.filled(start, 0)), 0), whole - size)
        for start, whole, size in zip(starts, a.shape, sizes, strict=True)
    ]
    unknown = [
        k for k, start in enumerate(starts) if np.ma.is_masked(start) and sizes[k] < a.shape[k]
    ]
    return tuple(slice(k, k + size) for k, size in zip(firsts, sizes, strict=True)), unknown


def _read(table: IndexSets, eqn: Any, a: np.ndarray, *starts: Any) -> np.ndarray:
    window, unknown = _window(a, eqn.params["slice_sizes"], starts)
    return _spread(table, a, unknown)[window]


def _updated(table: IndexSets, eqn: Any, a: np.ndarray, new: np.ndarray, *starts: Any) -> Any:
    window, unknown = _window(a, new.shape, starts)
    written = np.zeros_like(a) if unknown else a.copy()
    written[window] = new
    return table.union(a, _spread(table, written, unknown)) if unknown else written


RULES: dict[str, Rule] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_OF_MATRICES.split(), _of_matrices),
    **dict.fromkeys(("reduce_sum", "reduce_prod", "reduce_max", "reduce_min"), _reduced),
    **dict.fromkeys(
        ("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp", "top_k"),
        _mixed(lambda options, ndim: [options.get("axis", -1) % ndim]),
    ),
    "sort": _mixed(lambda options, _: [options["dimension"]]),
    "fft": _mixed(lambda options, ndim: range(ndim - len(options["fft_lengths"]), ndim)),
    # NumPy does the common moves, since JAX would compile each.
    **dict.fromkeys(("split", "stack", "unstack", "tile"), _moved),
    **dict.fromkeys(("reshape", "squeeze"), _reshaped),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda _, eqn, *parts: np.concatenate(parts, eqn.params["dimension"]),
    "transpose": lambda _, eqn, a: a.transpose(eqn.params["permutation"]),
    "rev": lambda _, eqn, a: np.flip(a, eqn.params["dimensions"]),
    "slice": _sliced,
    "pad": _padded,
    "dot_general": _contracted,
    "conv_general_dilated": _convolved,
    "gather": _gathered,
    **dict.fromkeys(_SCATTERS, _scattered),
    "dynamic_slice": _read,
    "dynamic_update_slice": _updated,
}
