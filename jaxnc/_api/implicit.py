"""Derivatives of the solution, by the implicit function theorem.

The loop runs on inputs that carry no derivative. Its result then passes through an identity whose
derivative is the solution's, so a solve that is not differentiated compiles nothing more.

With g(x, θ) = 0 at the solution, dx = −inverse(H) (∂g/∂θ) dθ and df = (∂f/∂θ) dθ.
With bounds, that holds for the entries inside them. Each of the others moves with its bound.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from jaxnc._api.driver import Job
from jaxnc._api.hessian_tools.shared import compiled
from jaxnc._api.hessian_tools.solve import linear_solver, solve_hessian
from jaxnc._api.result import Result, result_of
from jaxnc._api.state import State
from jaxnc._checks import is_traced
from jaxnc._linalg import vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method.records import Ending
from jaxnc._tracing.derivatives import Box, can_derive, central_slope, gradient_of, working_mode
from jaxnc._tracing.objective import Inputs, Objective
from jaxnc._tracing.parameters import PyTree, refuse_derivatives
from jaxnc._tracing.staging import Trace
from jaxnc._tracing.walk import uses

# One entry for each of `Inputs.fun`. None stands for an input that is held fixed. While the rules
# below hold them, the arrays of the lower and then the upper bounds follow the inputs of `fun`.
Changes = list[Array | None]

_CLOSED_RULES = (
    "minimize has no derivative here, because a custom_jvp or custom_vjp rule inside fun closes "
    "over a traced value. Pass that value to the rule as an argument."
)


class _Solution(NamedTuple):
    """The float and complex arrays of a result, by how they depend on the inputs."""

    x: Vector
    fun: Array
    aux: list[Array | None]
    grad: Vector  # zero at every solution, but for the entries on a bound
    grad_norm: Array
    incidental: PyTree  # a record of the path taken, which has no derivative


class _Verdict(NamedTuple):
    success: Array
    curved: Array  # a success at which the Hessian does not vanish


@dataclasses.dataclass(frozen=True)
class _Rules:
    objective: Objective
    mode: str  # how the gradient can be differentiated: one of `HVP_MODES`
    transposable: bool  # reverse mode can pass through the gradient
    bounded: bool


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
    fixed, job = given.inputs, job._replace(given=given)
    state = state._with(job.start(state._iterate, state._iterate.point.x))
    result = job.result(run(job, state))
    inputs = inputs._replace(fun=[*inputs.fun, *jax.tree.leaves(bounds)])
    if has_closed_rules or not is_traced(inputs.fun):
        return result

    own_product = objective.hvp if objective.hvp_name == "user" else None
    objective = dataclasses.replace(objective, fun=fun, gradient=None, hvp=own_product)
    rules = _rules_for(objective, fixed, result._x, bounds is not None)
    solution = _Solution(
        x=result._x,
        fun=result.fun,
        aux=[leaf if _is_inexact(leaf) else None for leaf in result._aux],
        grad=result._grad,
        grad_norm=result.grad_norm,
        incidental=_inexact_leaves((result.min_curvature, result.curvature_bound, result.history)),
    )
    verdict = _Verdict(result.success, result.success & (result._ending != Ending.FLAT))
    solution = _attach(rules, inputs, solution, verdict)
    min_curvature, curvature_bound, history = _merged(
        solution.incidental, (result.min_curvature, result.curvature_bound, result.history)
    )
    return dataclasses.replace(
        result,
        _x=solution.x,
        fun=solution.fun,
        _aux=_merged(solution.aux, result._aux),
        _grad=solution.grad,
        grad_norm=solution.grad_norm,
        min_curvature=min_curvature,
        curvature_bound=curvature_bound,
        history=history,
    )


def _rules_for(objective: Objective, inputs: Inputs, x: Vector, bounded: bool) -> _Rules:
    """A user's product may be approximate, so it serves only where JAX has no exact one."""
    mode, own = objective.hvp_name, objective.hvp_name == "user"
    if own or (mode != "forward" and not objective.fun.rules):
        mode = working_mode(gradient_of(objective.fun), "auto", objective.eps, inputs.fun, x)
    if not (own and mode == "finite-difference"):
        objective = dataclasses.replace(objective, hvp=None, hvp_name=mode)
    transposable = mode != "finite-difference"
    if mode == "forward" and uses(objective.fun.jaxpr, "custom_vjp_call"):
        transposable = not uses(gradient_of(objective.fun).trace(inputs.fun, x).jaxpr, "while")
    return _Rules(objective, mode, transposable, bounded)


