"""The linear map from changes in the inputs θ to changes in the solution, and its transpose.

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
from jax.custom_derivatives import custom_vjp_primal_tree_values

from jaxnc._api.hessian_tools import shared
from jaxnc._api.hessian_tools.solve import operator_of
from jaxnc._api.implicit import linear
from jaxnc._api.implicit.missing import guarded, undefined
from jaxnc._linalg import vectors
from jaxnc._linalg.precision import highest
from jaxnc._linalg.vectors import LinearMap, Vector
from jaxnc._precondition.protocol import Preconditioner
from jaxnc._tracing.derivatives import Box, central_slope, gradient_of, working_mode
from jaxnc._tracing.objective import Inputs, Objective
from jaxnc._tracing.parameters import PyTree
from jaxnc._tracing.walk import uses

# One entry for each of `Inputs.fun`. None stands for an input that is held fixed. In this folder,
# the arrays of the lower and then the upper bounds follow the inputs of `fun`.
Changes = list[Array | None]


class Solution(NamedTuple):
    """The float and complex arrays of a result, by how they depend on the inputs."""

    x: Vector
    fun: Array
    aux: list[Array | None]
    grad: Vector  # zero at every solution, but for the entries on a bound
    grad_norm: Array
    incidental: PyTree  # a record of the path taken, which has no derivative


class Verdict(NamedTuple):
    success: Array
    curved: Array  # a success at which the Hessian does not vanish


@dataclasses.dataclass(frozen=True)
class Rules:
    objective: Objective
    mode: str  # how the gradient can be differentiated: one of `HVP_MODES`
    transposable: bool  # reverse mode can pass through the gradient
    bounded: bool
    kind: Preconditioner  # the run's, which may have factors of H


def rules_for(
    objective: Objective, inputs: Inputs, x: Vector, bounded: bool, kind: Preconditioner
) -> Rules:
    """A user's product may be approximate, so it serves only where JAX has no exact one."""
    mode, own = objective.hvp_name, objective.hvp_name == "user"
    if own or (mode != "forward" and not objective.fun.rules):
        mode = working_mode(gradient_of(objective.fun), "auto", objective.eps, inputs.fun, x)
    if not (own and mode == "finite-difference"):
        objective = dataclasses.replace(objective, hvp=None, hvp_name=mode)
    transposable = mode != "finite-difference"
    if mode == "forward" and uses(objective.fun.jaxpr, "custom_vjp_call"):
        transposable = not uses(gradient_of(objective.fun).trace(inputs.fun, x).jaxpr, "while")
    return Rules(objective, mode, transposable, bounded, kind)


def cotangents(
    rules: Rules,
    inputs: Inputs,
    solution: Solution,
    verdict: Verdict,
    varied: Changes,
    weights: list[Array | None],
) -> Changes:
    def weighted(changes: Changes) -> list[Array | None]:
        return _only(weights, jax.tree.leaves(tangents(rules, inputs, solution, verdict, changes)))

    # A custom rule's backward pass is traced only here.
    return highest(lambda: jax.linear_transpose(weighted, varied)(weights)[0])


def tangents(
    rules: Rules, inputs: Inputs, solution: Solution, verdict: Verdict, changes: Changes
) -> Solution:
    """How the solution moves with the inputs. This is linear in `changes`."""
    if not jax.tree.leaves(changes):
        return optax.tree.zeros_like(solution)
    objective, x = rules.objective, solution.x
    count = len(inputs.fun) - 2 * len(x) * rules.bounded
    sides, inputs = lax.stop_gradient(inputs.fun[count:]), inputs._replace(fun=inputs.fun[:count])
    box = (sides[: len(x)], sides[len(x) :]) if sides else None
    theta = _only(changes[:count], inputs.fun)

    def at(theta: Changes) -> Inputs:
        return inputs._replace(fun=merged(theta, inputs.fun))

    def aux_and_gradient(x: Vector, theta: Changes) -> tuple[Any, Vector]:
        if not rules.transposable:
            aux = objective.value(at(theta), x)[1]
            return _only(solution.aux, aux), _gradient(rules, at(theta), x, box)
        _, aux, gradient = objective.value_and_grad(at(theta), x)
        return _only(solution.aux, aux), gradient

    def of_value(changes: Changes) -> tuple[Array, PyTree]:
        slopes = highest(_input_gradient, objective, inputs, theta, x)
        terms = jax.tree.map(lambda g, t: jnp.sum(g * t).real, slopes, changes[:count])
        if box is not None:
            terms.append(vectors.plain_dot(solution.grad, _carried(box, solution, changes[count:])))
        total = sum(term.astype(solution.fun.dtype) for term in jax.tree.leaves(terms))
        return jnp.asarray(total), optax.tree.zeros_like((solution.grad, solution.grad_norm))

    def of_point(changes: Changes) -> tuple[Vector, Vector | None, PyTree]:
        changes, of_bounds = changes[:count], changes[count:]
        at_x = functools.partial(aux_and_gradient, x)
        shift = highest(lambda: jax.jvp(at_x, (theta,), (changes,))[1][1])
        if box is None:
            hessian, solve = objective.hessian(inputs, x), _linear_solver(rules, inputs, solution)
            u = lax.custom_linear_solve(hessian, shift, solve, symmetric=True)
            dx, dg = vectors.scale(-1, u), None
        else:
            carried = _carried(box, solution, of_bounds)
            dx, dg = _on_face(rules, inputs, solution, box, shift, carried)
        if not jax.tree.leaves(solution.aux):
            return dx, dg, solution.aux
        return dx, dg, highest(lambda: jax.jvp(aux_and_gradient, (x, theta), (dx, changes))[1][0])

    fun, (grad, grad_norm) = guarded(verdict.success, of_value, changes)
    dx, dg, aux = guarded(verdict.curved, of_point, changes)
    return Solution(dx, fun, aux, dg or grad, grad_norm, undefined(changes, solution.incidental))


