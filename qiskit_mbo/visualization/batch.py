"""The picture of a batch: a diagram while that is legible, and else a summary."""

from typing import TYPE_CHECKING

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement import SettlementReport, TransactionSettlement

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_batch(
    settlement: TransactionSettlement, report: SettlementReport | None = None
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
    if not isinstance(settlement, TransactionSettlement):
        raise InputError(f"expected a TransactionSettlement, not {type(settlement).__name__}")
    if not isinstance(report, SettlementReport | None):
        raise InputError(
            f"expected a SettlementReport, not {type(report).__name__}; "
            "settlement.draw() also takes a result"
        )
    return settlement.draw(report)