# When JAX differentiates a scan, it drops the custom rules in the body unless a checkpoint hides
# them. The next derivative would then be zero.
@functools.partial(jax.checkpoint, static_argnums=0, prevent_cse=False)
def _attach(rules: _Rules, inputs: Inputs, solution: _Solution, verdict: _Verdict) -> _Solution:
    identity = (
        _in_both_modes if rules.mode == "forward" and rules.transposable else _in_reverse_mode
    )
    return identity(rules, inputs, solution, verdict)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_both_modes(
    rules: _Rules, inputs: Inputs, solution: _Solution, verdict: _Verdict
) -> _Solution:
    return solution


@functools.partial(_in_both_modes.defjvp, symbolic_zeros=True)
def _(rules: _Rules, primals: Any, tangents: Any) -> tuple[_Solution, _Solution]:
    inputs, _, verdict = primals
    solution = _attach(rules, *primals)  # so that this rule has derivatives too
    changes = [None if isinstance(t, SymbolicZero) else t for t in tangents[0].fun]
    return solution, compiled(_tangents, rules)(inputs, solution, verdict, changes)


# A loss that holds a `custom_vjp` has no forward mode, and JAX cannot batch a `custom_jvp` of it.
@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _in_reverse_mode(
    rules: _Rules, inputs: Inputs, solution: _Solution, verdict: _Verdict
) -> _Solution:
    return solution


def _keep(rules: _Rules, *primals: Any) -> tuple[_Solution, Any]:
    varied = [entry.value if entry.perturbed else None for entry in primals[0].fun]
    inputs, solution, verdict = custom_vjp_primal_tree_values(primals)
    solution = _attach(rules, inputs, solution, verdict)
    return solution, (inputs, solution, verdict, varied)


def _pull_back(rules: _Rules, kept: Any, weights: _Solution) -> tuple[Inputs, None, None]:
    used = [None if isinstance(leaf, SymbolicZero) else leaf for leaf in jax.tree.leaves(weights)]
    unused = jax.tree.map(lambda _: None, kept[0])
    return unused._replace(fun=compiled(_cotangents, rules)(*kept, used)), None, None


_in_reverse_mode.defvjp(_keep, _pull_back, symbolic_zeros=True)


def _cotangents(
    rules: _Rules,
    inputs: Inputs,
    solution: _Solution,
    verdict: _Verdict,
    varied: Changes,
    weights: list[Array | None],
) -> Changes:
    def weighted(changes: Changes) -> list[Array | None]:
        return _only(weights, jax.tree.leaves(_tangents(rules, inputs, solution, verdict, changes)))

    return jax.linear_transpose(weighted, varied)(weights)[0]


