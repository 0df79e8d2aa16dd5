"""A `State` as arrays by name, and back again from any format."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxnc._api.state import State
from jaxnc._storage import fitting, formats, schema, stamping
from jaxnc._storage.checksums import by_name
from jaxnc._storage.fitting import Mould
from jaxnc._storage.schema import Named
from jaxnc._storage.stamping import Stamp

STAMP = {f"_stamp.{field}" for field in Stamp._fields}


def arrays_of(state: State) -> Named:
    """All but the stamp, in the order of the leaves."""
    return schema.named(state._iterate) | by_name({"frozen": state._frozen})


class Opening(NamedTuple):
    """A stored state of which the stamp has been read and accepted."""

    version: int
    stamp: Stamp  # as today's state will have it
    like: State  # with the stored preconditioner

    @staticmethod
    def of(stamp: Stamp, like: State) -> "Opening":
        version = stamping.known_format(stamp.format)
        if stamp.format.shape != like._stamp.format.shape:
            raise ValueError(
                f"The stored state is a batch of runs of shape {stamp.format.shape}, but like is "
                f"one of shape {like._stamp.format.shape}. Build like with the same jax.vmap."
            )
        like = _with_stored_parameters(stamp, like)
        labels, is_abstract = like._labels, isinstance(like._stamp.format, jax.ShapeDtypeStruct)
        method = stamping.texts_of(stamp if is_abstract else like._stamp)[0]
        kind = stamping.resumed(
            stamping.texts_of(stamp)[1], labels.preconditioner, labels.automatic
        )
        texts = stamping.preconditioner_text(kind), stamping.parameters_text(labels.layout)
        expected = stamping.signed(method, *texts)
        stamping.check(stamp._replace(format=expected.format), expected)
        if kind != labels.preconditioner:
            iterate = fitting.with_preconditioner(like._iterate, kind, labels.layout.space)
            labels = dataclasses.replace(labels, preconditioner=kind)
            like = dataclasses.replace(like, _iterate=iterate, _labels=labels)
        return Opening(version, fitting.placed_stamp(expected, like._stamp), like)

    def name_of(self, path: str) -> str:
        """`save` stores arrays by name, but format 1 and other tools store them by their paths."""
        names = {**formats.paths(self.version), "_frozen": "frozen"}
        return schema.name_of(path.removeprefix("_iterate."), names) or path

    def renamed(self, tree: Any) -> dict[str, Any]:
        return {self.name_of(path): a for path, a in by_name(tree).items() if path not in STAMP}

    def mould(self, stored: dict[str, Any]) -> Mould:
        """Refuse arrays, or their types, that do not fit."""
        x = (stored[name] for index in range(len(stored)) if (name := f"x.{index}") in stored)
        mould = Mould.of(arrays_of(self.like), x)
        formats.checked(self.version, mould, stored)
        return mould

    def state(self, stored: dict[str, Any]) -> State:
        mould, labels = self.mould(stored), self.like._labels
        arrays, rebuilds = formats.cast(self.version, mould, stored)
        if formats.is_unevaluated(self.version, stored):
            _check_same_start(arrays["x"], mould.like["x"])
            arrays, rebuilds = formats.begun(arrays, mould.like), False
        frozen = [array for name, array in arrays.items() if name.startswith("frozen.")]
        iterate = schema.filled(like := self.like._iterate, arrays)
        if rebuilds:
            kind, space = labels.preconditioner, labels.layout.space
            iterate = fitting.with_rebuilt_memory(iterate, like, kind, space)
        return State(iterate, frozen, labels, self.stamp)


def _with_stored_parameters(stamp: Stamp, like: State) -> State:
    """Up to release 0.3, a Python float beside arrays stayed fixed. Such a run goes on so."""
    if not (fresh := like._labels.layout).floats:
        return like
    layout, kept = fresh.with_floats_fixed()
    wanted = stamping.signed("", "", stamping.parameters_text(layout))
    if not kept or stamping.texts_of(stamp)[2] != stamping.texts_of(wanted)[2]:
        return like

    def shortened(vector: list[Any]) -> list[Any]:
        pieces = fresh.space.pieces(list(map(fitting.concrete, vector)))
        return layout.space.join([pieces[i] for i in kept])

    # The vectors are the lists. What the preconditioner holds is made anew for their size.
    iterate = jax.tree.map(
        lambda node: shortened(node) if isinstance(node, list) and node else node,
        like._iterate._replace(learned=None, point=like._iterate.point._replace(aux=[])),
        is_leaf=lambda node: isinstance(node, list),
    )
    iterate = iterate._replace(point=iterate.point._replace(aux=like._iterate.point.aux))
    iterate = fitting.with_preconditioner(iterate, like._labels.preconditioner, layout.space)
    labels = dataclasses.replace(like._labels, layout=layout)
    return dataclasses.replace(like, _iterate=iterate, _labels=labels)


def from_leaves(leaves: list[Any], like: State) -> State:
    """The state whose leaves these were. Those of the stamp are the last in every format."""
    opening = Opening.of(_checked_stamp(leaves[-2:]), like)
    today = list(Mould.of(arrays_of(opening.like), leaves).slots())
    names = formats.names_in_order(opening.version, today, leaves[:-2])
    return opening.state(fitting.by_position(leaves[:-2], names))


def from_paths(arrays: dict[str, Any], like: State) -> State:
    opening = Opening.of(_checked_stamp([arrays.get(path) for path in sorted(STAMP)]), like)
    return opening.state(opening.renamed(arrays))


def _checked_stamp(leaves: list[Any]) -> Stamp:
    if not (len(leaves) == 2 and stamping.is_stamp(*leaves)):
        raise ValueError(
            "leaves do not end in a format version and a signature, as those of a State do. Pass "
            "all of jax.tree.leaves(state) in their order, and a like of the same class."
        )
    return Stamp(*leaves)


def _check_same_start(x: list[Any], like: list[Any]) -> None:
    is_abstract = isinstance(like[0], jax.ShapeDtypeStruct)
    # Another machine may round the making of x0 differently.
    agree = functools.partial(jnp.allclose, rtol=16 * jnp.finfo(x[0].dtype).eps, atol=0)
    if is_abstract or not all(map(agree, x, like)):
        raise ValueError(
            "The stored run had not evaluated its start, so like must have: build it with "
            "solver.init(x0, args), from the stored run's x0 and without jax.eval_shape."
        )
