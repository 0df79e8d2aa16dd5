"""The results of the races, as tables."""

from collections.abc import Iterator, Sequence
from typing import Any

from jaxnc._benchmark import summary
from jaxnc._benchmark.race import QUICK_FACTOR, TIME_LIMIT
from jaxnc._benchmark.solvers import (
    ABLATION,
    ALL,
    BOUNDED_REFERENCE,
    DEFAULT_RULE,
    NO_PROBE,
    OURS,
    REFERENCE,
)
from jaxnc._benchmark.summary import Entry
from jaxnc._benchmark.text import Table, cell, milliseconds
from jaxnc._benchmark.timing import GTOL


def tables(report: dict[str, Any]) -> Iterator[Table]:
    """Each suite's problems, and then the figures for whole suites."""
    entries = report["problems"]
    for suite in dict.fromkeys(entry["suite"] for entry in entries):
        members = [entry for entry in entries if entry["suite"] == suite]
        yield _times(suite, members)
        if OURS in members[0]["solvers"]:
            yield _ours_beside_fastest_peer(suite, members)
        if suite == "bounded" and summary.bounded_cost_ratio(members[0]) is not None:
            yield _evaluations(members)
        if suite in report["ablation"]:
            yield _ablation_problems(suite, members)
    if any(figures["speedup_median"] is not None for figures in report["summary"].values()):
        yield _figures(report["summary"])
    for suite, variants in report["ablation"].items():
        yield _ablation_figures(suite, variants, report["summary"][suite]["problems"])


def time_cell(record: dict[str, Any] | None) -> str:
    """A solver's time in ms, or why it has none."""
    if record is None:
        return cell(None)
    if record["outcome"] == "solved":
        return milliseconds(record["seconds"])
    if record["outcome"] == "failed":
        return "failed"
    mark = "*" if record["outcome"] == "cut off" else ""
    return f">{milliseconds(record['allowed_seconds'])}{mark}"


def _times(suite: str, entries: Sequence[Entry]) -> Table:
    names = [name for name in ALL if any(name in entry["solvers"] for entry in entries)]
    rows = [[e["name"], *(time_cell(e["solvers"].get(name)) for name in names)] for e in entries]
    solved = summary.summarise(entries)["solved"]
    gradient = "projected gradient" if suite == "bounded" else "gradient"
    note = f"A run that fails or passes {TIME_LIMIT:g} s counts as {TIME_LIMIT:g} s."
    if DEFAULT_RULE in names:
        note += f" {DEFAULT_RULE} has no gtol, and stops by the default rule."
    if any(text.endswith("*") for row in rows for text in row):
        note += (
            f" A star marks a peer that was cut off after at least {QUICK_FACTOR:g} times the"
            " fastest peer's time; it might have solved the problem later."
        )
    return Table(
        f"{suite}: warm time in ms to a {gradient} norm of {GTOL:g}",
        ["Problem", *names],
        [*rows, ["Solved", *(str(solved[name]) for name in names)]],
        note,
    )


def _ours_beside_fastest_peer(suite: str, entries: Sequence[Entry]) -> Table:
    def row(entry: Entry) -> list[str]:
        name = summary.fastest_peer(entry)
        peer = entry["solvers"].get(name)
        if peer and peer["outcome"] != "solved":
            name, peer = "none solved it", None
        ours = entry["solvers"][OURS]
        return [
            entry["name"],
            cell(entry["n"], ","),
            *_run_cells(ours),
            ours["preconditioner"],
            cell(name),
            *_run_cells(peer),
            cell(summary.speedup(entry), ".2f", "×"),
        ]

    run = ["ms", "Compile s", "Cost", "Final f"]
    return Table(
        f"{suite}: jaxnc beside the fastest peer",
        ["Problem", "n", *run, "Preconditioner", "Fastest peer", *run, "Speed-up"],
        [row(entry) for entry in entries],
        "Cost is in gradients: a value alone counts ½, and a Hessian-vector product 2.",
    )


