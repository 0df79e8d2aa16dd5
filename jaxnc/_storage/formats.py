"""The arrays of each stored format. Those of a released one are listed here, and never change.

Every format holds what a user stored, under the names of `schema.py`, and the working memory of its
own release's loop. That is rebuilt unless it has today's layout.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnc._method.records import Doubt
from jaxnc._method.state import LAYOUT
from jaxnc._storage import schema, stamping
from jaxnc._storage.fitting import Mould
from jaxnc._storage.schema import WORKING, Named

# The values of the arrays that an early format lacks. No check of theirs earns a certificate.
_ADDED = {"singular": False, "doubt": Doubt.UNCHECKED, "seconds": 0}
# No released format has the state of `Sparse`, for which zeros mean no damping.
_DAMPING = "preconditioner.damping."


@dataclasses.dataclass(frozen=True)
class Format:
    # The name for each path in the loop's state, in the order of its leaves.
    paths: Mapping[str, str]
    working: tuple[str, ...]  # the names of its working memory, which are all scalars

    def in_order(self, names: Iterable[str]) -> list[str]:
        """The leaves of the loop's state that stands for one with these of today's flat names."""
        held: dict[str, list[str]] = {name: [] for name in self.paths.values()}
        places = {name: name for name in held}
        for name in (name for name in names if not name.startswith(_DAMPING)):
            if not schema.is_working(name) and schema.name_of(name, places):
                held[max((p for p in held if f"{name}.".startswith(f"{p}.")), key=len)].append(name)
        held |= {name: [name] for name in self.working}
        return [name for group in held.values() for name in group]


def _fields(place: str, fields: str, prefix: str = "") -> dict[str, str]:
    """A field is `name`, or `path:name`."""
    pairs = ((field.partition(":")[0], field.rpartition(":")[2]) for field in fields.split())
    return {f"{place}{path}": f"{prefix}{name}" for path, name in pairs}


def _format(paths: dict[str, str], working: str) -> Format:
    window = _fields("", _WINDOW, "window.").values()
    return Format(paths, (*working.split(), *window))


_POINT = _fields("point.", "x fun aux grad")
_COUNTS = _fields("counts.", "nit nfev njev ncg nhev half_cost found used")
_COUNTS |= _fields("counted_from.", "nit half_cost", "first_")
_WINDOW = "half_cost nit fun least_grad slow"
_RECORD = "fun grad_norm step_size direction min_curvature ncg cost nit"
_HISTORY = "first_size travelled largest_grad least_grad idle"
_CONTROL = "sigma radius budget surprise wait rate gain"
_CERTIFICATE = _fields("certificate.", "least:min_curvature bound:curvature_bound singular")

RELEASED = {
    # Its vectors have one array for each piece.
    1: _format(
        _POINT
        | _fields("", "grad_norm phase ending")
        | _COUNTS
        | _fields("memory.", _CONTROL)
        # Those of Dense and of LimitedMemory, each in its own order.
        | _fields("learned.", "pairs matrix vectors inverse gram scale", "preconditioner.")
        | _fields("learned.", "grown pending weights mg change", "preconditioner.")
        | _fields("watch.", f"first_fun {_HISTORY} probe_products pending")
        | _fields("watch.window.", _WINDOW, "window.")
        | _fields("", "key min_curvature curvature_bound")
        | _fields("record.", _RECORD, "record.")
        | _fields("history.", _RECORD, "history."),
        working=f"phase {_CONTROL} {_HISTORY} probe_products pending",
    ),
    2: _format(
        _POINT
        | _fields("", "grad_norm start")
        | _COUNTS
        | _fields("control.", "phase ending pending rounds first_fun first_size gained travelled")
        | _fields("control.", "largest_grad least_grad idle")
        | _fields("control.window.", _WINDOW, "window.")
        | _fields("effort.", f"{_CONTROL} reach")
        | _fields("", "learned:preconditioner key")
        | _CERTIFICATE
        | _fields("", "record history"),
        working=f"phase pending rounds gained {_HISTORY} {_CONTROL} reach",
    ),
    3: _format(
        _POINT
        | _fields("", "grad_norm start")
        | _COUNTS
        | _fields("progress.", "phase ending pending first_fun first_size reduction:gained")
        | _fields("progress.", "travelled largest_grad least_grad idle")
        | _fields("progress.window.", _WINDOW, "window.")
        | _fields("progress.", "noise trigger")
        | _fields("control.", "sigma radius cg_limit:budget model_error:surprise wait rate")
        | _fields("control.", "reduction:gain bb_step:reach")
        | _fields("", "learned:preconditioner key")
        | _CERTIFICATE
        | _fields("certificate.", "doubt")
        | _fields("", "record history seconds sample"),
        working=f"phase pending gained {_HISTORY} noise trigger {_CONTROL} reach",
    ),
}


def paths(version: int) -> Mapping[str, str]:
    return schema.NAMES if version == stamping.FORMAT else RELEASED[version].paths


def names_in_order(version: int, today: list[str], leaves: list[Any]) -> list[str]:
    """The names of these leaves, where a state of today's would have those flat names."""
    first, last = today.index("x.0"), today.index("layout")
    before, after = today[:first], today[last + 1 :]
    if version in RELEASED:
        return [*before, *RELEASED[version].in_order(today[first:last]), *after]
    # The working memory lies just before its tag, and another layout may have any length.
    if len(leaves) <= len(after) or not is_another_layout(leaves[-len(after) - 1]):
        return today
    kept = [name for name in today[:last] if not schema.is_working(name)]
    count = len(leaves) - len(kept) - len(after) - 1
    return [*kept, *(f"{WORKING}.{index}" for index in range(count)), "layout", *after]


