"""An Optax state from the leaves that any release wrote."""

from typing import Any

import jax
import numpy as np

from jaxnc._linalg.space import Space
from jaxnc._method import state as loop_state
from jaxnc._method.records import Ending
from jaxnc._method.state import LoopState
from jaxnc._storage import fitting, formats, joining, schema, stamping
from jaxnc._storage.checksums import by_name
from jaxnc._storage.fitting import Mould
from jaxnc._storage.stamping import Stamp
from jaxnc.adapters import _carried
from jaxnc.adapters._carried import Carried
from jaxnc.adapters.optax import AdaptiveState

_PRIVATE = tuple(f"carried.{field}" for field in Carried._fields)


def from_leaves(leaves: list[Any], like: AdaptiveState) -> AdaptiveState:
    public = like._replace(carried=None)  # type: ignore[arg-type]
    fields = {f"state.{name}": leaf for name, leaf in by_name(public).items()}
    batch, own = len(like.count.shape), like.carried
    shapes = _carried.piece_shapes(like.grad, batch)
    space = joining.space_of(joining.spans(own.landing, batch), shapes)

    version, text, leaves = _unstamped(leaves, len(fields), len(shapes))
    kind = stamping.resumed(text, own.preconditioner, own.automatic)
    stamp = _carried.stamp_for(kind)
    stamping.check(stamping.signed(_carried.METHOD, text, ""), stamp)
    blank = _iterate_of(own, space)
    if kind != own.preconditioner:
        blank = fitting.with_preconditioner(blank, kind, space)

    ends = {"landing": own.landing, "checksum": own.checksum}
    mould = Mould.of(fields | schema.named(blank) | ends, leaves[len(fields) :])
    stored = fitting.by_position(
        leaves, formats.names_in_order(version, list(mould.slots()), leaves)
    )
    arrays, rebuilds = formats.cast(version, mould, stored)
    if version == 1:
        # Its checksum is of another kind. So the next update takes on whatever objective it gets,
        # and judges the point by that.
        for name, value in ("checksum", _carried.UNKNOWN_OBJECTIVE), ("ending", Ending.RUNNING):
            array = np.full(like.count.shape, value, mould.like[name].dtype)
            arrays[name] = fitting.placed(array, mould.like[name])
    if formats.is_unevaluated(version, stored):  # its next update evaluates it
        fresh, rebuilds = jax.tree.map(fitting.concrete, mould.like), False
        arrays = formats.begun(arrays, fresh) | {n: arrays[n] for n in [*fields, "x", *ends]}
    iterate = schema.filled(blank, arrays)
    if rebuilds:
        iterate = fitting.with_rebuilt_memory(iterate, blank, kind, space)

    label = _carried.label_for(kind, own.automatic)
    carried = Carried(
        {label: jax.tree.leaves(iterate)},
        arrays["landing"],
        arrays["checksum"],
        fitting.placed_stamp(stamp, own.stamp),
    )
    state = jax.tree.unflatten(jax.tree.structure(public), map(arrays.get, fields))
    return state._replace(carried=carried)


def from_paths(arrays: dict[str, Any], like: AdaptiveState) -> AdaptiveState:
    """Dictionaries have lost the order of the leaves, which their paths restore."""

    def place(path: str) -> tuple[int, int]:
        index = path.rpartition(".")[2]
        return [*map(path.startswith, _PRIVATE)].index(True), int(index) if index.isdigit() else 0

    fields = by_name(like._replace(carried=None))  # type: ignore[arg-type]
    private = [path for path in sorted(arrays) if path.startswith(_PRIVATE)]
    for path in sorted((arrays.keys() - private) ^ fields.keys()):
        raise ValueError(
            f"Only one of leaves and like holds {path}. Pass the mapping of one whole Optax state, "
            "or jax.tree.leaves(state) as a list."
        )
    return from_leaves([arrays[path] for path in [*fields, *sorted(private, key=place)]], like)


def _unstamped(leaves: list[Any], fields: int, pieces: int) -> tuple[int, str, list[Any]]:
    """The format, the preconditioner, and the leaves before the stamp. Format 1 has no stamp."""
    if len(leaves) >= 2 and stamping.is_stamp(*leaves[-2:]):
        stamp = Stamp(*leaves[-2:])
        version, (method, text, _) = stamping.known_format(stamp.format), stamping.texts_of(stamp)
        if method == _carried.METHOD:
            return version, text, leaves[:-2]
        raise ValueError("leaves are those of a State, so like must come from Solver.init.")
    return 1, formats.preconditioner_in_format_1(leaves[fields : -pieces - 1], pieces), leaves


def _iterate_of(carried: Carried, space: Space) -> LoopState:
    dtype = carried.landing[0].dtype
    x = jax.eval_shape(space.join, [jax.ShapeDtypeStruct(shape, dtype) for shape in space.shapes])
    outputs = (jax.ShapeDtypeStruct((), dtype),)
    return carried.iterate(
        loop_state.blank.eval_shape(
            x, carried.checksum, outputs, carried.preconditioner, space, None
        )
    )
