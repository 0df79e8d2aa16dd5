"""Ways through a jaxpr."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jax.extend import core
from jax.sharding import Sharding

# Their derivatives are Python callables, which a jaxpr does not show.
RULE_CARRIERS = ("custom_jvp_call", "custom_vjp_call")
RULE_PARAMETERS = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")

# The parameters that `rewrite` passes on, or that it may drop without changing a value.
_REWRITABLE = {
    "jit": {"jaxpr", "name", "inline", "keep_unused", "donated_invars", "ctx_mesh"}
    | {"in_shardings", "out_shardings", "in_layouts", "out_layouts", "compiler_options_kvs"},
    "scan": {"jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"},
    "remat2": {"jaxpr", "policy", "prevent_cse", "differentiated"},
}


def bodies(eqn: Any) -> list[Any]:
    """The jaxprs that an equation holds."""
    # Under jax_remat3, a checkpoint is a high-level primitive, which keeps parameters of its own.
    inner = getattr(eqn.params.get("_prim"), "params", {})
    return [*core.jaxprs_in_params(eqn.params), *core.jaxprs_in_params(inner)]


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in bodies(eqn):
            yield from equations(inner)


def uses(jaxpr: Any, primitive: str) -> bool:
    return any(eqn.primitive.name == primitive for eqn in equations(jaxpr))


def constants_of(jaxpr: Any) -> list[Any]:
    # Before JAX 0.12, only a ClosedJaxpr has them.
    return list(getattr(jaxpr, "consts", ()))


def array_literals(jaxpr: Any) -> Iterator[Any]:
    """The arrays that `jax_use_simplified_jaxpr_constants` writes into the code, at any depth."""
    for atom in (*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars):
        if isinstance(atom, core.Literal) and np.ndim(atom.val):
            yield atom.val
    for eqn in jaxpr.eqns:
        for inner in core.jaxprs_in_params(eqn.params):
            yield from array_literals(inner)


def transparent_body(eqn: Any) -> Any:
    """The body of a `jit`, `scan` or `checkpoint` that can be traced again with new constants."""
    parameters = eqn.params
    if not parameters.keys() <= _REWRITABLE.get(eqn.primitive.name, set()):
        return None
    shardings = (*parameters.get("in_shardings", ()), *parameters.get("out_shardings", ()))
    return None if any(isinstance(s, Sharding) for s in shardings) else parameters.get("jaxpr")


def scan_counts(eqn: Any) -> tuple[int, int]:
    """How many constants a scan has, and how many arrays it carries.

    It takes constants, the carry and stacked inputs, and gives the carry and stacked outputs.
    """

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = unstacked(eqn.outvars, eqn.params["jaxpr"].outvars)
    return unstacked(eqn.invars, eqn.params["jaxpr"].invars) - carried, carried