def _tangents(
    rules: _Rules, inputs: Inputs, solution: _Solution, verdict: _Verdict, changes: Changes
) -> _Solution:
    """How the solution moves with the inputs. This is linear in `changes`."""
    if not jax.tree.leaves(changes):
        return optax.tree.zeros_like(solution)
    objective, x = rules.objective, solution.x
    count = len(inputs.fun) - 2 * len(x) * rules.bounded
    sides, inputs = lax.stop_gradient(inputs.fun[count:]), inputs._replace(fun=inputs.fun[:count])
    box = (sides[: len(x)], sides[len(x) :]) if sides else None
    theta = _only(changes[:count], inputs.fun)

    def at(theta: Changes) -> Inputs:
        return inputs._replace(fun=_merged(theta, inputs.fun))

    def aux_and_gradient(x: Vector, theta: Changes) -> tuple[Any, Vector]:
        if not rules.transposable:
            aux = objective.value(at(theta), x)[1]
            return _only(solution.aux, aux), _gradient(rules, at(theta), x, box)
        _, aux, gradient = objective.value_and_grad(at(theta), x)
        return _only(solution.aux, aux), gradient

    def of_value(changes: Changes) -> tuple[Array, PyTree]:
        slopes = _input_gradient(objective, inputs, theta, x)
        terms = jax.tree.map(lambda g, t: jnp.sum(g * t).real, slopes, changes[:count])
        if box is not None:
            terms.append(vectors.plain_dot(solution.grad, _carried(box, solution, changes[count:])))
        total = sum(term.astype(solution.fun.dtype) for term in jax.tree.leaves(terms))
        return jnp.asarray(total), optax.tree.zeros_like((solution.grad, solution.grad_norm))

    def of_point(changes: Changes) -> tuple[Vector, Vector | None, PyTree]:
        changes, of_bounds = changes[:count], changes[count:]
        _, (_, shift) = jax.jvp(functools.partial(aux_and_gradient, x), (theta,), (changes,))
        if box is None:
            dx, dg = vectors.scale(-1, solve_hessian(objective, inputs, x, shift)), None
        else:
            dx, dg = _on_face(objective, inputs, x, box, shift, _carried(box, solution, of_bounds))
        if not jax.tree.leaves(solution.aux):
            return dx, dg, solution.aux
        return dx, dg, jax.jvp(aux_and_gradient, (x, theta), (dx, changes))[1][0]

    fun, (grad, grad_norm) = _guarded(verdict.success, of_value, changes)
    dx, dg, aux = _guarded(verdict.curved, of_point, changes)
    return _Solution(dx, fun, aux, dg or grad, grad_norm, _undefined(changes, solution.incidental))


def _carried(box: Box, solution: _Solution, changes: Changes) -> Vector:
    """The move of each entry that lies on a bound. A fixed one follows the bound that it pushes."""
    x, moves = solution.x, []
    sides = zip(x, solution.grad, *box, changes[: len(x)], changes[len(x) :], strict=True)
    for u, g, lower, upper, *pair in sides:
        below, above = (jnp.zeros_like(u) if change is None else change for change in pair)
        on_upper = (u >= upper) & ((u > lower) | (g < 0))
        moves.append(jnp.where(on_upper, above, jnp.where(u <= lower, below, 0)))
    return moves


