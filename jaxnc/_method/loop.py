"""The one loop, which repeats the iteration of `step.py` until the run is done or paused."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxnc._linalg import backend, vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method import flat, probe, step, termination
from jaxnc._method.carry import Iterate
from jaxnc._method.parts import Given, Parts, Plan, resolve
from jaxnc._method.records import Tally
from jaxnc._tracing.mesh import under_mesh_of


def advance(plan: Plan, iterate: Iterate, given: Given, pause: Tally) -> Iterate:
    """Run until done, or until either total of `pause`."""
    return _compiled(_advance, plan)(iterate, given, pause)


def start(plan: Plan, iterate: Iterate, given: Given, x: Vector, needed: Array | None) -> Iterate:
    """Begin again at x, unless that is not `needed`. This is a small program with no loop."""
    return _compiled(_start, plan)(iterate, given, x, needed)


@functools.lru_cache(maxsize=64)
def _compiled(function: Callable[..., Iterate], plan: Plan) -> Any:
    # A jit of its own for each plan, so that leaving this cache frees the compiled code.
    def program(iterate: Iterate, given: Given, *rest: Any) -> Iterate:
        run = functools.partial(function, resolve(plan, given))
        return under_mesh_of((iterate.point.x, given.inputs), run)(iterate, *rest)

    return jax.jit(functools.partial(backend.whole, program))


def _start(parts: Parts, it: Iterate, x: Vector, needed: Array | None) -> Iterate:
    begun = functools.partial(step.start, parts, x=x)
    return begun(it) if needed is None else backend.when(needed, begun, it)


def _advance(parts: Parts, it: Iterate, pause: Tally) -> Iterate:
    def goes_on(it: Iterate) -> Array:
        early = (it.counts.nit < pause.nit) & (it.counts.half_cost < pause.half_cost)
        away = it.excursion.away if it.excursion else False
        return ~it.done & (early | away)

    if parts.termination.explores:
        it = it._replace(excursion=flat.at_home(it.point, it.grad_norm))
    repeat = _by_steps if parts.find.by_cg else _by_trials
    return repeat(parts, it, _noise(parts, it), goes_on)._replace(excursion=None)


def _by_steps(parts: Parts, it: Iterate, noise: Vector, goes_on: Callable[..., Array]) -> Iterate:
    """Each trip is a whole iteration."""

    def trip(it: Iterate) -> Iterate:
        intent, search = step.begin(parts, it, noise, goes_on(it))
        return step.conclude(parts, it, intent, parts.search.finish(it.point, search))

    return backend.while_loop(goes_on, trip, it)


def _by_trials(parts: Parts, it: Iterate, noise: Vector, goes_on: Callable[..., Array]) -> Iterate:
    """Each trip is one trial, so under `vmap` no member waits for the search of another."""
    begin = jax.jit(lambda it: backend.pack(step.begin(parts, it, noise, goes_on(it))))

    def searching(attempt: Any) -> Array:
        return parts.search.goes_on(attempt.open()[1])

    def trip(carry: tuple[Iterate, Any]) -> tuple[Iterate, Any]:
        it, attempt = carry
        intent, search = lax.cond(searching(attempt), lambda: attempt, lambda: begin(it)).open()
        trial = functools.partial(parts.search.trial, it.point)
        search = lax.cond(parts.search.goes_on(search), trial, lambda search: search, search)
        concluded = step.conclude(parts, it, intent, search)
        it = vectors.select(parts.search.goes_on(search), it, concluded)
        return it, backend.pack((intent, search))

    idle = optax.tree.zeros_like(jax.eval_shape(begin, it))
    it, attempt = backend.while_loop(lambda carry: goes_on(carry[0]), trip, (it, idle))
    intent = attempt.open()[0]
    if intent.found.root is None:
        return it
    sharp = probe.sharpened(it.certificate, intent.found.root)
    return it._replace(certificate=vectors.select(intent.request.probing, sharp, it.certificate))


def _noise(parts: Parts, it: Iterate) -> Vector:
    """The random vector for each round of an exact check. Drawn here, a batch shares the work."""
    if not (parts.termination.probes and parts.find.by_factors):
        return []
    rounds = [jnp.broadcast_to(u, (termination.ROUNDS, *u.shape)) for u in it.point.x]
    return vectors.random_normal(it.key, jnp.int32(-1), rounds)
