"""A report for a terminal."""

import unicodedata
from collections.abc import Iterator

from qiskit_mbo.settlement.findings.findings import Findings
from qiskit_mbo.settlement.report.sections import Section, Sections, cell_text, used_columns

MAX_ROWS = 20
_MAX_TOP_UPS = 5
_MAX_CELL = 160
_SEE_ALL = "see all with --all-rows or --report FILE.xlsx; in Python, to_text(None)"


def as_text(findings: Findings, max_rows: int | None) -> str:
    parts = Sections(findings)
    few = max_rows and min(max_rows, _MAX_TOP_UPS)
    shown: list[tuple[Section, int | None]] = [(parts.inputs(), None), (parts.outcome(), None)]
    shown += [(part, max_rows) for part in (parts.totals(), parts.violations(), parts.unsettled())]
    shown.append((parts.top_ups(), few))
    rest = parts.funding(), parts.settled(), parts.accounts(), parts.facilities(), *parts.remarks()
    shown += [(part, max_rows) for part in rest]
    return "\n\n".join("\n".join(_lines(part, count)) for part, count in shown if part.size)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(bool(unicodedata.combining(char)) for char in text)


def _lines(section: Section, count: int | None) -> Iterator[str]:
    yield section.title
    cells = section.first_rows(count)
    used, limit = used_columns(cells), _MAX_CELL if section.header else None
    rows = [section.header] if section.header and cells else []
    rows += [tuple(cell_text(cell, limit) for cell in row) for row in cells]
    widths = {column: max(_width(row[column]) for row in rows) for column in used}
    for row in rows:
        padded = []
        for column, width in widths.items():
            padding = " " * (width - _width(row[column]))
            padded.append(padding + row[column] if used[column] else row[column] + padding)
        yield ("  " + "  ".join(padded)).rstrip()
    if hidden := section.size - len(cells):
        yield f"  ... and {hidden:,} more; {_SEE_ALL}"
