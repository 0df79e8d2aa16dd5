"""Figures for a suite, from the records of its races.

An entry is one problem: `{"name": ..., "suite": ..., "n": ..., "solvers": {name: record}}`.
A figure whose solvers did not run is None.
"""

import math
import statistics
from collections.abc import Sequence
from typing import Any

from jaxnc._benchmark.solvers import (
    ABLATION,
    BOUNDED_REFERENCE,
    DEFAULT_RULE,
    NO_PROBE,
    OURS,
    PEERS,
    REFERENCE,
)

Entry = dict[str, Any]

# Final values closer than this, relative or absolute, are taken for the same minimum.
SAME_VALUE = 1e-4


def fastest_peer(entry: Entry) -> str | None:
    """The peer with the least time. If none solved the problem, they tie at the time limit."""
    records = entry["solvers"]
    peers = [name for name in records if name in PEERS]
    return min(peers, key=lambda name: records[name]["seconds"], default=None)


def speedup(entry: Entry, name: str = OURS) -> float | None:
    """The fastest peer's time over ours."""
    return _ratio(entry, fastest_peer(entry), name, "seconds")


def bounded_cost_ratio(entry: Entry) -> float | None:
    """Our cost before the last check, over that of L-BFGS-B."""
    return _ratio(entry, NO_PROBE, BOUNDED_REFERENCE, "cost")


def summarise(entries: Sequence[Entry]) -> dict[str, Any]:
    """Compare jaxnc with the peers."""
    speedups = _speedups(entries, OURS)
    slowdowns = _ratios(entries, NO_PROBE, REFERENCE, "seconds")
    worst = max(slowdowns, key=slowdowns.__getitem__, default=None)
    names = dict.fromkeys(name for entry in entries for name in entry["solvers"])
    return {
        "problems": len(entries),
        "solved": {name: sum(_solved(entry, name) for entry in entries) for name in names},
        "speedup_geometric_mean": _geometric_mean(speedups),
        "speedup_median": statistics.median(speedups.values()) if speedups else None,
        "default_rule_speedup": _geometric_mean(_speedups(entries, DEFAULT_RULE)),
        "no_probe_speedup": _geometric_mean(_speedups(entries, NO_PROBE)),
        "peer_wins": [name for name, ratio in speedups.items() if ratio < 1],
        "worst_no_probe_ratio": slowdowns[worst] if worst else None,
        "worst_no_probe_problem": worst,
        "compile_ratio": _geometric_mean(_ratios(entries, OURS, REFERENCE, "compile_seconds")),
    }


def summarise_ablation(entries: Sequence[Entry]) -> dict[str, dict[str, Any]]:
    """Compare each variant with the one that has both negative curvature and a preconditioner."""
    # The cost and final value of a run that was stopped say nothing about its method.
    common = [entry for entry in entries if all(_solved(entry, name) for name in ABLATION)]
    figures = {}
    for name in ABLATION:
        pairs = [(e["solvers"][name]["fun"], e["solvers"][NO_PROBE]["fun"]) for e in common]
        gaps = [
            value - baseline
            for value, baseline in pairs
            if not math.isclose(value, baseline, rel_tol=SAME_VALUE, abs_tol=SAME_VALUE)
        ]
        figures[name] = {
            "solved": sum(_solved(entry, name) for entry in entries),
            "time_ratio": _geometric_mean(_ratios(entries, name, NO_PROBE, "seconds")),
            "cost_ratio": _geometric_mean(_ratios(common, name, NO_PROBE, "cost")),
            "ends_lower": sum(gap < 0 for gap in gaps),
            "ends_higher": sum(gap > 0 for gap in gaps),
        }
    return figures


def _speedups(entries: Sequence[Entry], name: str) -> dict[str, float]:
    return {e["name"]: ratio for e in entries if (ratio := speedup(e, name)) is not None}


def _solved(entry: Entry, name: str) -> bool:
    return name in entry["solvers"] and entry["solvers"][name]["outcome"] == "solved"


def _ratio(entry: Entry, above: str | None, below: str, field: str) -> float | None:
    records = entry["solvers"]
    if above not in records or below not in records:
        return None
    return records[above][field] / records[below][field]


def _ratios(entries: Sequence[Entry], above: str, below: str, field: str) -> dict[str, float]:
    ratios = {entry["name"]: _ratio(entry, above, below, field) for entry in entries}
    return {name: ratio for name, ratio in ratios.items() if ratio is not None}


def _geometric_mean(ratios: dict[str, float]) -> float | None:
    return statistics.geometric_mean(ratios.values()) if ratios else None