def is_another_layout(tag: Any) -> bool:
    return tag.dtype == LAYOUT.dtype and bool(np.any(stamping.on_host(tag) != LAYOUT))


def checked(version: int, mould: Mould, stored: dict[str, Any]) -> dict[str, Any]:
    """The arrays, or their types, without the working memory. Those that do not fit are refused."""
    working = RELEASED[version].working if version in RELEASED else ()

    def kept(names: Iterable[str]) -> list[str]:
        return [name for name in names if name not in working and not schema.is_working(name)]

    arrays = {name: stored[name] for name in kept(stored)}
    mould.check(arrays, kept(names_in_order(version, list(mould.slots()), [])))
    return arrays


def cast(version: int, mould: Mould, stored: dict[str, Any]) -> tuple[Named, bool]:
    """Today's arrays, and whether their working memory has yet to be rebuilt."""
    like, arrays = mould.like, checked(version, mould, stored)
    working = [name for name in like if schema.is_working(name)]
    same = version not in RELEASED and "layout" in stored
    if same and not is_another_layout(stored["layout"]):
        mould.check(stored, mould.slots())
        return mould.cast(stored), False

    added = _ADDED | dict.fromkeys([*working, *(n for n in like if n.startswith(_DAMPING))], 0)
    arrays = {
        n: np.full(like[n].shape, value, like[n].dtype) for n, value in added.items()
    } | arrays
    with jax.debug_nans(False):
        return mould.cast(_from_format_1(arrays) if version == 1 else arrays), True


def _from_format_1(arrays: dict[str, Any]) -> dict[str, Any]:
    """The first x was not kept, and NaN stood for a missing figure."""
    start = {f"start{name[1:]}": a.copy() for name, a in arrays.items() if name.startswith("x.")}
    figures = {
        name: np.where(np.isnan(figure := stamping.on_host(array)), -np.inf, figure)
        for name, array in arrays.items()
        if name.startswith(("min_curvature", "record.", "history."))
        and jnp.issubdtype(array.dtype, jnp.floating)
    }
    return arrays | start | figures


def is_unevaluated(version: int, stored: dict[str, Any]) -> bool:
    """Whether a run of format 1 had not begun: a fresh Optax state, or one that Ctrl-C left."""
    return version == 1 and not np.any(stamping.on_host(stored["phase"]))


def begun(arrays: Named, like: Named) -> Named:
    """A run that had not begun is `like`, but for its key and its preconditioner."""
    return {
        name: arrays[name] if name == "key" or name.startswith("preconditioner.") else like[name]
        for name in arrays
    }


def preconditioner_in_format_1(leaves: list[Any], pieces: int) -> str:
    """What the leaves of an Optax state's loop were made with. They have no signature."""
    names = list(RELEASED[1].paths.values())
    first, last = names.index("preconditioner.pairs"), names.index("preconditioner.change")
    before = first - 3 + 2 * pieces  # x and grad have many leaves, and aux has none
    after = names.index("history.fun") - last - 1
    learned = leaves[before : len(leaves) - after]
    if len(learned) == 4 + pieces and learned[-2].ndim == learned[-1].ndim + 2:
        return f"limited-memory({learned[-2].shape[-1]})"
    return "dense" if len(learned) == 8 else "none"