def _on_face(
    objective: Objective, inputs: Inputs, x: Vector, box: Box, shift: Vector, carried: Vector
) -> tuple[Vector, Vector]:
    """dx and dg = H dx + shift, where dx is `carried` on the bounds and dg is zero inside them.

    Together these form one symmetric system, which JAX transposes whatever computes H's products.
    """
    inside = [(a < u) & (u < b) for u, a, b in zip(x, *box, strict=True)]
    hessian, zeros = objective.hessian(inputs, x, box), vectors.zeros_like(x)
    masked = functools.partial(vectors.where, inside)
    solve_inside = linear_solver(objective, inputs, x, masked=masked)

    def system(unknowns: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        dx, force = unknowns
        balance = vectors.add(hessian(dx), vectors.where(inside, zeros, force))
        return balance, vectors.where(inside, force, dx)

    def solve(_: Any, right: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        load, moves = right
        rest = vectors.sub(load, hessian(vectors.where(inside, zeros, moves)))
        dx = vectors.where(inside, solve_inside(hessian, rest), moves)
        return dx, vectors.where(inside, moves, vectors.sub(load, hessian(dx)))

    # JAX transposes the solve only if every part of its right side depends on the changes.
    both = vectors.where(inside, vectors.scale(-1, shift), carried)
    right = masked(both), vectors.where(inside, zeros, both)
    dx, force = lax.custom_linear_solve(system, right, solve, symmetric=True)
    return dx, vectors.where(inside, zeros, vectors.sub(shift, force))


def _input_gradient(objective: Objective, inputs: Inputs, theta: Changes, x: Vector) -> Changes:
    """∂f/∂θ."""

    def value(theta: Changes) -> Array:
        return objective.value(inputs._replace(fun=_merged(theta, inputs.fun)), x)[0]

    return jax.grad(value)(theta)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _gradient(rules: _Rules, inputs: Inputs, x: Vector, box: Box | None) -> Vector:
    """g, with u'∂g/∂θ taken in the other order: as the slope of ∂f/∂θ along u."""
    return rules.objective.value_and_grad(inputs, x)[2]


def _keep_point(rules: _Rules, *primals: Any) -> tuple[Vector, Any]:
    theta = [entry.value if entry.perturbed else None for entry in primals[0].fun]
    inputs, x, box = custom_vjp_primal_tree_values(primals)
    return rules.objective.value_and_grad(inputs, x)[2], (inputs, x, box, theta)


def _slope_along(rules: _Rules, kept: Any, u: Vector) -> tuple[Inputs, None, None]:
    inputs, x, box, theta = kept
    gradient = functools.partial(_input_gradient, rules.objective, inputs, theta)
    if rules.mode == "forward":
        slopes = jax.jvp(gradient, (x,), (u,))[1]
    else:
        slopes = central_slope(gradient, x, u, rules.objective.eps, box)
    return jax.tree.map(lambda _: None, inputs)._replace(fun=slopes), None, None


_gradient.defvjp(_keep_point, _slope_along, symbolic_zeros=True)


def _guarded(holds: Array, linear: Callable[[Changes], PyTree], changes: Changes) -> PyTree:
    """`linear(changes)` if the condition holds. If not, nothing of it leaks in either direction."""
    nothing = optax.tree.zeros_like(changes)
    tangents = linear(vectors.select(holds, changes, nothing))
    undefined = _undefined(vectors.select(holds, nothing, changes), tangents)
    return vectors.select(holds, tangents, undefined)


def _undefined(changes: Changes, like: PyTree) -> PyTree:
    """The linear map whose entries are all NaN, but with NaN × 0 = 0.

    So an output that is never used, such as a failed member of a batch, spoils no other.
    """
    total = sum(
        jnp.sum(leaf.real).astype(float) for leaf in _nan_unless_zero(changes) if leaf is not None
    )
    spread = jax.tree.map(lambda leaf: jnp.full(leaf.shape, total, leaf.dtype), like)
    return _nan_unless_zero(spread)


def _nan_unless_zero(tree: PyTree) -> PyTree:
    def spoil(_: Any, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.where(leaf == 0, leaf, leaf * jnp.nan), tree)

    # No other public operation is transposable whatever it computes, and works under vmap too.
    return lax.custom_linear_solve(lambda tree: tree, tree, spoil, symmetric=True)


def _held_fixed(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if is_traced(leaf) and _is_inexact(leaf) else leaf


def _is_inexact(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _inexact_leaves(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf if _is_inexact(leaf) else None, tree)


def _only(chosen: list[Any], leaves: list[Any]) -> list[Any]:
    """`leaves`, with None wherever `chosen` has it."""
    return [None if mark is None else leaf for mark, leaf in zip(chosen, leaves, strict=True)]


def _merged(some: PyTree, others: PyTree) -> PyTree:
    """`some`, with the leaves of `others` wherever it has None."""
    return jax.tree.map(lambda other, leaf: other if leaf is None else leaf, others, some)
