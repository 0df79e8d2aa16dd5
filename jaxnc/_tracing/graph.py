"""Runs chosen parts of a jaxpr."""

import functools
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import jax
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core, source_info_util

from jaxnc._tracing.walk import constants_of, transparent_body

# A variable of a jaxpr, or a literal.
Atom = Any

_TAG = "jaxnc:"


class Values(dict[Atom, Any]):
    """The values of the variables that have been computed."""

    def read(self, atom: Atom) -> Any:
        return atom.val if isinstance(atom, core.Literal) else self[atom]

    def compute(self, eqns: Iterable[Any], wanted: Sequence[Atom]) -> list[Any]:
        """Run those of the equations that the wanted atoms still need."""
        for eqn in needed(eqns, wanted, self):
            self.update(zip(eqn.outvars, apply(eqn, list(map(self.read, eqn.invars))), strict=True))
        return list(map(self.read, wanted))


def variables(atoms: Iterable[Atom]) -> list[Atom]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def needed(eqns: Iterable[Any], wanted: Iterable[Atom], known: Container[Atom] = ()) -> list[Any]:
    """The equations that lead from the known variables to the wanted ones, in order."""
    missing, chosen = {v for v in variables(wanted) if v not in known}, []
    for eqn in reversed(list(eqns)):
        # What is written to a Ref reaches its reader through no variable.
        if not missing.isdisjoint(eqn.outvars) or any(map(is_ref, eqn.invars)):
            chosen.append(eqn)
            missing.update(v for v in variables(eqn.invars) if v not in known)
    return chosen[::-1]


def apply(eqn: Any, operands: Sequence[Any]) -> Sequence[Any]:
    # The traceback tells who wrote a `stop_gradient`.
    with eqn.ctx.manager, source_info_util.user_context(eqn.source_info.traceback):
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return results if eqn.primitive.multiple_results else [results]


def called_name(eqn: Any) -> str:
    """The name of the function that a `jit` calls."""
    return eqn.params["name"] if eqn.primitive.name == "jit" else ""


def named(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """The function under `jit`, so that a trace shows its calls by this name."""
    call = functools.partial(function)
    call.__name__ = name  # type: ignore[attr-defined]
    return jax.jit(call)


def marked(label: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """The function under `jit`, so that `label_of` finds its calls in a trace.

    A user's function may have any name, so the label is a tag on the results inside the call.
    """
    return named("mark", lambda *operands: checkpoint_name(function(*operands), _TAG + label))


def label_of(eqn: Any) -> str:
    """The label of a call that `marked` made, or "" for any other equation."""
    for inner in reversed(eqn.params["jaxpr"].eqns) if called_name(eqn) == "mark" else ():
        # Under jax_remat3, the tag is a high-level primitive, which keeps parameters of its own.
        name = getattr(inner.params.get("_prim"), "params", inner.params).get("name")
        if isinstance(name, str) and name.startswith(_TAG):
            return name.removeprefix(_TAG)
    return ""


def inlined(jaxpr: Any, is_mark: Callable[[Any], bool]) -> Any:
    """A closed jaxpr with the body of each `jit` in the place of its call, but for the marks."""

    def run(jaxpr: Any, *operands: Any) -> list[Any]:
        values = entered(jaxpr, operands)
        for eqn in jaxpr.eqns:
            inputs = list(map(values.read, eqn.invars))
            body = transparent_body(eqn) if called_name(eqn) and not is_mark(eqn) else None
            results = apply(eqn, inputs) if body is None else run(body, *inputs)
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(values.read, jaxpr.outvars))

    return jax.make_jaxpr(functools.partial(run, jaxpr))(*(v.aval for v in jaxpr.invars))


def entered(jaxpr: Any, operands: Sequence[Any]) -> Values:
    """The values that are known before a jaxpr's first equation."""
    names = (*jaxpr.constvars, *jaxpr.invars)
    return Values(zip(names, (*constants_of(jaxpr), *operands), strict=True))


def is_ref(atom: Atom) -> bool:
    return isinstance(atom.aval, jax.ref.AbstractRef)
