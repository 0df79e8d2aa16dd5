"""The map between a user's pytree and the real vector that the method works on."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnc._checks import is_array, is_traced
from jaxnc._linalg.space import Space
from jaxnc._linalg.vectors import Vector
from jaxnc._tracing import narrowing

PyTree = Any


def refuse_derivatives(tree: PyTree, message: str) -> PyTree:
    """The same arrays, but a derivative through them raises a TypeError."""
    if not is_traced(tree):
        return tree

    def refuse(*_: Any) -> Any:
        raise TypeError(message)

    identity = jax.custom_jvp(lambda tree: tree)
    identity.defjvp(refuse)
    return identity(tree)


class Static:
    """A value that is no array, fit for a pytree's structure even if it cannot be hashed."""

    def __init__(self, value: Any) -> None:
        self._value = value
        try:
            hash(value)
            self._key: tuple[Any, Any] = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def get(self, keep: bool = True) -> Any:
        return self._value if keep else None

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


class _Empty(Static):
    """An array with no entries. Orbax cannot store one, so only its type is kept."""

    def __init__(self, array: Any) -> None:
        super().__init__((array.shape, jax.dtypes.canonicalize_dtype(array.dtype)))

    def get(self, keep: bool = True) -> Any:
        return jnp.zeros(*self._value)


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree with its arrays taken out."""

    structure: Any
    leaves: tuple[Static | None, ...]

    @staticmethod
    def of(tree: PyTree, take: Callable[[Any], bool] = is_array) -> tuple["Skeleton", list[Any]]:
        """The skeleton, and the leaves that `take` chose."""
        leaves, structure = jax.tree.flatten(tree)
        kept = tuple(
            Static(leaf) if not take(leaf) else _Empty(leaf) if np.size(leaf) == 0 else None
            for leaf in leaves
        )
        taken = [leaf for leaf, static in zip(leaves, kept, strict=True) if static is None]
        return Skeleton(structure, kept), taken

    def fill(self, arrays: Sequence[Any], keep_static: bool = True) -> PyTree:
        supply = iter(arrays)
        return self.structure.unflatten(
            next(supply) if leaf is None else leaf.get(keep_static) for leaf in self.leaves
        )


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the vector's leaves go in the user's pytree.

    The vector has the widest dtype among the parameters. Each real leaf is one piece of it, and
    each complex leaf is two: its real and its imaginary part.
    """

    skeleton: Skeleton
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    space: Space
    # The places and values of the leaves that were given as Python floats beside arrays.
    floats: tuple[tuple[int, complex], ...] = dataclasses.field(default=(), compare=False)

    @staticmethod
    def split(
        x: PyTree, name: str = "x0", space: Space | None = None
    ) -> tuple["Layout", Vector, list[Array]]:
        """The layout of `x`, its parameters as a vector, and its integer and boolean arrays.

        The pieces are joined as in `space` if they have its shapes, however they are sharded now.
        """
        narrowing.check(x, name, floats=False)  # a start is only a guess
        x, floats = _numbers_as_arrays(x, name)
        skeleton, arrays = Skeleton.of(x)
        # A NumPy array is copied, because its owner may change it.
        arrays = [a if isinstance(a, Array) else jax.device_put(np.array(a)) for a in arrays]
        own = Space.of([a for a in arrays for _ in range(_piece_count(a.dtype))])
        layout = Layout(
            skeleton,
            tuple(a.shape for a in arrays),
            tuple(a.dtype for a in arrays),
            space if space is not None and space.shapes == own.shapes else own,
            floats,
        )
        if not layout._optimised_dtypes:
            raise ValueError(
                f"{name} has nothing to optimise: it holds no float or complex array with entries. "
                "Integer arrays, and Python numbers in a model's fields, stay as they are; "
                "convert them with jnp.asarray(value, dtype=float)."
            )
        for dtype in layout._optimised_dtypes:
            if jnp.finfo(dtype).bits < 32:
                raise TypeError(
                    f"{name} holds {dtype} parameters, which are too coarse for a line search. "
                    "Cast them to float32, compute the loss in float32, and cast the result back."
                )
        frozen = [_plain(array) for array in arrays if not _is_inexact(array.dtype)]
        return layout, layout._vector(arrays, conjugate=False), frozen

    def with_floats_fixed(self) -> tuple["Layout", list[int]]:
        """The layout in which `floats` stay as they are, and the pieces that it keeps."""
        floats, leaves = dict(self.floats), self.skeleton.leaves
        places = [place for place, leaf in enumerate(leaves) if leaf is None]
        arrays = [i for i, place in enumerate(places) if place not in floats]
        owners = [i for i, dtype in enumerate(self.dtypes) for _ in range(_piece_count(dtype))]
        pieces = [piece for piece, i in enumerate(owners) if places[i] not in floats]
        fixed = tuple(Static(floats[i]) if i in floats else leaf for i, leaf in enumerate(leaves))

        def only(entries: tuple[Any, ...], kept: list[int]) -> tuple[Any, ...]:
            return tuple(entries[i] for i in kept)

        skeleton = Skeleton(self.skeleton.structure, fixed)
        space = Space(only(self.space.shapes, pieces), only(self.space.apart, pieces))
        return Layout(skeleton, only(self.shapes, arrays), only(self.dtypes, arrays), space), pieces

    @property
    def _optimised_dtypes(self) -> list[Any]:
        return [dtype for dtype in self.dtypes if _is_inexact(dtype)]

    @property
    def dtype(self) -> Any:
        return max((jnp.finfo(d).dtype for d in self._optimised_dtypes), key=lambda d: d.itemsize)

    @property
    def eps(self) -> float:
        """The rounding unit of the coarsest parameter."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self._optimised_dtypes)

    def merge(self, vector: Vector, frozen: Sequence[Array]) -> PyTree:
        """The user's pytree. The vector may have batch axes."""
        return self.skeleton.fill(self._arrays(vector, frozen, conjugate=False))

    def merge_tangent(
        self, vector: Vector, frozen: Sequence[Array], conjugate: bool = False
    ) -> PyTree:
        """A direction, or with `conjugate` a gradient as `jax.grad` gives it.

        Integer and boolean arrays get zeros, and other fixed leaves get None.
        """
        fixed = zip(frozen, (d for d in self.dtypes if not _is_inexact(d)), strict=True)
        zeros = [None if _is_key(dtype) else jnp.zeros_like(array) for array, dtype in fixed]
        return self.skeleton.fill(self._arrays(vector, zeros, conjugate), keep_static=False)

    def flatten(self, tree: PyTree, name: str, conjugate: bool = False) -> Vector:
        """The vector of a pytree that matches the parameters. Its fixed leaves are ignored."""
        remedy = f"{name} must have the structure and shapes of the parameters"
        try:
            leaves = self.skeleton.structure.flatten_up_to(tree)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{remedy}, {self.skeleton.structure}, but it has {jax.tree.structure(tree)}."
            ) from error
        arrays = [a for a, kept in zip(leaves, self.skeleton.leaves, strict=True) if kept is None]
        for array, shape, dtype in zip(arrays, self.shapes, self.dtypes, strict=True):
            numeric = is_array(array) or isinstance(array, numbers.Number)
            if not _is_inexact(dtype):
                continue
            if not (numeric and jnp.shape(array) == shape):
                found = f"shape {jnp.shape(array)}" if numeric else f"a {type(array).__name__}"
                raise ValueError(f"{remedy}: expected shape {shape}, but found {found}.")
            if jnp.iscomplexobj(array) and not jnp.issubdtype(dtype, jnp.complexfloating):
                raise TypeError(
                    f"{name} is complex where the parameters are real. Take its real part."
                )
        return self._vector(arrays, conjugate)

    def _vector(self, arrays: Sequence[Any], conjugate: bool) -> Vector:
        parts = []
        for array, dtype in zip(arrays, self.dtypes, strict=True):
            if jnp.issubdtype(dtype, jnp.complexfloating):
                parts += [jnp.real(array), -jnp.imag(array) if conjugate else jnp.imag(array)]
            elif _is_inexact(dtype):
                parts.append(array)
        common = self.dtype
        return self.space.join(
            [p if _has_type(p, common) else lax.convert_element_type(p, common) for p in parts]
        )

    def _arrays(self, vector: Vector, frozen: Sequence[Any], conjugate: bool) -> list[Any]:
        parts, fixed = iter(self.space.pieces(vector)), iter(frozen)

        def array(dtype: Any) -> Any:
            if not _is_inexact(dtype):
                data = next(fixed)
                wrapped = _is_key(dtype) and data is not None
                return jax.random.wrap_key_data(data, dtype=dtype) if wrapped else data
            part = next(parts)
            if jnp.issubdtype(dtype, jnp.complexfloating):
                imaginary = next(parts)
                part = lax.complex(part, -imaginary if conjugate else imaginary)
            return part if part.dtype == dtype else part.astype(dtype)

        return [array(dtype) for dtype in self.dtypes]


