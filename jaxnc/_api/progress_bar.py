"""The live bar of `progress=True`."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc import _optional
from jaxnc._method.state import LoopState


class Glance(NamedTuple):
    """The few scalars that the host sees of a run between two stretches."""

    done: Array | bool
    half_cost: Array
    nit: Array
    fun: Array
    grad_norm: Array
    used: Array  # steps along negative curvature
    sample: Array | int = 0  # its rows, or 0 for all of them


def glance(it: LoopState, done: Array | bool = False) -> Glance:
    counts = it.counts
    seen = Glance(done, counts.half_cost, counts.nit, it.point.fun, it.grad_norm, counts.used)
    return seen if it.sample is None else seen._replace(sample=it.sample.size)


@jax.custom_batching.custom_vmap
def over_batch(seen: Glance) -> Glance:
    """Under `vmap`, one glance for all the runs: done when all are, and the largest of the rest."""
    return seen


@over_batch.def_vmap
def _(axis_size: int, batched: list[Glance], seen: Glance) -> tuple[Glance, Glance]:
    whole = Glance(jnp.all(seen.done), *map(jnp.nanmax, seen[1:]))
    return over_batch(whole), Glance(*[False] * len(whole))  # type: ignore[arg-type]


class Bar:
    """A bar that opens at its first update, and again after each `close`."""

    def __init__(self) -> None:
        with warnings.catch_warnings():
            # A notebook without widgets gets the text bar, which needs no apology.
            warnings.filterwarnings("ignore", "IProgress not found")
            self._tqdm = _optional.require("tqdm.auto", "progress").tqdm
        self._bar: Any = None

    def show(self, seen: Glance) -> None:
        nit = int(seen.nit)
        text = (
            f"loss={float(seen.fun):.6g}, |g|={float(seen.grad_norm):.2e}, "
            f"negative curvature={int(seen.used)}"
        )
        if seen.sample:
            text += f", sample={int(seen.sample):,} rows"
        if self._bar is None:
            # Any value of `disable` would override the user's TQDM_DISABLE.
            silence = {"disable": True} if jax.process_index() else {}
            # The number of steps to come is not known, so the bar has no total.
            self._bar = self._tqdm(
                desc="jaxnc",
                unit=" steps",
                initial=nit,
                postfix=text,
                miniters=0,
                **silence,
            )
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(nit - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
