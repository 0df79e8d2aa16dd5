"""What a run returns."""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnc._api.state import Labels, State
from jaxnc._checks import is_traced
from jaxnc._linalg.vectors import Vector
from jaxnc._method.records import Ending, Record, Status
from jaxnc._tracing.parameters import PyTree

_LONGEST_FIELD = 12  # lines
_MESSAGES = {
    Ending.SMALL_GRADIENT: "Converged: the gradient passed its test.",
    Ending.AT_ROUNDING: "Converged: the point is as good as rounding in this precision allows.",
    Ending.FLAT: (
        "Converged at a flat point: the gradient and the Hessian vanish, and random perturbations "
        "did not lower the loss. If you expected better, start from random values."
    ),
    Ending.MAX_STEPS: "Reached max_steps. Raise it, or start again from result.x.",
    Ending.MAX_COST: "Reached max_cost. Raise it, or start again from result.x.",
    Ending.NO_PROGRESS: (
        "Stalled: the loss is no longer falling, but the gradient has not passed its test. The "
        "loss may be noisy or not smooth here, a custom gradient may be wrong, or gtol may be too "
        "small for this precision. Try float64, tighter tolerances inside the loss, or a larger "
        "gtol."
    ),
    Ending.LEVELLED_OFF: (
        "Stalled: the loss has levelled off and is no longer falling by 0.1%, but the gradient is "
        "not small. That is usual with ReLU or noise, and result.x may be good enough. To go on "
        "regardless, pass gtol=0.0 with max_cost or max_steps."
    ),
    Ending.STILL_FALLING: (
        "Stalled: the loss was still falling, but slowly, and the gradient is not small. That is "
        "usual for a physics-informed network. To go on, pass gtol=0.0 with max_cost or max_steps."
    ),
    Ending.CURVATURE_UNUSABLE: (
        "Stalled: the Hessian has negative curvature here, but no step along it lowered the loss. "
        "Check that the loss is smooth and that any custom hvp is right, or try float64."
    ),
    Ending.START_NOT_FINITE: (
        "The loss or its gradient is not finite at the start. Start inside the loss's domain, and "
        "check the data for NaN; jax.debug_nans finds the operation."
    ),
    Ending.PRODUCTS_NOT_FINITE: (
        "The gradient is small, but Hessian-vector products are not finite here, so a saddle is "
        'not ruled out. Try hvp="finite-difference", or pass check_curvature=False.'
    ),
    Ending.UNBOUNDED: (
        "The loss kept falling, to -inf or over a vast distance, so it seems to have no minimum. "
        "Check its sign, or add a penalty."
    ),
    Ending.STOPPED: "Stopped by the callback. Start again from result.x to go on.",
    Ending.FOREIGN_STATE: (
        "Stopped: the state comes from another method, preconditioner, x0 or release of jaxnc. "
        "Call Solver.result on it outside jit to see which."
    ),
    Ending.RUNNING: "Still running. Call Solver.step or Solver.run to go on.",
}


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
    _aux: list[Array]
    _frozen: list[Array]
    _ending: Array
    _labels: Labels = dataclasses.field(metadata={"static": True})

    @property
    def x(self) -> PyTree:
        """The best point, in the structure and dtypes of `x0`."""
        return self._labels.layout.merge(self._x, self._frozen)

    @property
    def jac(self) -> PyTree:
        """The gradient at `x`, as `jax.grad` gives it."""
        return self._labels.layout.merge_tangent(self._grad, self._frozen, conjugate=True)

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
        """`"none"`, `"limited-memory"`, `"dense"` or `"user"`."""
        return self._labels.preconditioner

    @property
    def message(self) -> str:
        """Why the run ended and what to try. For a batch, a summary."""
        if is_traced(self._ending):
            return "Not known while tracing. Read the message outside jit or vmap."
        endings = np.asarray(self._ending)
        if endings.ndim == 0:
            return _MESSAGES[int(endings)] + self._curvature_note(int(endings))
        tally = collections.Counter(endings.ravel().tolist())
        failures = {ending: n for ending, n in sorted(tally.items()) if ending // 10}
        lines = [f"{n} {Status(e // 10).name}: {_MESSAGES[e]}" for e, n in failures.items()]
        converged = endings.size - sum(failures.values())
        return "\n".join([f"{converged} of {endings.size} runs converged.", *lines])

    def _curvature_note(self, ending: int) -> str:
        if ending // 10 or ending == Ending.FLAT or is_traced(self.min_curvature):
            return ""
        if np.isnan(self.min_curvature):
            return " Curvature was not checked, so this may be a saddle."
        return " No negative curvature was found that lowers the loss."

    def __repr__(self) -> str:
        if not isinstance(self._ending, Array | np.ndarray | np.generic):
            return f"Result(status={self.status!r}, ...)"
        names = ["message", "success", "status", "fun", "grad_norm", "x", "min_curvature"]
        names += ["curvature_bound", "nit", "nfev", "njev", "nhev", "cost"]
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


def result_of(state: State) -> Result:
    iterate = state._iterate
    point, counts = iterate.point, iterate.counts
    success, status, cost = _summary(iterate.ending, counts.half_cost)
    return Result(
        fun=point.fun,
        grad_norm=iterate.grad_norm,
        success=success,
        status=status,
        min_curvature=iterate.min_curvature,
        curvature_bound=iterate.curvature_bound,
        nit=counts.nit,
        nfev=counts.nfev,
        njev=counts.njev,
        ncg=counts.ncg,
        nhev=counts.nhev,
        cost=cost,
        negative_curvature_found=counts.found,
        negative_curvature_used=counts.used,
        history=iterate.history,
        _x=point.x,
        _grad=point.grad,
        _aux=point.aux,
        _frozen=state._frozen,
        _ending=iterate.ending,
        _labels=state._labels,
    )


@jax.jit
def _summary(ending: Array, half_cost: Array) -> tuple[Array, Array, Array]:
    status = ending // 10
    return status == jnp.int32(Status.CONVERGED), status, half_cost.astype(float) / 2