def _is_inexact(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact)


def _piece_count(dtype: Any) -> int:
    return _is_inexact(dtype) + jnp.issubdtype(dtype, jnp.complexfloating)


def _is_key(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def _has_type(value: Any, dtype: Any) -> bool:
    return isinstance(value, Array) and value.dtype == dtype and not value.weak_type


def _plain(array: Array) -> Array:
    return jax.random.key_data(array) if _is_key(array.dtype) else array


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Complex) and not isinstance(leaf, bool)


def _numbers_as_arrays(x: PyTree, name: str) -> tuple[PyTree, tuple[tuple[int, complex], ...]]:
    """`x` with the numbers that are to be optimised as arrays, and `Layout.floats`.

    A number, or a list or tuple of numbers, becomes one array.
    """

    def as_array(numbers: Any, *entries: Any) -> np.ndarray:
        dtype = np.result_type(*entries)  # NumPy's floats keep their width
        return np.array(numbers, dtype if _is_inexact(dtype) else float)

    entries = x if type(x) in (list, tuple) else [x]
    if entries and all(map(_is_number, entries)):
        return as_array(x, *entries), ()
    leaves, structure = jax.tree.flatten(x)
    are_numbers = [not is_array(leaf) and _is_number(leaf) for leaf in leaves]
    if not any(are_numbers):
        return x, ()
    if all(are_numbers) and _is_plain(x):
        return jax.tree.map(lambda number: as_array(number, number), x), ()

    # As in JAX's arithmetic, a Python number takes the precision of the arrays beside it.
    dtypes = [leaf.dtype for leaf in leaves if is_array(leaf) and _is_inexact(leaf.dtype)]
    real = np.dtype(f"float{max((max(jnp.finfo(d).bits, 32) for d in dtypes), default=64)}")
    floats, place = [], 0
    for path, node in jax.tree.leaves_with_path(x, lambda node: not _is_plain(node)):
        if type(node) is int:
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is the Python int {node}, which could be a "
                f"start or a setting. To optimise it, write {node}.0. To keep it fixed, move it to "
                f"args, or write np.array({node})."
            )
        if type(node) in (float, complex):
            floats.append((place, node))
            leaves[place] = np.array(node, np.result_type(real, node))
        place += len(jax.tree.leaves(node))
    return jax.tree.unflatten(structure, leaves), tuple(floats)


def _is_plain(node: Any) -> bool:
    """Whether this is a container of Python's own. A number in a model's fields is a setting."""
    return isinstance(node, dict | list | tuple)
