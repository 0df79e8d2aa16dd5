"""jaxnc as a solver for `optimistix.minimise`."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc import _checks
from jaxnc._api.bounds import Bounds, Sides
from jaxnc._api.result import Result, result_of
from jaxnc._api.solver import PreconditionerOption, Solver
from jaxnc._method.bounds import Box
from jaxnc._method.records import NEVER, Status, first_of
from jaxnc._method.stopping import Progress, steered
from jaxnc._optional import require
from jaxnc._tracing.parameters import PyTree
from jaxnc.adapters._optimistix_adjoint import refuse_wrong_derivatives
from jaxnc.adapters._optimistix_state import Run

if TYPE_CHECKING:
    import optimistix
else:
    optimistix = require("optimistix", "optimistix")

__all__ = ["Adaptive"]

_FAILURES = {
    Status.MAX_STEPS: optimistix.RESULTS.nonlinear_max_steps_reached,
    Status.MAX_COST: optimistix.RESULTS.nonlinear_max_steps_reached,
    Status.STALLED: optimistix.RESULTS.stagnation,
    Status.NOT_FINITE: optimistix.RESULTS.nonfinite,
    Status.UNBOUNDED: optimistix.RESULTS.nonlinear_divergence,
}
_STATS = ("status", "grad_norm", "min_curvature", "nfev", "njev", "nhev", "cost")


class Adaptive(optimistix.AbstractMinimiser):
    """The `"adaptive"` method of `jaxnc.minimize`, for `optimistix.minimise`.

    The run succeeds once a step changes y by less than `atol + rtol * |y|`, and both the change in
    f and the gradient are less than `atol + rtol * |f|`. Where rounding puts that out of reach, it
    succeeds when `jaxnc.minimize` would and further steps no longer help. Either way it first
    probes for negative curvature, so it leaves a saddle.

    `options={"lower": ..., "upper": ...}` gives the two sides of `jaxnc.minimize`'s `bounds`. The
    solution then has no derivative here; that of `jaxnc.minimize` has.

    A stall is `RESULTS.stagnation`, and an unbounded loss is `RESULTS.nonlinear_divergence`.
    `solution.stats` holds the `jaxnc.Status` as `"status"`, and the counts of a `jaxnc.Result`.
    `solution.state` is a `jaxnc.State`.

    Args:
        rtol: The relative tolerance.
        atol: The absolute tolerance.
        norm: The norm of a pytree in which the step and the gradient are measured.
        max_cost, max_step_norm, key: As for `jaxnc.minimize`.
        hvp, preconditioner: As for `jaxnc.minimize`. A function takes `(y, v, args)`.

    Example:
        >>> solver = jaxnc.adapters.optimistix.Adaptive(rtol=1e-5, atol=1e-5)
        >>> solution = optimistix.minimise(lambda y, args: (y**2 - 1) ** 2, solver, 0.0)
        >>> print(f"{abs(solution.value):.3f}")
        1.000
    """

    rtol: float
    atol: float
    norm: Callable[[PyTree], Array] = optimistix.max_norm
    _: dataclasses.KW_ONLY
    max_cost: float | Array | None = None
    max_step_norm: float | Array | None = None
    key: Array | None = None
    hvp: str | Callable[..., PyTree] = "auto"
    preconditioner: PreconditionerOption = "auto"

    def __check_init__(self) -> None:
        _checks.number("rtol", self.rtol, 0)
        _checks.number("atol", self.atol, 0)
        _checks.function("norm", self.norm, "of a pytree, such as optimistix.max_norm")

    def init(
        self,
        fn: Any,
        y: PyTree,
        args: PyTree,
        options: Any,
        f_struct: Any,
        aux_struct: Any,
        tags: Any,
    ) -> Run:
        if _bounds(options) is not None:
            refuse_wrong_derivatives()
        return Run.of(self._solver(fn, args, options).init(y), jnp.bool_(False))

    def step(
        self, fn: Any, y: PyTree, args: PyTree, options: Any, state: Run, tags: Any
    ) -> tuple[PyTree, Run, PyTree]:
        before = result_of(state)
        solver = self._solver(fn, args, options)
        stepped = solver.step(state)
        after = result_of(stepped)
        iterate, layout = stepped._iterate, stepped._labels.layout
        x, grad = iterate.point.x, iterate.point.grad
        confirmed, aux = stepped.done & (after.nit == before.nit), before.aux
        if box := solver._box(layout, x):
            grad = Box(*box).feasible_part(x, grad)
            # A start outside the box was never evaluated, and a wrapper must not take it for best.
            sides = zip(layout.flatten(y, "y"), *box, strict=True)
            outside = jnp.stack([jnp.any((u < a) | (u > b)) for u, a, b in sides]).any()
            confirmed, aux = confirmed & ~outside, _unknown_if(outside, aux)
        slopes = layout.merge_tangent(grad, stepped._frozen)
        progress = self._steered(iterate.progress, before, after, slopes)
        stepped = stepped._with(iterate._replace(progress=progress))
        # Optimistix expects the aux of the point that came in.
        return after.x, Run.of(stepped, confirmed), aux

    def terminate(
        self, fn: Any, y: PyTree, args: PyTree, options: Any, state: Run, tags: Any
    ) -> tuple[Array, optimistix.RESULTS]:
        status = jnp.where(state.finished, result_of(state).status, Status.RUNNING)
        result: Any = optimistix.RESULTS.successful
        for failure, name in _FAILURES.items():
            result = optimistix.RESULTS.where(status == failure, name, result)
        return state.finished, result

    def postprocess(
        self,
        fn: Any,
        y: PyTree,
        aux: PyTree,
        args: PyTree,
        options: Any,
        state: Run,
        tags: Any,
        result: Any,
    ) -> tuple[PyTree, PyTree, dict[str, Array]]:
        last = result_of(state)
        stats = {name: getattr(last, name) for name in _STATS}
        stats["status"] = first_of((state.finished, last.status), otherwise=Status.MAX_STEPS)
        return last.x, last.aux, stats

    def _solver(self, fn: Any, args: PyTree, options: Any) -> Solver:
        # `fn` was traced for these very `args`, so they reach it untouched, by closure.
        def given_args(option: Any) -> Any:
            return (lambda y, v: option(y, v, args)) if callable(option) else option

        return Solver(
            lambda y: fn(y, args),
            has_aux=True,
            bounds=_bounds(options),
            max_steps=NEVER,  # Optimistix counts them
            max_cost=self.max_cost,
            max_step_norm=self.max_step_norm,
            key=self.key,
            hvp=given_args(self.hvp),
            preconditioner=given_args(self.preconditioner),
        )

    def _steered(
        self, progress: Progress, before: Result, after: Result, slopes: PyTree
    ) -> Progress:
        """Bring the final probe forward for a loose tolerance, and put it off for a tight one."""

        def within(change: PyTree, scale: PyTree) -> Array:
            def ratio(change: Array, scale: Array) -> Array:
                return jnp.abs(change) / (self.atol + self.rtol * jnp.abs(scale))

            return self.norm(jax.tree.map(ratio, change, scale)) < 1

        met = within(jax.tree.map(jnp.subtract, after.x, before.x), after.x)
        met &= within(after.fun - before.fun, after.fun) & within(self.norm(slopes), after.fun)
        improving = (after.grad_norm > 0) & (2 * after.grad_norm < before.grad_norm)
        return steered(progress, satisfied=met, hopeful=improving)


def _unknown_if(condition: Array, tree: PyTree) -> PyTree:
    def masked(leaf: Any) -> Any:
        is_float = _checks.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(condition, jnp.nan, leaf) if is_float else leaf

    return jax.tree.map(masked, tree)


def _bounds(options: Any) -> Bounds | None:
    lower, upper = (options.get(side) if options else None for side in ("lower", "upper"))
    return None if lower is None and upper is None else Sides(lower, upper)
