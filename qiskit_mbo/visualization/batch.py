"""The picture of a batch: a diagram while that is legible, and else a summary."""

from typing import TYPE_CHECKING

from .._text import counted
from ..exceptions import InputError
from .style import HELD, PARTIAL, PENDING, SETTLED, STATUSES, UNSETTLED, Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..settlement import SettlementReport, TransactionSettlement


def draw_batch(
    settlement: "TransactionSettlement", report: "SettlementReport | None" = None
) -> "Figure":
    """Draw a batch and, given a report, what settles.

    Up to 24 transactions among 8 parties are drawn one by one, as arrows that follow the cash
    between the parties' balances. A larger batch is summarized by status, amount and party.

    Args:
        settlement: The batch.
        report: One of its reports. ``settlement.draw`` also takes an optimizer's result.

    Raises:
        InputError: If ``report`` is not a report of this batch.

    >>> from qiskit_mbo.settlement import paper_case
    >>> batch = paper_case("dvp")
    >>> draw_batch(batch, batch.verify(["T2", "T3"])).get_suptitle()
    '3 transactions: 2 settled, 1 unsettled'
    """
    from ..settlement import SettlementReport, TransactionSettlement
    from . import diagram, summary

    if not isinstance(settlement, TransactionSettlement):
        raise InputError(f"expected a TransactionSettlement, not {type(settlement).__name__}")
    if report is not None:
        if not isinstance(report, SettlementReport):
            raise InputError(
                f"expected a SettlementReport, not {type(report).__name__}; "
                "settlement.draw() also takes a result"
            )
        settlement._check_own(report)
    statuses = _statuses(settlement, report)
    draw = diagram.draw if diagram.fits(settlement) else summary.draw
    return draw(settlement, report, statuses, _title(report, statuses))


def _statuses(
    settlement: "TransactionSettlement", report: "SettlementReport | None"
) -> list[Status]:
    moved: dict[str, Status] = {}
    if report is not None:
        moved = dict.fromkeys(report.settled, SETTLED) | dict.fromkeys(report.partial, PARTIAL)
    rest = PENDING if report is None else UNSETTLED
    return [moved.get(item.id, HELD if item.hold else rest) for item in settlement.transactions]


def _title(report: "SettlementReport | None", statuses: list[Status]) -> str:
    counts = [(statuses.count(status), status.name) for status in STATUSES if status != PENDING]
    parts = ", ".join(f"{count:,} {name}" for count, name in counts if count)
    title = counted(len(statuses), "transaction") + (parts and f": {parts}")
    if report is not None and not report.feasible:
        title += f"\nThis answer fails the audit: {counted(len(report.violations), 'violation')}"
    return title
