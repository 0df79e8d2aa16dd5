"""Counts of what a solve's program holds. They stand in for times, and nothing is compiled."""

import collections
import functools

import jax
import jax.numpy as jnp
import optax
import pytest
from jax.extend import core

import jaxnc
from jaxnc._benchmark import compiled_solvers
from jaxnc._method import programs
from jaxnc._method.records import Tally
from jaxnc._method.solve import Request, converge
from jaxnc.preconditioners import Dense, Hessian, LimitedMemory

PROBE_CAP = 777  # marks the array in which CG stores the Lanczos matrix


def equations(jaxpr, platform):
    """Every equation that is lowered for the platform, once for each place that calls it."""
    for eqn in jaxpr.eqns:
        if choices := eqn.params.get("branches_platforms"):
            chosen = next(i for i, names in enumerate(choices) if platform in (names or [platform]))
            yield from equations(eqn.params["branches"][chosen], platform)
            continue
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner, platform)


def predicates(jaxpr, platform):
    """The loops and branches that depend on data. A loop of a known count is a `scan`."""
    return [eqn for eqn in equations(jaxpr, platform) if eqn.primitive.name in ("while", "cond")]


def wells(x):
    return jnp.sum((jnp.concatenate(x) ** 2 - 1) ** 2)


def traced_solve(x0, **options):
    return jax.make_jaxpr(lambda x0: jaxnc.minimize(wells, x0, **options).x)(x0)


@functools.cache
def solve_over(leaves):
    return traced_solve([jnp.zeros(120 // leaves)] * leaves, preconditioner=LimitedMemory())


@pytest.mark.parametrize(
    ("platform", "fewer", "others"),
    [("cuda", 2, {"jit", "platform_index"}), ("cpu", 40, {"dynamic_slice"})],
)
def test_only_the_split_and_the_join_grow_with_the_leaves(platform, fewer, others):
    def counts(leaves):
        solve = solve_over(leaves)
        return collections.Counter(eqn.primitive.name for eqn in equations(solve, platform))

    assert set(counts(60) - counts(fewer)) <= {"split", "concatenate", "reshape", *others}


@pytest.mark.parametrize("preconditioner", [None, Hessian(), Dense(), LimitedMemory()], ids=str)
def test_init_holds_no_loop(preconditioner):
    init = jax.make_jaxpr(jaxnc.Solver(wells, preconditioner=preconditioner).init)([jnp.zeros(5)])
    assert not {eqn.primitive.name for eqn in equations(init, "cpu")} & {"while", "scan", "cond"}


def test_a_batch_of_tiny_problems_calls_no_library_routine():
    solve = jax.jit(jax.vmap(lambda x0: jaxnc.minimize(wells, [x0]).x))
    text = solve.lower(jnp.zeros((16, 4))).as_text()
    assert "stablehlo.while" in text and "custom_call" not in text


@functools.cache
def large_solve(gtol):
    method = jaxnc.Method(probe_iterations=(200, PROBE_CAP))
    return traced_solve([jnp.zeros(101)], method=method, preconditioner=LimitedMemory(), gtol=gtol)


def makes_one_trip(eqn):
    """Whether this is a loop on a flag that its body sets to a constant."""
    if eqn.primitive.name != "while" or eqn.params["cond_jaxpr"].eqns:
        return False
    test, body = eqn.params["cond_jaxpr"].jaxpr, eqn.params["body_jaxpr"].jaxpr
    flag = body.outvars[test.invars.index(test.outvars[0]) - eqn.params["cond_nconsts"]]
    return not any(flag is result for inner in body.eqns for result in inner.outvars)


either_rule = pytest.mark.parametrize("gtol", [1e-5, None])


@either_rule
def test_an_accelerator_waits_at_few_predicates_in_a_descent(gtol):
    def holds_the_step(eqn):
        body = eqn.params.get("body_jaxpr")
        return body and any("step" in str(inner.source_info.name_stack) for inner in body.eqns)

    everywhere = predicates(large_solve(gtol), "cuda")
    descent = next(filter(holds_the_step, everywhere))
    assert len([descent, *predicates(descent.params["body_jaxpr"], "cuda")]) <= 3
    assert len(everywhere) <= 18  # the others are met once for each descent, or less often


@either_rule
def test_only_a_cpu_gets_loops_of_one_trip(gtol):
    assert any(map(makes_one_trip, predicates(large_solve(gtol), "cpu")))
    assert not any(map(makes_one_trip, predicates(large_solve(gtol), "cuda")))


@either_rule
def test_on_an_accelerator_cg_has_no_predicate_in_its_body(gtol):
    def writes_a_row(eqn):
        shapes = [result.aval.shape for result in eqn.outvars]
        return eqn.primitive.name == "dynamic_update_slice" and shapes == [(PROBE_CAP + 1, 2)]

    bodies = [eqn.params.get("body_jaxpr") for eqn in predicates(large_solve(gtol), "cuda")]
    *_, innermost = (b for b in bodies if b and any(map(writes_a_row, equations(b, "cuda"))))
    assert predicates(innermost, "cuda") == []


def test_a_vast_cap_on_the_probe_builds_no_vast_matrix():
    method = jaxnc.Method(probe_iterations=(200_000, 200_000))
    solve = jax.make_jaxpr(lambda x: jaxnc.minimize(lambda x: x @ x, x, method=method).x)
    assert "[100000,100000]" not in str(solve(jnp.ones(100_000)))


def network(layers, inputs):
    fit = jnp.mean((jnp.tanh(inputs @ layers[0]) @ layers[1] - jnp.sin(inputs[:, 0])) ** 2)
    return fit + 1e-3 * optax.tree.norm(layers, squared=True)


def test_the_default_programs_stay_small_beside_optaxs():
    x0, args = [jnp.ones((20, 12)), jnp.ones(12)], (jnp.ones((500, 20)),)
    job, state = jaxnc.Solver(network)._start(x0, args)
    request = Request.until(Tally(jnp.int32(0), jnp.int32(0)))
    peer = functools.partial(compiled_solvers.run_peer, compiled_solvers.optax_lbfgs(network))

    def size(function, *arguments):
        return sum(1 for _ in equations(jax.make_jaxpr(function)(*arguments), "cpu"))

    optaxs = size(peer, x0, args, 100)
    first = size(
        lambda it: programs.as_one(converge, job.plan, it, job.given, request), state._iterate
    )
    whole = size(lambda x0: jaxnc.minimize(network, x0, args).x, x0)
    assert first <= 5.4 * optaxs and whole <= 7.1 * optaxs, (first / optaxs, whole / optaxs)
