"""A party's card in the diagram: its name, balances and facilities."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np

from qiskit_mbo._drawing.labels import label, money, width_of
from qiskit_mbo._drawing.style import BLUE, FONT_SIZE, GREY, INK, PAPER
from qiskit_mbo._types import Floats
from qiskit_mbo.settlement.batch.records import Account
from qiskit_mbo.settlement.findings.findings import Findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LINE = 0.165
_PAD = 0.08
_MAX_ROWS = 9


@dataclass(frozen=True)
class Card:
    """A name over rows, each with a left text, a right text and a colour."""

    name: str
    rows: list[tuple[str, str, str]]

    @property
    def size(self) -> tuple[float, float]:
        widths = [width_of(left) + width_of(right) + 0.15 for left, right, _ in self.rows]
        width = max(1.3 * width_of(self.name), *widths)
        return width + 2 * _PAD, (len(self.rows) + 1.2) * LINE + 2 * _PAD

    def draw(self, axes: "Axes", centre: Floats) -> None:
        from matplotlib.patches import FancyBboxPatch

        size = np.array(self.size)
        (left, bottom), (right, top) = centre - size / 2, centre + size / 2
        shape = "round,pad=0,rounding_size=0.07"
        box = FancyBboxPatch((left, bottom), size[0], size[1], shape, fc=PAPER, ec=INK, lw=0.9)
        axes.add_patch(box)
        y = top - _PAD - LINE / 2
        axes.text(centre[0], y, self.name, ha="center", va="center", weight="bold", size=9.5)
        for row, (name, value, colour) in enumerate(self.rows):
            for x, text, side in ((left + _PAD, name, "left"), (right - _PAD, value, "right")):
                height = y - (row + 1.5) * LINE
                axes.text(x, height, text, ha=side, color=colour, size=FONT_SIZE)


def card_of(party: str, accounts: Sequence[Account], report: Findings | None) -> Card:
    """The accounts outside any facility, then each facility with its own."""
    positions = {(f.party, f.name): f for f in report.facilities} if report else {}
    rows = []
    for facility in sorted({account.facility or "" for account in accounts}):
        members = [account for account in accounts if (account.facility or "") == facility]
        if facility:
            at = positions.get((party, facility))
            value = _change(at.opening, at.closing) if at else ""
            rows.append((f"facility {label(facility, 12)}", value, BLUE))
            if pool := max(account.pool_limit or 0 for account in members):
                rows.append(("   pool limit", _limit(Decimal(pool)), BLUE))
        for account in members:
            asset, indent = str(account.asset), "   " if facility else ""
            factor = f" ×{money(account.exchange_factor or Decimal(0))}" if facility else ""
            closing = report.closing_balances[party, asset] if report else None
            balance = _change(account.balance, closing)
            rows.append((indent + label(asset, 14) + factor, balance, BLUE if facility else INK))
            if account.credit_limit:
                rows.append((f"{indent}   credit limit", _limit(account.credit_limit), GREY))
    if len(rows) > _MAX_ROWS:
        rows[_MAX_ROWS - 1 :] = [(f"and {len(rows) - _MAX_ROWS + 1:,} more lines", "", GREY)]
    return Card(label(party), rows)


def _change(opening: Decimal, closing: Decimal | None) -> str:
    return money(opening) if closing is None else f"{money(opening)} → {money(closing)}"


def _limit(limit: Decimal) -> str:
    return money(limit) if limit.is_finite() else "unlimited"
