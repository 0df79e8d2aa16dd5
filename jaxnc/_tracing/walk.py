"""Ways through a jaxpr."""

from collections.abc import Iterator
from typing import Any

from jax.extend import core

# Their derivatives are Python callables, which a jaxpr does not show.
RULE_CARRIERS = ("custom_jvp_call", "custom_vjp_call")


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def uses(jaxpr: Any, primitive: str) -> bool:
    return any(eqn.primitive.name == primitive for eqn in equations(jaxpr))


def constants_of(jaxpr: Any) -> list[Any]:
    # Before JAX 0.12, only a ClosedJaxpr has them.
    return list(getattr(jaxpr, "consts", ()))


def transparent_body(eqn: Any) -> Any:
    """The body of a `jit`, `scan` or `checkpoint`, which can be traced again with new constants."""
    return eqn.params["jaxpr"] if eqn.primitive.name in ("jit", "scan", "remat2") else None
