"""Tables for a terminal or a Markdown page, and progress notes."""

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple


class Table(NamedTuple):
    """Rows of text under a title. The first column holds names, and the others numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""

    def render(self, markdown: bool = False) -> str:
        widths = [max(3, *map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        rule = ["-" * width for width in widths]
        if markdown:
            rule[1:] = [dashes[:-1] + ":" for dashes in rule[1:]]

        def line(cells: Sequence[str]) -> str:
            padded = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
            padded[0] = cells[0].ljust(widths[0])
            return f"| {' | '.join(padded)} |" if markdown else "  ".join(padded).rstrip()

        title = f"### {self.title}" if markdown else self.title
        body = "\n".join(map(line, [self.header, rule, *self.rows]))
        return "\n\n".join(filter(None, [title, body, self.note]))


def cell(value: float | str | None, spec: str = "", unit: str = "") -> str:
    """Format a table's cell, with a dash for a value that does not exist."""
    absent = value is None or (isinstance(value, float) and math.isnan(value))
    return "-" if absent else format(value, spec) + unit


def milliseconds(seconds: float | None) -> str:
    """A time in ms, to three digits or to the unit, and never with an exponent."""
    if seconds is None:
        return cell(None)
    return cell(1e3 * seconds, ",.0f" if seconds >= 0.1 else ".3g")


def note(message: str) -> None:
    """Show progress on stderr, so that stdout holds the results alone."""
    print(message, file=sys.stderr, flush=True)
