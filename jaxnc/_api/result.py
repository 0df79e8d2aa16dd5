"""What a run returns."""

import collections
import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc._api import messages
from jaxnc._api.state import Labels, State
from jaxnc._checks import is_traced
from jaxnc._linalg.vectors import Vector
from jaxnc._method.bounds import Box
from jaxnc._method.records import Doubt, Ending, Record, Status
from jaxnc._tracing.parameters import PyTree

_LONGEST_FIELD = 12  # lines
_MANY_PRODUCTS = 5000
_ROUNDING_MAY_CAUSE = Ending.NO_PROGRESS, Ending.SHORT_OF_GTOL, Ending.CURVATURE_UNUSABLE


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run. It is a pytree; docs/api.md describes each field."""

    fun: Array
    grad_norm: Array
    success: Array
    status: Array
    min_curvature: Array
    curvature_bound: Array
    singular: Array
    nit: Array
    nfev: Array
    njev: Array
    ncg: Array
    nhev: Array
    cost: Array
    negative_curvature_found: Array
    negative_curvature_used: Array
    history: Record | None
    _x: Vector
    _grad: Vector
    _active: Vector | None
    _aux: list[Array]
    _frozen: list[Array]
    _ending: Array
    _doubt: Array
    _labels: Labels = dataclasses.field(metadata={"static": True})

    @property
    def certified(self) -> Array:
        """Whether the run succeeded, and the check proved that the Hessian is positive definite."""
        return self.success & (self._doubt == Doubt.NONE)

    @property
    def x(self) -> PyTree:
        """The best point, in the structure and dtypes of `x0`."""
        return self._labels.layout.merge(self._x, self._frozen)

    @property
    def jac(self) -> PyTree:
        """The gradient at `x`, as `jax.grad` gives it."""
        return self._labels.layout.merge_tangent(self._grad, self._frozen, conjugate=True)

    @property
    def active(self) -> PyTree:
        """Like `x`: −1 where an entry is on its lower bound, +1 on its upper, and otherwise 0."""
        signs = self._active or [jnp.zeros(u.shape, "int8") for u in self._x]
        floats = [sign.astype(u.dtype) for sign, u in zip(signs, self._x, strict=True)]
        tree = self._labels.layout.merge_tangent(floats, self._frozen)
        return jax.tree.map(lambda leaf: leaf.real.astype("int32"), tree)

    @property
    def aux(self) -> PyTree:
        """The objective's aux at `x`, or None."""
        return self._labels.aux.fill(self._aux)

    @property
    def hvp(self) -> str:
        """`"forward"`, `"reverse"`, `"finite-difference"` or `"user"`."""
        return self._labels.hvp

    @property
    def preconditioner(self) -> str:
        """`"none"`, `"user"`, or the name of one of `jaxnc.preconditioners`, as in `"dense"`."""
        return self._labels.preconditioner._name

    @property
    def message(self) -> str:
        """Why the run ended and what to try. For a batch, a summary."""
        if is_traced(self._ending):
            return "Not known while tracing. Read the message outside jit or vmap."
        endings = np.asarray(self._ending)
        if endings.ndim == 0:
            return " ".join([self._message_for(int(endings)), *self._notes(int(endings))])
        tally = collections.Counter(endings.ravel().tolist())
        failures = {ending: n for ending, n in sorted(tally.items()) if ending // 10}
        lines = [f"{n} {Status(e // 10).name}: {self._message_for(e)}" for e, n in failures.items()]
        converged = endings.size - sum(failures.values())
        if doubtful := converged - int(np.sum(self.certified)):
            lines.append(
                f"{doubtful} of the successes are not certified. Each one's own message says why."
            )
        return "\n".join([f"{converged} of {endings.size} runs converged.", *lines])

    @property
    def _coarse(self) -> bool:
        return bool(self._labels.layout.eps > np.finfo(float).eps) or self.fun.dtype != np.float64

    def _message_for(self, ending: int) -> str:
        rounding_may_be_why = ending in _ROUNDING_MAY_CAUSE
        return messages.ENDINGS[ending] + (
            f" {messages.FLOAT64}" if self._coarse and rounding_may_be_why else ""
        )

    def _notes(self, ending: int) -> Iterator[str]:
        """What a success leaves open, and whether the Hessian's sparsity might help."""
        if is_traced((self._doubt, self.min_curvature, self.nhev)):
            return
        doubt, succeeded = int(self._doubt), ending < Ending.MAX_STEPS
        least, bound = float(self.min_curvature), float(self.curvature_bound)
        unproved = self.preconditioner == "sparse" and doubt == Doubt.SINGULAR
        if unproved and bound == -np.inf:
            yield messages.PATTERN_MISSED
        elif ending == Ending.WITHIN_FTOL and least < 0:
            yield messages.WITHIN_FTOL
        elif succeeded and ending != Ending.FLAT:
            doubt = Doubt.UNCHECKED if np.isnan(least) else doubt
            older = doubt == Doubt.UNCHECKED and not np.isnan(least)
            yield messages.OLDER_CHECK if older else messages.DOUBTS[doubt]
            if unproved and self._coarse:  # a fine mesh is singular to float32
                yield messages.FLOAT64
        laboured = int(self.nhev) >= _MANY_PRODUCTS or (succeeded and doubt == Doubt.CUT_SHORT)
        if laboured and self._labels.automatic and self._labels.may_be_sparse:
            yield messages.SPARSE

    def __repr__(self) -> str:
        if not isinstance(self._ending, Array | np.ndarray | np.generic):
            return f"Result(status={self.status!r}, ...)"
        names = [
            "message",
            "success",
            "certified",
            "status",
            "fun",
            "grad_norm",
            "x",
            "min_curvature",
        ]
        names += ["curvature_bound", "singular", "nit", "nfev", "njev", "nhev", "cost"]
        names += ["negative_curvature_used", "hvp", "preconditioner"]
        shown = {name: getattr(self, name) for name in names}
        if not is_traced(self.status) and np.ndim(self.status) == 0:
            shown["status"] = Status(int(self.status)).name
        with np.printoptions(threshold=8, precision=6):
            lines = [f"{name:>23}: {_shortened(str(value))}" for name, value in shown.items()]
        return "\n".join(line.replace("\n", "\n" + " " * 25) for line in lines)


def _shortened(text: str) -> str:
    """A model can print as hundreds of lines."""
    lines = text.splitlines()
    return text if len(lines) <= _LONGEST_FIELD else "\n".join([*lines[:_LONGEST_FIELD], "..."])


def result_of(state: State, bounds: tuple[Vector, Vector] | None = None) -> Result:
    iterate = state._iterate
    point, counts = iterate.point, iterate.counts
    success, status, cost = _summary(iterate.ending, counts.half_cost)
    least, history = with_nans((iterate.certificate.least, iterate.history))
    return Result(
        fun=point.fun,
        grad_norm=iterate.grad_norm,
        success=success,
        status=status,
        min_curvature=least,
        curvature_bound=iterate.certificate.bound,
        singular=iterate.certificate.singular,
        nit=counts.nit,
        nfev=counts.nfev,
        njev=counts.njev,
        ncg=counts.ncg,
        nhev=counts.nhev,
        cost=cost,
        negative_curvature_found=counts.found,
        negative_curvature_used=counts.used,
        history=history,
        _x=point.x,
        _grad=point.grad,
        _active=bounds and Box(*bounds).active(point.x),
        _aux=point.aux,
        _frozen=state._frozen,
        _ending=iterate.ending,
        _doubt=iterate.certificate.doubt,
        _labels=state._labels,
    )


def with_nans(figures: PyTree) -> PyTree:
    """NaN where the loop marks a figure as missing. `jax.debug_nans` is not after these."""
    with jax.debug_nans(False):
        return _missing_as_nan(figures)


@jax.jit
def _missing_as_nan(figures: PyTree) -> PyTree:
    def shown(leaf: Array) -> Array:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.where(jnp.isneginf(leaf), jnp.nan, leaf) if inexact else leaf

    return jax.tree.map(shown, figures)


@jax.jit
def _summary(ending: Array, half_cost: Array) -> tuple[Array, Array, Array]:
    status = ending // 10
    return status == jnp.int32(Status.CONVERGED), status, half_cost.astype(float) / 2
