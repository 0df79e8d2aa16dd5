"""Counts what the text of a compiled program holds.

The host launches each kernel, and waits for the predicate of each branch and of each pass of a
loop. A loop with a known count runs that often, and makes it wait for nothing.
"""

import collections
import re
from collections.abc import Iterator
from typing import NamedTuple

_BODY = re.compile(r"^(?:ENTRY )?%?([\w.\-]+) [^\n]*\{\n(.*?)^\}", re.M | re.S)
_CALLED = re.compile(
    r"\b(?:body|true_computation|false_computation|branch_computations)=(\{[^}]*|\S+)"
)
_KERNEL = re.compile(r" (?:fusion|custom-call|copy)\(")
_TRIPS = re.compile(r'known_trip_count":\{"n":"(\d+)')
_COLLECTIVE = re.compile(
    r" (all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)(?:-start)?\("
)
_MATRIX_PRODUCT = re.compile(r' dot\(|custom_call_target="__(?:cublas\$(?:gemm|lt)|cudnn\$conv)')


class Count(NamedTuple):
    kernels: int
    waits: int


class Program:
    def __init__(self, text: str) -> None:
        self._text = text
        self._bodies = {name: body.splitlines() for name, body in _BODY.findall(text)}
        (self._entry,) = re.findall(r"^ENTRY %?([\w.\-]+)", text, re.M)

    @property
    def kernels(self) -> int:
        return sum(bool(_KERNEL.search(line)) for line in self._lines(self._entry))

    @property
    def collectives(self) -> collections.Counter[str]:
        return collections.Counter(_COLLECTIVE.findall(self._text))

    def coarse_products(self, scope: str | None = None) -> int:
        """The products of matrices that may be in TF32. XLA writes those with a vector as sums."""
        lines = (
            self._lines(self._entry, through_fusions=True)
            if scope is None
            else (
                line
                for branch in self._lines(self._entry)
                if " conditional(" in branch
                for name in _called(branch)
                if self._runs(name, scope)
                for line in self._lines(name, through_fusions=True)
                if "jit(value_and_grad)" not in line  # the loss keeps the precision that it chose
            )
        )
        return sum(bool(_MATRIX_PRODUCT.search(x)) and "highest" not in x.lower() for x in lines)

    def step(self) -> Count | None:
        """One pass of the loop that holds the scope "step", and one pass of each loop inside it.

        It takes the side of a branch that skips CG, and the costlier side of any other.
        """
        return self._pass_of(next((n for n in self._loops() if self._opens(n, "step")), None))

    def cg_iteration(self) -> Count | None:
        loops = (line for line in self._lines(self._entry) if _is_loop_of(line, "lanczos"))
        return self._pass_of(next((name for line in loops for name in _called(line)), None))

    def side_by_side(self, first: str, second: str) -> bool:
        """Whether no predicate lies between two library routines, so that one never runs alone."""
        targets = (
            re.findall(r'custom_call_target="([^"]*)', "".join(b)) for b in self._bodies.values()
        )
        return any(first in "".join(names) and second in "".join(names) for names in targets)

    def _lines(self, name: str, through_fusions: bool = False) -> Iterator[str]:
        for line in self._bodies[name]:
            yield line
            fused = re.findall(r"calls=%?([\w.\-]+)", line) if through_fusions else []
            for inner in [*_called(line), *fused]:
                yield from self._lines(inner, through_fusions)

    def _loops(self) -> Iterator[str]:
        return (n for line in self._lines(self._entry) if " while(" in line for n in _called(line))

    def _opens(self, name: str, scope: str) -> bool:
        return any(_is_loop_of(line, scope) for line in self._bodies[name])

    def _runs(self, name: str, scope: str) -> bool:
        return any(_is_loop_of(line, scope) for line in self._lines(name))

    def _pass_of(self, name: str | None) -> Count | None:
        if name is None:
            return None
        kernels, waits = self._count(name)
        return Count(kernels, waits + 1)

    def _count(self, name: str) -> Count:
        kernels = waits = 0
        for line in self._bodies[name]:
            kernels += bool(_KERNEL.search(line))
            if called := _called(line):
                inner = max(
                    map(self._count, [n for n in called if not self._runs(n, "lanczos")] or called)
                )
                known = _TRIPS.search(line)
                trips = int(known[1]) if known else 1
                kernels += trips * inner.kernels
                waits += trips * inner.waits + (not known)
        return Count(kernels, waits)


def _called(line: str) -> list[str]:
    return [name for names in _CALLED.findall(line) for name in re.findall(r"[\w.\-]+", names)]


def _is_loop_of(line: str, scope: str) -> bool:
    """Whether this is a loop that was traced under `jax.named_scope(scope)`."""
    return " while(" in line and bool(re.search(rf'op_name="[^"]*\b{scope}\b', line))
