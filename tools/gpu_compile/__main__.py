"""Compiles jaxnc for an H100, prints what each program holds, and fails if it breaks a bound.

Run it with `make gpu-compile`. Arguments choose the cases whose names contain one of them.
"""

import concurrent.futures
import multiprocessing
import os
import sys

from tools.gpu_compile import report

_MOST_PROCESSES = 4  # each takes over 1 GB


def main(words: list[str]) -> int:
    # The processes inherit this. The CUDA plugin then serves as a compiler, and looks for no card.
    os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
    from tools.gpu_compile.cases import CASES

    names = [name for name in CASES if not words or any(word in name for word in words)]
    if not names:
        sys.exit(f"No case matches {words}. The cases are: {'; '.join(CASES)}.")
    count, context = (
        min(len(os.sched_getaffinity(0)), _MOST_PROCESSES),
        multiprocessing.get_context("spawn"),
    )
    figures = {}
    with concurrent.futures.ProcessPoolExecutor(count, context) as pool:
        for name, found in zip(names, pool.map(report.measured, names), strict=True):
            print(f"Compiled {name}: {found}", file=sys.stderr)
            figures[name] = found
    print(report.table(figures))
    broken = list(report.broken_bounds(figures))
    print(*broken or ["", "Every bound holds."], sep="\n")
    return bool(broken)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
