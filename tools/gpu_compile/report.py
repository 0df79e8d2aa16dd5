"""The figures of each case, as a table and against their bounds."""

from collections.abc import Iterator
from typing import NamedTuple

from tools.gpu_compile.hlo import Count, Program

_NETWORK, _PEER = "network, Kronecker", "network, optax.lbfgs"
_MOST_NETWORK_KERNELS, _MOST_MEMORY_PER_PEERS = 119, 2.5
_MOST_WAITS = 16  # in a step of any case


class Figures(NamedTuple):
    kernels: int
    step: Count | None
    cg: Count | None
    work_space: int  # in bytes, on each card
    collectives: dict[str, int]
    coarse_products: int  # among those that must be exact
    always_decomposes: bool  # each Cholesky factor comes with an eigendecomposition


def measured(name: str) -> Figures:
    from tools.gpu_compile import cards, cases  # only once the environment is set

    case = cases.CASES[name]
    compiled = cards.compiled(case.program, case.arguments, case.cards)
    program = Program(compiled.as_text())
    return Figures(
        kernels=program.kernels,
        step=program.step(),
        cg=program.cg_iteration(),
        work_space=compiled.memory_analysis().temp_size_in_bytes,
        collectives=dict(program.collectives),
        coarse_products=program.coarse_products("lanczos" if case.coarse_loss else None),
        always_decomposes=program.side_by_side("potrf", "syev"),
    )


def table(figures: dict[str, Figures]) -> str:
    def row(name: str, found: Figures) -> list[str]:
        counts = [f"{c.kernels}, {c.waits}" if c else "" for c in (found.step, found.cg)]
        collectives = ", ".join(f"{count} {kind}" for kind, count in found.collectives.items())
        return [name, str(found.kernels), *counts, f"{found.work_space / 2**20:.1f}", collectives]

    header = ["Case", "Kernels", "Step: kernels, waits", "CG iteration", "MiB", "Collectives"]
    rows = [header, ["---"] * len(header), *(row(*pair) for pair in figures.items())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, cells, widths))} |" for cells in rows)


def broken_bounds(figures: dict[str, Figures]) -> Iterator[str]:
    for name, found in figures.items():
        if "optax" in name:
            continue
        if found.coarse_products:
            yield f"{name}: {found.coarse_products} products may be rounded to TF32."
        if found.always_decomposes:
            yield f"{name}: an eigendecomposition runs even where Cholesky's factor exists."
        if set(found.collectives) - {"all-reduce"}:
            yield f"{name}: it has collectives other than all-reduces."
        if found.step and found.step.waits > _MOST_WAITS:
            yield f"{name}: a step has {found.step.waits} waits, over {_MOST_WAITS}."
        most = 2 if "sampled" in name else 1  # that loss has a loop of its own, over its chunks
        if found.cg and found.cg.waits > most:
            yield f"{name}: an iteration of CG has {found.cg.waits} waits, over {most}."
    if (ours := figures.get(_NETWORK)) is None:
        return
    if ours.step is None or ours.cg is None:
        yield f"{_NETWORK}: its loops were not found, so nothing was counted."
    elif ours.step.kernels > _MOST_NETWORK_KERNELS:
        yield f"{_NETWORK}: a step has {ours.step.kernels} kernels, over {_MOST_NETWORK_KERNELS}."
    if _PEER in figures and ours.work_space > _MOST_MEMORY_PER_PEERS * figures[_PEER].work_space:
        yield f"{_NETWORK}: its work space is over {_MOST_MEMORY_PER_PEERS} times that of L-BFGS."
