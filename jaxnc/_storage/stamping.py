"""What a state says of itself in arrays, which survive storage as static labels do not."""

import dataclasses
import functools
import hashlib
import json
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc._method.method import PRESETS, USUAL_PROBE_ITERATIONS, Method
from jaxnc._precondition.dense import Dense
from jaxnc._precondition.gauss_newton import GaussNewton
from jaxnc._precondition.given import Identity
from jaxnc._precondition.hessian import Hessian
from jaxnc._precondition.kronecker import Kronecker
from jaxnc._precondition.limited_memory import LimitedMemory
from jaxnc._precondition.protocol import Preconditioner
from jaxnc._precondition.sparse import Sparse
from jaxnc._tracing.parameters import Layout

# Raise this when a leaf of `State` outside the working memory changes in name, type or meaning.
FORMAT = 4
MIGRATE = "Pass its leaves and a fresh state to jaxnc.checkpoint.migrate(leaves, like)."

_SUBJECTS = ("method", "preconditioner", "parameters")
_WIDTH = 80
# The first may change on resuming, and the second is signed as it was resolved.
_UNSIGNED_FIELDS = ("gtol", "preconditioner")
_UNSIGNED_OPTIONS = ("max_bytes", "pattern")  # of a preconditioner; they do not shape its state
_KINDS: dict[str, type[Preconditioner]] = {
    kind._name: kind
    for kind in (Identity, Dense, GaussNewton, Hessian, Kronecker, LimitedMemory, Sparse)
}


class Stamp(NamedTuple):
    """Every format keeps these two leaves as they are, so that any release can read them."""

    format: Any
    signature: Any  # a row of padded UTF-8 for each of `_SUBJECTS`


@functools.lru_cache(maxsize=32)
def stamp_of(method: Method, preconditioner: Preconditioner, layout: Layout) -> Stamp:
    """The stamp, in NumPy arrays."""
    texts = _method_text(method), preconditioner_text(preconditioner), parameters_text(layout)
    return signed(*texts)


def signed(*texts: str) -> Stamp:
    """Today's stamp with a text for each of `_SUBJECTS`."""
    rows = np.frombuffer(b"".join(map(_row, texts)), np.uint8).reshape(len(texts), _WIDTH)
    return Stamp(np.asarray(FORMAT, np.int32), rows)


def is_stamp(format: Any, signature: Any) -> bool:
    """Whether two leaves have the types of a stamp, or of a batch of them."""
    types = [(getattr(a, "shape", None), getattr(a, "dtype", None)) for a in (format, signature)]
    batch = types[0][0] or ()
    return types == [(batch, np.int32), ((*batch, len(_SUBJECTS), _WIDTH), np.uint8)]


def texts_of(stamp: Stamp) -> list[str]:
    """The method, the preconditioner and the parameters. A batch is taken to agree on them."""
    return list(map(_text, on_host(stamp.signature).reshape(-1, len(_SUBJECTS), _WIDTH)[0]))


def known_format(found: Any) -> int:
    """The version, if this release can read it."""
    versions = on_host(found)
    if versions.max() > FORMAT:
        raise ValueError(
            f"The state has format {versions.max()}, but this release of jaxnc reads formats up to "
            f"{FORMAT}. Upgrade jaxnc."
        )
    if versions.min() < 1:
        raise ValueError(
            f"The state has the unknown format {versions.min()}; this release of jaxnc writes "
            f"format {FORMAT}. It is damaged, or does not come from jaxnc."
        )
    return int(versions.min())


def check(found: Stamp, expected: Stamp) -> None:
    """Refuse a concrete stamp, or a batch of them, that is not the expected one."""
    if (version := known_format(found.format)) != FORMAT:
        raise ValueError(f"The state has the older format {version}. {MIGRATE}")
    stored, wanted = on_host(found.signature), on_host(expected.signature)
    for *member, row in np.argwhere((stored != wanted).any(axis=-1))[:1]:
        was, now = (_text(rows[(*member, row)]) for rows in np.broadcast_arrays(stored, wanted))
        raise ValueError(
            f"The state was made with {_SUBJECTS[row]} {was!r}, but is used with {now!r}. Resume "
            "with the options and x0 of the run that made it, or begin anew."
        )


def matches(found: Stamp, expected: Stamp) -> Array:
    """The test of `check`, for a traced stamp."""
    return (found.format == expected.format) & jnp.all(found.signature == expected.signature)


def on_host(array: Any) -> np.ndarray:
    spans_hosts = isinstance(array, Array) and not array.is_fully_addressable
    return np.asarray(array.addressable_data(0) if spans_hosts else array)


def _method_text(method: Method) -> str:
    """The nearest preset and the differences from it, so that tuning a preset changes nothing."""
    if method.probe_iterations == USUAL_PROBE_ITERATIONS:  # stored states sign it as the default
        method = dataclasses.replace(method, probe_iterations=None)
    names = sorted(f.name for f in dataclasses.fields(method) if f.name not in _UNSIGNED_FIELDS)

    def changes(preset: str) -> list[str]:
        changed = (n for n in names if getattr(method, n) != getattr(PRESETS[preset], n))
        return [f"{name}={_value_text(getattr(method, name))}" for name in changed]

    nearest = min(PRESETS, key=lambda preset: len(changes(preset)))
    return f"{nearest}({', '.join(changes(nearest))})" if changes(nearest) else nearest


def _value_text(value: Any) -> str:
    if isinstance(value, functools.partial):
        return _value_text(value.func)
    # Of a function, only the name is the same in every process and version of Python.
    return getattr(value, "__name__", type(value).__name__) if callable(value) else str(value)


def preconditioner_text(kind: Any) -> str:
    """The name, and the options that shape the state, as in `limited-memory(10)`."""
    options = [
        getattr(kind, f.name) for f in dataclasses.fields(kind) if f.name not in _UNSIGNED_OPTIONS
    ]
    return f"{kind._name}({json.dumps(options)[1:-1]})" if options else kind._name


def preconditioner_of(text: str) -> Preconditioner | None:
    """The inverse of `preconditioner_text`. None for a user's function, or an unknown kind."""
    name, _, options = text.removesuffix(")").partition("(")
    return _KINDS[name](*json.loads(f"[{options}]")) if name in _KINDS else None


def resumed(stored: str, fresh: Preconditioner, automatic: bool) -> Preconditioner:
    """The kind to go on with: under "auto" the stored one, whatever a fresh run would have."""
    return (automatic and preconditioner_of(stored)) or fresh


def parameters_text(layout: Layout) -> str:
    types = map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes)
    tree = layout.skeleton.structure.unflatten(
        next(types) if static is None else None for static in layout.skeleton.leaves
    )
    return ", ".join(
        f"{jax.tree_util.keystr(path, simple=True, separator='.')} {type_text(leaf)}".lstrip()
        for path, leaf in jax.tree.leaves_with_path(tree)
    )


def type_text(array: Any) -> str:
    return f"{array.dtype}[{','.join(map(str, array.shape))}]"


def _row(text: str) -> bytes:
    row = text.encode()
    if len(row) > _WIDTH:
        ending = f"... #{hashlib.sha256(row).hexdigest()[:12]}".encode()
        row = row[: _WIDTH - len(ending)] + ending
    return row.ljust(_WIDTH)


def _text(row: np.ndarray) -> str:
    return row.astype(np.uint8).tobytes().decode(errors="replace").rstrip()
