"""The name under which each array of a run is stored. Names outlast the loop's own layout."""

import re
from collections.abc import Mapping
from typing import Any

import jax

from jaxnc._method.state import LoopState
from jaxnc._storage.checksums import by_name

# Each name holds one array, or a list of them that is a `Vector`, perhaps with leading axes.
Named = dict[str, Any]

# The loop's working memory is one block of scalars, and `layout` is its tag.
WORKING = "working"

# The name for each path in `LoopState`. What lies below a path is named by its own fields.
NAMES = {
    "point.x": "x",
    "point.fun": "fun",
    "point.aux": "aux",
    "point.grad": "grad",
    "grad_norm": "grad_norm",
    "start": "start",
    "first_fun": "first_fun",
    "counts.nit": "nit",
    "counts.nfev": "nfev",
    "counts.njev": "njev",
    "counts.ncg": "ncg",
    "counts.nhev": "nhev",
    "counts.half_cost": "half_cost",
    "counts.found": "found",
    "counts.used": "used",
    "counted_from.nit": "first_nit",
    "counted_from.half_cost": "first_half_cost",
    "ending": "ending",
    "learned": "preconditioner",
    "key": "key",
    "certificate.least": "min_curvature",
    "certificate.bound": "curvature_bound",
    "certificate.singular": "singular",
    "certificate.doubt": "doubt",
    "record": "record",
    "history": "history",
    "seconds": "seconds",
    "sample": "sample",
    "progress": f"{WORKING}.progress",
    "control": f"{WORKING}.control",
    "layout": "layout",
}
_VECTORS = re.compile(r"x|grad|start|preconditioner\.\w+|sample\.(anchor|mean|first_grad)")


def is_working(name: str) -> bool:
    return name == "layout" or name.startswith(f"{WORKING}.")


def name_of(path: str, names: Mapping[str, str]) -> str | None:
    """The name that a table such as `NAMES` gives to a dotted path, if any."""
    keys = path.split(".")
    for depth in range(len(keys), 0, -1):
        if (place := ".".join(keys[:depth])) in names:
            return ".".join([names[place], *keys[depth:]])
    return None


def named(iterate: LoopState) -> Named:
    """The iterate's arrays, in the order of its leaves."""
    arrays: Named = {}
    for keys, node in jax.tree.leaves_with_path(iterate, lambda node: isinstance(node, list)):
        path = jax.tree_util.keystr(keys, simple=True, separator=".")
        if (name := name_of(path, NAMES)) is None:
            raise LookupError(f"LoopState.{path} has no name in {__name__}.NAMES.")
        arrays |= {name: node} if _VECTORS.fullmatch(name) else by_name({name: node})
    return arrays


def flat(arrays: Named) -> dict[str, Any]:
    """One array for each name, in the same order: a vector's are `x.0`, `x.1` and so on."""
    return {k: v for name, node in arrays.items() for k, v in by_name({name: node}).items()}


def filled(like: LoopState, arrays: Named) -> LoopState:
    """The inverse of `named`."""
    leaves = jax.tree.leaves([arrays[name] for name in named(like)])
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
