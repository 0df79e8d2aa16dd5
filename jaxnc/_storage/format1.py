"""Format 1, which the first release wrote. Its vectors have one array for each piece."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnc._linalg.space import Space
from jaxnc._method import state as loop_state
from jaxnc._method.records import Ending, Phase
from jaxnc._precondition.given import Identity
from jaxnc._storage import schema
from jaxnc._storage.fitting import Mould
from jaxnc._storage.schema import Named

_EVALUATE, _VERIFY_SLOW, _RESCALE = 0, 3, 5  # phases that have gone
RETIRED = "probe_products"  # without it, a point that was being probed gets all its rounds
_CONTROL = ("phase", "pending", "first_fun", "fun", "gained")
_RECORD = "fun grad_norm step_size direction min_curvature ncg cost nit"


def _fields(place: str, fields: str, prefix: str = "") -> dict[str, str]:
    return {f"{place}{field}": f"{prefix}{field}" for field in fields.split()}


# Today's name for each path in the iterate, in the order of its leaves.
NAMES = (
    _fields("point.", "x fun aux grad")
    | _fields("", "grad_norm phase ending")
    | _fields("counts.", "nit nfev njev ncg nhev half_cost found used")
    | _fields("counted_from.", "nit half_cost", "first_")
    | _fields("memory.", "sigma radius budget surprise wait rate gain")
    # Those of Dense and of LimitedMemory, each in its own order.
    | _fields("learned.", "pairs matrix vectors inverse gram scale", "preconditioner.")
    | _fields("learned.", "grown pending weights mg change", "preconditioner.")
    | _fields("watch.", "first_fun first_size travelled largest_grad least_grad idle")
    | _fields("watch.", "probe_products pending")
    | _fields("watch.window.", "half_cost nit fun least_grad slow", "window.")
    | _fields("", "key min_curvature curvature_bound")
    | _fields("record.", _RECORD, "record.")
    | _fields("history.", _RECORD, "history.")
)


def in_order(names: Iterable[str]) -> list[str]:
    """The leaves of the iterate that stands for one with these of today's names."""
    held: dict[str, list[str]] = {name: [] for name in NAMES.values()} | {RETIRED: [RETIRED]}
    places = {name: name for name in held}
    for name in names:
        if schema.name_of(name, places):
            held[name if name in held else name.rpartition(".")[0]].append(name)
    return [name for group in held.values() for name in group]


def preconditioner_of(leaves: Sequence[Any], pieces: int) -> str:
    """What the leaves of an Optax state's iterate were made with. They have no signature."""
    names = list(NAMES.values())
    first, last = names.index("preconditioner.pairs"), names.index("preconditioner.change")
    before = first - 3 + 2 * pieces  # x and grad have many leaves, and aux has none
    after = names.index("history.fun") - last - 1
    learned = leaves[before : len(leaves) - after]
    if len(learned) == 4 + pieces and learned[-2].ndim == learned[-1].ndim + 2:
        return f"limited-memory({learned[-2].shape[-1]})"
    return "dense" if len(learned) == 8 else "none"


def cast(mould: Mould, stored: dict[str, Any]) -> Named:
    """`Mould.cast`, for the arrays of format 1."""
    with jax.debug_nans(False):  # NaN stood for a missing figure
        arrays = mould.cast(_completed(stored, mould.like))
        figures = [n for n in arrays if n.startswith(("min_curvature", "record.", "history."))]
        return arrays | _upgraded({name: arrays[name] for name in [*_CONTROL, *figures]})


def _completed(stored: dict[str, Any], like: Named) -> dict[str, Any]:
    """With the arrays that format 1 lacks, as a fresh run has them."""
    value = jax.ShapeDtypeStruct((), like["fun"].dtype)
    x, space = [np.zeros(1, like["grad_norm"].dtype)], Space(((1,),), (False,))
    fresh = schema.named(
        loop_state.blank(x, np.zeros(2, np.uint32), (value,), Identity(), space, None)
    )
    places = {name: name for name in [*NAMES.values(), "start"]}
    added = {
        name: np.broadcast_to(array, like[name].shape)
        for name, array in fresh.items()
        if not schema.name_of(name, places)
    }
    # The first x was not kept.
    start = {f"start{name[1:]}": a.copy() for name, a in stored.items() if name.startswith("x.")}
    return {name: a for name, a in stored.items() if name != RETIRED} | added | start


def is_unevaluated(arrays: Named) -> bool:
    """Whether the run had not begun: a fresh Optax state, or one that Ctrl-C left at once."""
    return bool(jnp.all(arrays["phase"] == _EVALUATE))


@jax.jit
def _upgraded(old: Named) -> Named:
    """The arrays whose meanings have changed."""
    phase, pending, first_fun, fun, gained = map(old.pop, _CONTROL)
    verifies = (phase == _VERIFY_SLOW) | (phase == _RESCALE)
    # A probe with no failure pending was to confirm a success.
    confirms = (phase == Phase.PROBE) & (pending == Ending.RUNNING)
    missing = {
        name: jnp.where(jnp.isnan(figure), -jnp.inf, figure)
        for name, figure in old.items()
        if jnp.issubdtype(figure.dtype, jnp.floating)
    }
    return missing | {
        "phase": jnp.where(verifies, Phase.VERIFY, phase),
        "pending": jnp.where(confirms, Ending.PASSED, pending),
        "gained": jnp.where(first_fun > fun, first_fun - fun, 0).astype(gained.dtype),
    }


def begun(arrays: Named, like: Named) -> Named:
    """A run that had not begun is `like`, but for what its options gave it."""
    kept = ("key", "wait", "budget")
    return {
        name: arrays[name] if name in kept or name.startswith("preconditioner.") else like[name]
        for name in arrays
    }
