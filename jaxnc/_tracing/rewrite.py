"""Turns the constants of a jaxpr into inputs."""

import itertools
from collections.abc import Collection, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core

from jaxnc._tracing import graph
from jaxnc._tracing.outline import remembered_outline
from jaxnc._tracing.walk import constants_of, scan_counts, transparent_body


def with_refs_read(jaxpr: Any) -> Any:
    """A jaxpr that closes over the present contents of each `jax.Ref`, in place of the ref."""
    refs = {i: ref for i, ref in enumerate(jaxpr.consts) if isinstance(ref, jax.Ref)}
    if not refs:
        return jaxpr
    if any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in jaxpr.effects):
        raise TypeError(
            "A function given to jaxnc writes to a jax.Ref from outside it, but it must give the "
            "same value at each call. Return what it writes as aux, with has_aux=True."
        )
    contents = {i: ref[...] for i, ref in refs.items()}

    def call(arguments: list[Any]) -> list[Any]:
        consts = [jax.new_ref(contents[i]) if i in refs else c for i, c in enumerate(jaxpr.consts)]
        return jax.core.eval_jaxpr(jaxpr.jaxpr, consts, *arguments)

    return jax.make_jaxpr(call)(list(jaxpr.in_avals))


def with_constants_as_inputs(
    jaxpr: Any, arrays: Sequence[Any], literals: dict[int, Any], count: int
) -> Any:
    """A jaxpr that takes the outline's `arrays`, then `literals`, then the old arguments.

    `literals` maps the positions of some of the outline's `count` literals to example values.
    """
    if literals or len(arrays) > len(jaxpr.constvars):

        def call(arrays: list[Any], values: list[Any], arguments: list[Any]) -> list[Any]:
            chosen = dict(zip(literals, values, strict=True))
            return _evaluate(jaxpr, arrays, [chosen.get(i) for i in range(count)], arguments)

        jaxpr = jax.make_jaxpr(call)(list(arrays), list(literals.values()), list(jaxpr.in_avals))
        assert not jaxpr.consts
    # A new jaxpr, because the old one keeps its constants alive.
    inputs, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    return core.Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names, jaxpr.is_high)


def _evaluate(
    jaxpr: Any, arrays: Collection[Any], literals: Collection[Any], arguments: Sequence[Any]
) -> list[Any]:
    """`eval_jaxpr` with new constants. A literal of None keeps its value."""
    new_arrays, new_literals = iter(arrays), iter(literals)
    own = itertools.islice(new_arrays, len(constants_of(jaxpr)))
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*own, *arguments), strict=True))

    def read(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return values[atom]
        return atom.val if (new := next(new_literals)) is None else new

    def apply(eqn: Any) -> Sequence[Any]:
        operands = list(map(read, eqn.invars))
        if (body := transparent_body(eqn)) is not None:
            inner = remembered_outline(body)
            arrays = list(itertools.islice(new_arrays, len(inner.arrays)))
            literals = list(itertools.islice(new_literals, len(inner.literals)))
            if arrays or any(literal is not None for literal in literals):
                with eqn.ctx.manager:
                    return _call(eqn, lambda *xs: _evaluate(body, arrays, literals, xs), operands)
        return graph.apply(eqn, operands)

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn), strict=True))
    return list(map(read, jaxpr.outvars))


def _call(eqn: Any, body: Any, operands: list[Any]) -> list[Any]:
    """The equation with a new body."""
    parameters = eqn.params
    if eqn.primitive.name == "jit":
        return graph.named(parameters["name"], body)(*operands)
    if eqn.primitive.name == "remat2":
        options = {name: parameters[name] for name in ("policy", "prevent_cse")}
        return jax.checkpoint(body, **options)(*operands)

    constants, carried = scan_counts(eqn)
    whole = constants + carried
    fixed, first = operands[:constants], operands[constants:whole]

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*fixed, *carry, *row)
        return results[:carried], results[carried:]

    options = {name: parameters[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(step, first, operands[whole:], **options)
    return [*last, *stacked]
