"""A report as HTML: a page that needs no other file, or a summary for a notebook."""

import base64
import hashlib
import io
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from qiskit_mbo.settlement.findings.findings import Findings
from qiskit_mbo.settlement.pictures.overview import draw_overview
from qiskit_mbo.settlement.report.sections import (
    Cell,
    Section,
    Sections,
    Share,
    cell_text,
    used_columns,
)

if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.figure import Figure

PAGE_ROWS = 1000
_NOTEBOOK_ROWS = 10
_MAX_CELL = 700


class _Cell(NamedTuple):
    text: str
    is_number: bool
    value: float | None = None


@dataclass(frozen=True)
class _Shown:
    """A section as the templates take it."""

    title: str
    header: list[_Cell]
    rows: list[list[_Cell]]
    size: int


def as_page(findings: Findings, pictures: Iterable["Figure"]) -> str:
    parts, templates = Sections(findings), _templates()
    tables = parts.unsettled(), parts.top_ups(), parts.funding(), parts.settled(), parts.accounts()
    figures = [draw_overview(findings._batch, findings), *pictures]
    script = templates.get_template("tables.js").render()
    return templates.get_template("page.html").render(
        feasible=findings.feasible,
        outcome=_shown([parts.outcome()], None)[0],
        totals=_shown([parts.totals()], None),
        notices=_shown([parts.violations(), parts.remarks()[-1]], PAGE_ROWS),
        inputs=_shown([parts.inputs()], None),
        pictures=[(figure.get_suptitle(), _png(figure)) for figure in figures],
        tables=_shown([*tables, parts.facilities(), *parts.remarks()[:-1]], PAGE_ROWS),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def as_summary(findings: Findings) -> str:
    parts = Sections(findings)
    lead = [parts.outcome(), parts.totals(), parts.violations(), parts.unsettled(), parts.top_ups()]
    shown = _shown([*lead, parts.funding(), *parts.remarks()], _NOTEBOOK_ROWS)
    shown += _shown([parts.inputs()], None)
    return _templates().get_template("summary.html").render(sections=shown)


@cache
def _templates() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    return Environment(
        loader=PackageLoader("qiskit_mbo.settlement.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _shown(sections: Iterable[Section], count: int | None) -> list[_Shown]:
    shown = []
    for section in sections:
        if rows := section.first_rows(count):
            used = used_columns(rows)
            header = [_Cell(section.header[i], used[i]) for i in used] if section.header else []
            cells = [[_cell(row[i], used[i]) for i in used] for row in rows]
            shown.append(_Shown(section.title, header, cells, section.size))
    return shown


def _cell(cell: Cell, is_number: bool) -> _Cell:
    value = float(cell) if isinstance(cell, Decimal | Share) else None
    return _Cell(cell_text(cell, _MAX_CELL), is_number, value and min(value, 1e300))


def _png(figure: "Figure") -> str:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=130)
    return base64.b64encode(content.getvalue()).decode()