def _linear_solver(
    rules: Rules, inputs: Inputs, solution: Solution, box: Box | None = None
) -> Callable[[LinearMap, Vector], Vector]:
    """`solve(product, b)`, for the rows and columns of H that lie inside the box."""
    fixed, x, grad = lax.stop_gradient((inputs, solution.x, solution.grad))
    free = None if box is None else _inside(x, box)

    def masked(v: Vector) -> Vector:
        return v if free is None else vectors.where(free, v)

    def restricted(product: LinearMap) -> LinearMap:
        return lambda v: masked(product(masked(v)))

    def hessian_after(step: Vector) -> LinearMap:
        there = vectors.sub(x, step)
        there = there if box is None else list(map(jnp.clip, there, *box))
        return restricted(rules.objective.hessian(fixed, there, box))

    def solve(product: LinearMap, b: Vector) -> Vector:
        operator = operator_of(rules.objective, fixed, x, restricted(product))
        inverse = rules.kind._inverse(rules.objective, operator.matvec, x, free)
        precondition = inverse or (operator.precondition and restricted(operator.precondition))
        operator = dataclasses.replace(operator, precondition=precondition)
        point = linear.Point(masked(grad), hessian_after)
        return linear.solve(operator, masked(b), point, shared.allowance(None, x), not inverse)

    return solve


def _inside(x: Vector, box: Box) -> Vector:
    return [(a < u) & (u < b) for u, a, b in zip(x, *box, strict=True)]


def _carried(box: Box, solution: Solution, changes: Changes) -> Vector:
    """The move of each entry that lies on a bound. A fixed one follows the bound that it pushes."""
    x, moves = solution.x, []
    sides = zip(x, solution.grad, *box, changes[: len(x)], changes[len(x) :], strict=True)
    for u, g, lower, upper, *pair in sides:
        below, above = (jnp.zeros_like(u) if change is None else change for change in pair)
        on_upper = (u >= upper) & ((u > lower) | (g < 0))
        moves.append(jnp.where(on_upper, above, jnp.where(u <= lower, below, 0)))
    return moves


def _on_face(
    rules: Rules, inputs: Inputs, solution: Solution, box: Box, shift: Vector, carried: Vector
) -> tuple[Vector, Vector]:
    """dx and dg = H dx + shift, where dx is `carried` on the bounds and dg is zero inside them.

    Together these form one symmetric system, which JAX transposes whatever computes H's products.
    """
    x, inside = solution.x, _inside(solution.x, box)
    hessian, zeros = rules.objective.hessian(inputs, x, box), vectors.zeros_like(x)
    masked = functools.partial(vectors.where, inside)
    solve_inside = _linear_solver(rules, inputs, solution, box)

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
        return objective.value(inputs._replace(fun=merged(theta, inputs.fun)), x)[0]

    return jax.grad(value)(theta)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _gradient(rules: Rules, inputs: Inputs, x: Vector, box: Box | None) -> Vector:
    """g, with u'∂g/∂θ taken in the other order: as the slope of ∂f/∂θ along u."""
    return rules.objective.value_and_grad(inputs, x)[2]


def _keep_point(rules: Rules, *primals: Any) -> tuple[Vector, Any]:
    theta = [entry.value if entry.perturbed else None for entry in primals[0].fun]
    inputs, x, box = custom_vjp_primal_tree_values(primals)
    return rules.objective.value_and_grad(inputs, x)[2], (inputs, x, box, theta)


def _slope_along(rules: Rules, kept: Any, u: Vector) -> tuple[Inputs, None, None]:
    inputs, x, box, theta = kept
    gradient = functools.partial(_input_gradient, rules.objective, inputs, theta)
    if rules.mode == "forward":
        slopes = jax.jvp(gradient, (x,), (u,))[1]
    else:
        slopes = central_slope(gradient, x, u, rules.objective.eps, box)
    return jax.tree.map(lambda _: None, inputs)._replace(fun=slopes), None, None


_gradient.defvjp(_keep_point, _slope_along, symbolic_zeros=True)


def _only(chosen: list[Any], leaves: list[Any]) -> list[Any]:
    """`leaves`, with None wherever `chosen` has it."""
    return [None if mark is None else leaf for mark, leaf in zip(chosen, leaves, strict=True)]


def merged(some: PyTree, others: PyTree) -> PyTree:
    """`some`, with the leaves of `others` wherever it has None."""
    return jax.tree.map(lambda other, leaf: other if leaf is None else leaf, others, some)