def _evaluations(entries: Sequence[Entry]) -> Table:
    def cost(record: dict[str, Any]) -> str:
        ending = "" if record["outcome"] == "solved" else f" ({record['outcome']})"
        return cell(record["cost"], ",.0f", ending)

    names = [NO_PROBE, BOUNDED_REFERENCE]
    rows = [
        [
            entry["name"],
            *(cost(entry["solvers"][name]) for name in names),
            cell(summary.bounded_cost_ratio(entry), ".2f", "×"),
        ]
        for entry in entries
    ]
    return Table(
        "bounded: cost in gradients before the last check", ["Problem", *names, "Ratio"], rows
    )


def _run_cells(record: dict[str, Any] | None) -> list[str]:
    fields = {"compile_seconds": ".2f", "cost": ",.0f", "fun": ".5g"}
    known = record or {}
    return [time_cell(record), *(cell(known.get(field), spec) for field, spec in fields.items())]


def _figures(suites: dict[str, dict[str, Any]]) -> Table:
    header = [
        "Suite",
        "Solved",
        "Speed-up, geometric mean",
        "Median",
        "Default rule",
        "Without probe",
        "Peer wins",
        "Worst without probe",
        "Compile time",
    ]
    rows = [
        [
            suite,
            f"{figures['solved'][OURS]} of {figures['problems']}",
            cell(figures["speedup_geometric_mean"], ".2f", "×"),
            cell(figures["speedup_median"], ".2f", "×"),
            cell(figures["default_rule_speedup"], ".2f", "×"),
            cell(figures["no_probe_speedup"], ".2f", "×"),
            str(len(figures["peer_wins"])),
            cell(figures["worst_no_probe_ratio"], ".2f", f"× {figures['worst_no_probe_problem']}"),
            cell(figures["compile_ratio"], ".2f", "×"),
        ]
        for suite, figures in suites.items()
    ]
    wins = dict.fromkeys(name for figures in suites.values() for name in figures["peer_wins"])
    note = (
        "Speed-up is the fastest peer's time on each problem over jaxnc's. Its geometric"
        " mean is also given with no gtol, and without the probe. The last two columns"
        f" are jaxnc's time over that of {REFERENCE}: the largest ratio of warm times with the"
        " probe off, and the geometric mean for tracing and compiling."
        f" A peer is faster on: {', '.join(wins) or 'no problem'}."
    )
    return Table("Summary", header, rows, note)


def _ablation_problems(suite: str, entries: Sequence[Entry]) -> Table:
    def outcome(record: dict[str, Any]) -> str:
        return f"{cell(record['cost'], ',.0f')} ({cell(record['fun'], '.5g')})"

    return Table(
        f"{suite}: cost (and final f) of each variant",
        ["Problem", *ABLATION],
        [[e["name"], *(outcome(e["solvers"][name]) for name in ABLATION)] for e in entries],
    )


def _ablation_figures(suite: str, variants: dict[str, dict[str, Any]], problems: int) -> Table:
    header = ["Variant", "Negative curvature", "Preconditioner", "Solved", "Time", "Cost"]
    rows = [
        [
            name,
            "on" if ABLATION[name][0] else "off",
            ABLATION[name][1] or "none",
            f"{figures['solved']} of {problems}",
            cell(figures["time_ratio"], ".2f", "×"),
            cell(figures["cost_ratio"], ".2f", "×"),
            str(figures["ends_lower"]),
            str(figures["ends_higher"]),
        ]
        for name, figures in variants.items()
    ]
    note = (
        f"The probe is off throughout. Time and cost are geometric means of ratios to {NO_PROBE}."
        " Cost and final f cover the problems that all four solved; values of f within"
        f" {summary.SAME_VALUE:g}, relative or absolute, count as equal."
    )
    return Table(f"{suite}: ablation", [*header, "Lower f", "Higher f"], rows, note)
