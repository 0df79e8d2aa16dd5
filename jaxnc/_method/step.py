"""One iteration of Gould, Lucidi, Roma and Toint (2000), in the order of the paper.

`begin` takes it as far as the first trial of the search, and `conclude` on from the last. `loop.py`
runs the trials between them, and repeats the whole for every entry point, preset and adapter.
"""

from jax import Array

from jaxnc._linalg.vectors import Vector
from jaxnc._method import carry, ledger, setting, terms
from jaxnc._method.carry import Iterate
from jaxnc._method.parts import Parts
from jaxnc._method.search import Search
from jaxnc._method.terms import Intent


def start(parts: Parts, it: Iterate, x: Vector) -> Iterate:
    # Evaluate at the start. What the run has learned about curvature stays.
    it = carry.reopened(it, parts.box.projected(x) if parts.box else x)
    it = ledger.evaluated(parts, it)
    control = parts.termination.evaluated(it.control, it.point.fun, it.grad_norm, parts.is_feasible)
    return it._replace(control=control)


def begin(parts: Parts, it: Iterate, noise: Vector, live: Array) -> tuple[Intent, Search]:
    # Step 1. The test for stopping has let the run go on, and says what this turn is for.
    request = parts.termination.request(it.control, it.excursion, it.point.fun, it.spent, live)

    # Step 2. Compute s and d, and choose between them by test (2.1).
    here = setting.of(parts, it, request, noise)
    model = parts.plan.preconditioner._at(it.learned, here.site)
    found = here.completed(parts.find(here.site, model, request, here.allotment, here.around))
    path, chosen = parts.choose(found, here.grad, it.grad_norm, request)

    # Step 3 searches along s from 1, by (2.2). Step 4 searches along d from σ, by (2.3)-(2.5).
    intent = Intent(request, found, path, chosen, model.state, model.half_cost, here.site.free)
    conditions = terms.of_search(
        parts.search, it, intent, parts.plan.preconditioner._sizes_its_steps
    )
    return intent, parts.search.start(it.point, path, conditions)


def conclude(parts: Parts, it: Iterate, intent: Intent, search: Search) -> Iterate:
    found = parts.search.found(it.point, search)
    report = ledger.report(parts, it, intent, found)

    # Step 5. Move to x + αp.
    move = parts.termination.move(it.control, it.excursion, intent.request, report)
    new = ledger.moved(parts, it, intent, found, report, move)

    # Step 1 of the next iteration. Stop if g = 0, which here means that the stopping rule is met.
    return new._replace(control=parts.termination.judge(it.control, intent.request, report, move))
