"""The picture of a batch: a diagram while that is legible, and else a summary."""

from typing import TYPE_CHECKING

import numpy as np

from qiskit_mbo._drawing.style import HELD, PARTIAL, PENDING, SETTLED, STATUSES, UNSETTLED, Status
from qiskit_mbo._text import counted
from qiskit_mbo._types import Indices
from qiskit_mbo.settlement.batch.batch import LEFT_OUT, Batch
from qiskit_mbo.settlement.findings.findings import Findings
from qiskit_mbo.settlement.pictures import diagram, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_overview(batch: Batch, report: Findings | None) -> "Figure":
    kinds = np.where(batch.live, *map(STATUSES.index, (UNSETTLED if report else PENDING, HELD)))
    if report is not None:
        kinds[report._answer.whole] = STATUSES.index(SETTLED)
        kinds[list(report._answer.parts)] = STATUSES.index(PARTIAL)
    reasons = set(batch.left_out[~batch.live])
    absent = HELD._replace(name=LEFT_OUT[reasons.pop()] if len(reasons) == 1 else "left out")
    statuses = [absent if status == HELD else status for status in STATUSES]
    draw = diagram.draw if diagram.fits(batch) else summary.draw
    return draw(batch, report, statuses, kinds, _title(report, statuses, kinds))


def _title(report: Findings | None, statuses: list[Status], kinds: Indices) -> str:
    counts = zip(np.bincount(kinds).tolist(), statuses, strict=False)
    parts = ", ".join(f"{n:,} {status.name}" for n, status in counts if n and status != PENDING)
    title = counted(len(kinds), "transaction") + (parts and f": {parts}")
    if report is not None and not report.feasible:
        title += f"\nThis answer fails the audit: {counted(len(report.violations), 'violation')}"
    return title
