"""The picture of a batch: a diagram while that is legible, and else a summary."""

from typing import TYPE_CHECKING

from qiskit_mbo._drawing.style import HELD, PARTIAL, PENDING, SETTLED, STATUSES, UNSETTLED, Status
from qiskit_mbo._text import counted
from qiskit_mbo.settlement.batch.assembly import Batch
from qiskit_mbo.settlement.pictures import diagram, summary
from qiskit_mbo.settlement.report.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_overview(batch: Batch, report: Findings | None) -> "Figure":
    statuses = _statuses(batch, report)
    draw = diagram.draw if diagram.fits(batch) else summary.draw
    return draw(batch, report, statuses, _title(report, statuses))


def _statuses(batch: Batch, report: Findings | None) -> list[Status]:
    moved: dict[str, Status] = {}
    if report is not None:
        moved = dict.fromkeys(report.settled, SETTLED) | dict.fromkeys(report.partial, PARTIAL)
    rest = PENDING if report is None else UNSETTLED
    return [moved.get(item.id, HELD if item.hold else rest) for item in batch.transactions]


def _title(report: Findings | None, statuses: list[Status]) -> str:
    counts = [(statuses.count(status), status.name) for status in STATUSES if status != PENDING]
    parts = ", ".join(f"{count:,} {name}" for count, name in counts if count)
    title = counted(len(statuses), "transaction") + (parts and f": {parts}")
    if report is not None and not report.feasible:
        title += f"\nThis answer fails the audit: {counted(len(report.violations), 'violation')}"
    return title
