"""Tables I to IV of Gould, Lucidi, Roma and Toint (2000), run again beside the published figures.

`paper_tables.csv` holds the paper's Tables III and IV, of which Tables I and II are subsets.
"""

import csv
from collections.abc import Iterator, Sequence
from importlib import resources
from typing import NamedTuple

from jaxnc import problems
from jaxnc._benchmark import compiled_solvers
from jaxnc._benchmark.text import Table, cell, note
from jaxnc._benchmark.timing import fastest_of

Figures = dict[str, float]

# The paper's name for each search, and the preset that follows it.
PRESETS = {"adaptive": "paper", "curvilinear": "paper-curvilinear"}

# The problems on which the paper's two searches reach different minima.
_TABLE_II = ("BROYDN7D", "CHAINWOO", "FREUROTH", "NONCVXUN", "NONCVXU2", "SPMSRTLS")

# The name in the CSV file of each column, with its heading and format.
_COLUMNS = {
    "ng": ("NG", ",.0f"),
    "nf": ("NF", ",.0f"),
    "cg_it": ("CG-it", ",.0f"),
    "time_s": ("Seconds", ".4g"),
    "f": ("f", ".5g"),
    "d_used": ("d used", ",.0f"),
    "d_found": ("d found", ",.0f"),
}

_TIME_LIMIT = 60.0


class Row(NamedTuple):
    """One search on one problem."""

    problem: str
    search: str
    ours: Figures
    paper: Figures  # Empty where the paper's run did not finish.
    converged: bool


def published() -> dict[tuple[str, str], Figures]:
    """The paper's figures, by problem and search."""
    text = resources.files("jaxnc._benchmark").joinpath("paper_tables.csv").read_text()
    return {
        (line["problem"], line["method"]): {key: float(line[key]) for key in _COLUMNS if line[key]}
        for line in csv.DictReader(text.splitlines())
    }


def rerun(names: Sequence[str]) -> list[Row]:
    """Run both of the paper's searches on each problem."""
    paper = published()
    rows = []
    for number, name in enumerate(names, 1):
        note(f"[{number}/{len(names)}] {name}")
        problem = problems.get(name)
        for search, preset in PRESETS.items():
            runner = compiled_solvers.ours(problem, method=preset)
            run = fastest_of(runner.run_within(_TIME_LIMIT), runner)
            result = run.result
            ours = {
                "ng": result.njev,
                "nf": result.nfev,
                "cg_it": result.ncg,
                "time_s": run.seconds,
                "f": result.fun,
                "d_used": result.negative_curvature_used,
                "d_found": result.negative_curvature_found,
            }
            figures = {key: float(value) for key, value in ours.items()}
            rows.append(Row(name, search, figures, paper[name, search], bool(result.success)))
    return rows


def tables(rows: Sequence[Row]) -> Iterator[Table]:
    """Those of the four tables that have any of `rows`."""
    curved = {name for (name, _), figures in published().items() if figures.get("d_found")}
    first = [row for row in rows if row.problem in curved and row.problem not in _TABLE_II]
    second = [row for row in rows if row.problem in _TABLE_II]
    # The paper's totals leave out the problem that its curvilinear search did not finish.
    # GENHUMPS is chaotic, and large enough to decide any total that it is in.
    omissions = [("MSQRTBLS",), ("MSQRTBLS", "GENHUMPS")]
    if first:
        yield _table("Table I: negative curvature, and one minimum in the paper", first, omissions)
    if second:
        yield _table("Table II: different minima in the paper", second, [()])
    for number, search, omitted in [("III", "adaptive", ()), ("IV", "curvilinear", ("MSQRTBLS",))]:
        members = [row for row in rows if row.search == search]
        yield _table(f"Table {number}: the {search} search", members, [omitted])


def total(rows: Sequence[Row], label: str) -> Row:
    """The sum of rows of one search, in every column but f."""
    summed = [key for key in _COLUMNS if key != "f"]
    ours = {key: sum(row.ours[key] for row in rows) for key in summed}
    paper = {key: sum(row.paper[key] for row in rows) for key in summed}
    return Row(label, rows[0].search, ours, paper, all(row.converged for row in rows))


def _table(title: str, rows: Sequence[Row], omissions: Sequence[tuple[str, ...]]) -> Table:
    present = {row.problem for row in rows}
    totals = []
    for omitted in dict.fromkeys(tuple(n for n in names if n in present) for names in omissions):
        label = f"Total without {', '.join(omitted)}" if omitted else "Total"
        for search in PRESETS:
            kept = [row for row in rows if row.search == search and row.problem not in omitted]
            if kept:
                totals.append(total(kept, label))

    def cells(row: Row) -> list[str]:
        pairs = (
            f"{cell(row.ours[key], spec)} ({cell(row.paper.get(key), spec)})"
            if key in row.ours
            else ""
            for key, (_, spec) in _COLUMNS.items()
        )
        return [row.problem + ("" if row.converged else " †"), row.search, *pairs]

    legend = (
        "Each cell is ours (the paper's). Our times are warm; the paper's are an IBM RS/6000's."
    )
    if not all(row.converged for row in rows):
        legend += " † marks a run of ours that did not converge, and a total that includes one."
    header = ["Problem", "Search", *(heading for heading, _ in _COLUMNS.values())]
    return Table(title, header, [cells(row) for row in [*rows, *totals]], legend)
