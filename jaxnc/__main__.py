"""The command line: `python -m jaxnc solve | benchmark | tables | demo`."""

import argparse
import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import jax
import optax

import jaxnc
from jaxnc import problems
from jaxnc._benchmark import (
    burgers,
    demo,
    large,
    machine,
    paper,
    race,
    sampled,
    solvers,
    sparse,
    suites,
)
from jaxnc._benchmark.text import Table
from jaxnc._benchmark.timing import GTOL, timed

__all__: list[str] = []

_EVERY_PEER = "peers"


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit status: 1 for a failed solve, and 2 for a bad request."""
    options = _parser().parse_args(argv)
    # Not the `jax.enable_x64` context, which does not reach the threads that run host callbacks.
    previous = jax.dtypes.canonicalize_dtype(float) == "float64"
    jax.config.update("jax_enable_x64", not getattr(options, "float32", False))
    try:
        print(machine.headline(), flush=True)
        return options.run(options)
    except (ValueError, ImportError, OSError) as error:
        print(f"python -m jaxnc {options.command}: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    finally:
        jax.config.update("jax_enable_x64", previous)


def _solve(options: argparse.Namespace) -> int:
    problem = problems.get(options.name, options.n)
    given = {key: getattr(options, key) for key in ("method", "gtol", "max_steps", "progress")}
    keywords = {key: value for key, value in given.items() if value is not None}
    if problem.bounds is not None:
        keywords["bounds"] = problem.bounds
    result, seconds = timed(
        lambda: jaxnc.minimize(problem.fun, problem.x0, problem.args, **keywords)
    )
    size, dtype = optax.tree.size(problem.x0), optax.tree.dtype(problem.x0)
    print(f"{problem.name}, n = {size:,}, {dtype}, method {options.method}\n")
    print(result)
    print(f"\n{seconds:.2f} s, tracing and compiling included.")
    return 0 if result.success else 1


def _benchmark(options: argparse.Namespace) -> int:
    chosen = options.suite or (() if options.problems else suites.DEFAULT)
    raced = [suite for suite in suites.RACED if suite in chosen]
    others = [
        suite
        for suite in ("large", "burgers", "sparse", "sampled")
        if suite in chosen or not chosen
    ]
    named = _checked(options.problems or (), [*(raced or suites.RACED), *others])

    def selected(*group: str) -> list[str]:
        """The problems of these suites that were named, or else all of each suite that was."""
        own = [name for name in named if any(name in suites.members(suite) for suite in group)]
        return own or [name for suite in group if suite in chosen for name in suites.members(suite)]

    wanted = set(options.solvers or (() if options.ablation else solvers.DEFAULT))
    if _EVERY_PEER in wanted:
        wanted |= set(solvers.PEERS)
    if options.ablation:
        wanted |= set(solvers.ABLATION)
    settings = suites.Settings(
        problems=selected(*suites.RACED),
        solvers=[name for name in solvers.ALL if name in wanted],
        large=selected("large"),
        sparse=selected("sparse"),
        sparse_scaling="sparse-scaling" in chosen,
        first_call=selected("first-call"),
        sampled=selected("sampled"),
        sampled_parts=[options.only] if options.only else (),
        batch="batch" in chosen,
        burgers="burgers" in selected("burgers"),
        burgers_residuals="burgers_residuals" in selected("burgers"),
        compile="compile" in chosen,
        scaling="scaling" in chosen,
        seed=options.seed,
        repeats=options.repeats,
        quick=options.quick,
        draws=options.draws,
        seconds=options.seconds,
        accelerator=options.accelerator,
    )
    return _show(suites.tables(suites.run(settings, options.json)), options.markdown)


def _tables(options: argparse.Namespace) -> int:
    names = _checked(options.problems or problems.names("cute"), ["cute"])
    return _show(paper.tables(paper.rerun(names)), options.markdown)


def _demo(options: argparse.Namespace) -> int:
    return _show(demo.tables(), options.markdown)


def _checked(names: Iterable[str], among: Sequence[str]) -> list[str]:
    known = [name for suite in among for name in suites.members(suite)]
    for name in names:
        if name not in known:
            raise ValueError(
                f"--problems: {name!r} is not in {' or '.join(among)}. "
                f"Choose from {', '.join(known)}."
            )
    return list(dict.fromkeys(names))


def _show(tables: Iterable[Table], markdown: bool) -> int:
    for table in tables:
        print(f"\n{table.render(markdown)}", flush=True)
    return 0


def _positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive integer")
    return int(text)


def _positive_number(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m jaxnc", description="Solve test problems with jaxnc, and measure it."
    )
    commands = parser.add_subparsers(dest="command", required=True)

    solve = commands.add_parser("solve", help="solve one test problem")
    solve.set_defaults(run=_solve)
    solve.add_argument("name", help="a name from jaxnc.problems, such as COSINE")
    solve.add_argument("--n", type=_positive_integer, help="variables (default: the paper's size)")
    solve.add_argument("--method", default="adaptive", help="a preset (default: %(default)s)")
    solve.add_argument("--gtol", type=float, help="gradient norm to reach (default: the preset's)")
    solve.add_argument("--max-steps", type=_positive_integer, help="the most steps to take")
    solve.add_argument("--float32", action="store_true", help="work in 32 bits, not 64")
    solve.add_argument("--progress", action="store_true", help="show a live bar (needs tqdm)")

    benchmark = commands.add_parser(
        "benchmark",
        help="time jaxnc beside its peers",
        description=f"The suites {', '.join(suites.RACED)} measure warm time to a gradient norm of"
        f" {GTOL:g}. The others choose their own solvers: large measures time to a loss,"
        " sampled the loss after a number of passes over large data, batch"
        " many fits under vmap, burgers accuracy in equal time, compile the time to trace and"
        " compile, first-call also a solve in a fresh process,"
        " scaling time and memory as n grows, sparse time to the least value with"
        " Sparse(), and sparse-scaling its growth with n. With JAX_COMPILATION_CACHE_DIR set, a"
        " later run reuses the programs of an earlier one, and compile times are left out.",
    )
    benchmark.set_defaults(run=_benchmark)
    benchmark.add_argument(
        "--suite", nargs="+", action="extend", choices=suites.SUITES, help="default: cute learning"
    )
    benchmark.add_argument(
        "--solvers",
        nargs="+",
        choices=(*solvers.ALL, _EVERY_PEER),
        metavar="SOLVER",
        help=f"any of %(choices)s (default: {solvers.OURS}, {solvers.DEFAULT_RULE},"
        f" {solvers.NO_PROBE} and {_EVERY_PEER}, which is every peer that suits the problem)",
    )
    benchmark.add_argument(
        "--ablation",
        action="store_true",
        help="in place of the default solvers, run jaxnc with negative curvature and the"
        " preconditioner each on and off",
    )
    benchmark.add_argument(
        "--quick",
        action="store_true",
        help=f"stop a peer once it has taken {race.QUICK_FACTOR:g} times as long as the fastest"
        f" peer; {solvers.REFERENCE} always runs in full",
    )
    benchmark.add_argument(
        "--seed", type=int, default=0, help="for random starts and points (default: 0)"
    )
    benchmark.add_argument(
        "--repeats",
        type=_positive_integer,
        default=3,
        help="rounds of timing; a run of over a second is timed once (default: %(default)s)",
    )
    benchmark.add_argument(
        "--draws",
        type=_positive_integer,
        default=burgers.DRAWS,
        help="random starts and sets of points for burgers (default: %(default)s)",
    )
    benchmark.add_argument(
        "--seconds",
        type=_positive_number,
        help=f"each solver's time in large (default: {large.SECONDS:g}), in burgers (default:"
        f" {burgers.SECONDS:g}) and in sparse (default: {sparse.SECONDS:g})",
    )
    benchmark.add_argument(
        "--only",
        choices=sampled.PARTS,
        help="measure one part of sampled; only the times need an idle machine",
    )
    benchmark.add_argument(
        "--accelerator",
        action="store_true",
        help="run large, batch and burgers_residuals at the sizes meant for a GPU",
    )
    benchmark.add_argument(
        "--json", type=Path, metavar="FILE", help="write all results here after each problem"
    )

    tables = commands.add_parser("tables", help="rerun the paper's Tables I to IV")
    tables.set_defaults(run=_tables)

    tour = commands.add_parser("demo", help="a short tour (needs scikit-learn)")
    tour.set_defaults(run=_demo)

    for command in (benchmark, tables):
        command.add_argument("--problems", nargs="+", metavar="NAME", help="run only these")
    for command in (benchmark, tables, tour):
        command.add_argument("--markdown", action="store_true", help="print tables as Markdown")
    return parser


if __name__ == "__main__":
    sys.exit(main())
