"""A report as HTML: a page that needs no other file, or a summary for a notebook."""

import base64
import hashlib
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from qiskit_mbo._drawing import rendered
from qiskit_mbo.settlement.report.tables import Cell, Section, Share, cell_text, used_columns

if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.figure import Figure

PAGE_ROWS = 1000
_NOTEBOOK_ROWS = 12
_MAX_CELL = 700


class _ShownCell(NamedTuple):
    text: str
    is_number: bool
    value: float | None = None


class _Shown(NamedTuple):
    """A section as the templates take it."""

    title: str
    header: list[_ShownCell]
    rows: list[list[_ShownCell]]
    size: int
    role: str


def as_page(
    kind: str,
    tone: str,
    sections: Sequence[Section],
    pictures: Iterable[Sequence["Figure"]],
    appendix: Iterable["Figure"],
) -> str:
    """Each of ``pictures`` may come with a second figure, for narrow screens."""
    script, page = _templates().get_template("tables.js"), _templates().get_template("page.html")
    return page.render(
        kind=kind,
        tone=tone,
        sections=_shown(sections, PAGE_ROWS),
        pictures=[(each[0].get_suptitle(), *map(_png, each)) for each in pictures],
        appendix=[(figure.get_suptitle(), _png(figure)) for figure in appendix],
        script_hash=base64.b64encode(hashlib.sha256(script.render().encode()).digest()).decode(),
    )


def as_summary(sections: Iterable[Section]) -> str:
    shown = _shown(sections, _NOTEBOOK_ROWS)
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


def _shown(sections: Iterable[Section], count: int) -> list[_Shown]:
    shown = []
    for section in sections:
        if rows := section.first_rows(count):
            used = used_columns(rows)
            header = (
                [_ShownCell(section.header[i], used[i]) for i in used] if section.header else []
            )
            cells = [[_cell(row[i], used[i]) for i in used] for row in rows]
            shown.append(_Shown(section.title, header, cells, section.size, section.role))
    return shown


def _cell(cell: Cell, is_number: bool) -> _ShownCell:
    value = float(cell) if isinstance(cell, Decimal | Share) else None
    return _ShownCell(cell_text(cell, _MAX_CELL), is_number, value and min(value, 1e300))


def _png(figure: "Figure") -> str:
    return base64.b64encode(rendered(figure, "png", 130)).decode()
