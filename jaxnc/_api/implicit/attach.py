"""Gives a result the derivatives of the solution.

The loop runs on inputs that carry no derivative. Its result then passes through an identity whose
derivative is the solution's, so a solve that is not differentiated compiles nothing more.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from jaxnc._api.driver import Job
from jaxnc._api.hessian_tools.shared import compiled
from jaxnc._api.implicit import sensitivity
from jaxnc._api.implicit.sensitivity import Rules, Solution, Verdict, merged
from jaxnc._api.result import Result, result_of
from jaxnc._api.state import State
from jaxnc._checks import is_traced
from jaxnc._method.records import Ending
from jaxnc._tracing.derivatives import can_derive
from jaxnc._tracing.objective import Inputs
from jaxnc._tracing.parameters import PyTree, refuse_derivatives
from jaxnc._tracing.staging import Trace

_CLOSED_RULES = (
    "minimize has no derivative here, because a custom_jvp or custom_vjp rule inside fun closes "
    "over a traced value. Pass that value to the rule as an argument."
)


def solve(run: Callable[[Job, State], State], job: Job, state: State) -> Result:
    """The result of `run` from a blank state, with the derivatives of the solution."""
    inputs, bounds, objective = job.given.inputs, job.given.bounds, job.plan.objective
    # The loop may share an earlier call's program. Its rules were compared along x alone.
    fun = objective.fun.with_new_rules or objective.fun
    has_closed_rules = (
        objective.gradient is not None
        and is_traced((inputs, bounds))
        and not can_derive(Trace(fun, inputs.fun), result_of(state)._x)
    )
    if has_closed_rules:
        inputs, bounds = refuse_derivatives((inputs, bounds), _CLOSED_RULES)
    given = job.given._replace(inputs=inputs, bounds=bounds)
    given, state = jax.tree.map(_held_fixed, (given, state))
    fixed, job = given.inputs, job._replace(given=given, consumes=True)
    state = state._with(job.begin(state._iterate))
    result = job.result(run(job, state))
    inputs = inputs._replace(fun=[*inputs.fun, *jax.tree.leaves(bounds)])
    if has_closed_rules or not is_traced(inputs.fun):
        return result

    own_product = objective.hvp if objective.hvp_name == "user" else None
    objective = dataclasses.replace(objective, fun=fun, gradient=None, hvp=own_product)
    rules = sensitivity.rules_for(
        objective, fixed, result._x, bounds is not None, job.plan.preconditioner
    )
    solution = Solution(
        x=result._x,
        fun=result.fun,
        aux=[leaf if _is_inexact(leaf) else None for leaf in result._aux],
        grad=result._grad,
        grad_norm=result.grad_norm,
        incidental=_inexact_leaves((result.min_curvature, result.curvature_bound, result.history)),
    )
    verdict = Verdict(result.success, result.success & (result._ending != Ending.FLAT))
    solution = _attach(rules, inputs, solution, verdict)
    min_curvature, curvature_bound, history = merged(
        solution.incidental, (result.min_curvature, result.curvature_bound, result.history)
    )
    return dataclasses.replace(
        result,
        _x=solution.x,
        fun=solution.fun,
        _aux=merged(solution.aux, result._aux),
        _grad=solution.grad,
        grad_norm=solution.grad_norm,
        min_curvature=min_curvature,
        curvature_bound=curvature_bound,
        history=history,
    )


# When JAX differentiates a scan, it drops the custom rules in the body unless a checkpoint hides
# them. The next derivative would then be zero.
@functools.partial(jax.checkpoint, static_argnums=0, prevent_cse=False)
def _attach(rules: Rules, inputs: Inputs, solution: Solution, verdict: Verdict) -> Solution:
    identity = (
        _in_both_modes if rules.mode == "forward" and rules.transposable else _in_reverse_mode
    )
    return identity(rules, inputs, solution, verdict)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_both_modes(rules: Rules, inputs: Inputs, solution: Solution, verdict: Verdict) -> Solution:
    return solution


@functools.partial(_in_both_modes.defjvp, symbolic_zeros=True)
def _(rules: Rules, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    inputs, _, verdict = primals
    solution = _attach(rules, *primals)  # so that this rule has derivatives too
    changes = [None if isinstance(t, SymbolicZero) else t for t in tangents[0].fun]
    return solution, compiled(sensitivity.tangents, rules)(inputs, solution, verdict, changes)


# A loss that holds a `custom_vjp` has no forward mode, and JAX cannot batch a `custom_jvp` of it.
@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _in_reverse_mode(
    rules: Rules, inputs: Inputs, solution: Solution, verdict: Verdict
) -> Solution:
    return solution


def _keep(rules: Rules, *primals: Any) -> tuple[Solution, Any]:
    varied = [entry.value if entry.perturbed else None for entry in primals[0].fun]
    inputs, solution, verdict = custom_vjp_primal_tree_values(primals)
    solution = _attach(rules, inputs, solution, verdict)
    return solution, (inputs, solution, verdict, varied)


def _pull_back(rules: Rules, kept: Any, weights: Solution) -> tuple[Inputs, None, None]:
    used = [None if isinstance(leaf, SymbolicZero) else leaf for leaf in jax.tree.leaves(weights)]
    unused = jax.tree.map(lambda _: None, kept[0])
    return unused._replace(fun=compiled(sensitivity.cotangents, rules)(*kept, used)), None, None


_in_reverse_mode.defvjp(_keep, _pull_back, symbolic_zeros=True)


def _held_fixed(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if is_traced(leaf) and _is_inexact(leaf) else leaf


def _is_inexact(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _inexact_leaves(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf if _is_inexact(leaf) else None, tree)
