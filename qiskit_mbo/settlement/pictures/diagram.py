"""A small batch as parties joined by arrows."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np

from qiskit_mbo._drawing import (
    BLUE,
    FONT_SIZE,
    GREY,
    INK,
    PALE,
    PAPER,
    StatusStyle,
    canvas,
    label,
    money,
    width_of,
)
from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.records import Account, Transaction
from qiskit_mbo.settlement.findings.findings import Findings
from qiskit_mbo.settlement.pictures.layout import ladder, ring

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_TRANSACTIONS = 24
_MAX_PARTIES = 8
_MIN_WIDTH = 6.0
_FOOT = 0.65
_HEAD = 0.13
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


def fits(batch: Batch) -> bool:
    count = len(batch.transactions)
    return 0 < count <= _MAX_TRANSACTIONS and len(_parties(batch)) <= _MAX_PARTIES


def draw(
    batch: Batch,
    report: Findings | None,
    known: list[StatusStyle],
    kinds: Indices,
    title: str,
) -> "Figure":
    items, parties, accounts = list(batch.transactions), _parties(batch), batch.accounts
    statuses = [known[kind] for kind in kinds]
    cards = [
        card_of(party, list(accounts.take(np.flatnonzero(accounts.party == party))), report)
        for party in parties
    ]
    card_sizes = np.array([card.size for card in cards])
    edges = [(parties.index(start), parties.index(end)) for start, end in map(_ends, items)]
    words = [_words(item, status, report) for item, status in zip(items, statuses, strict=True)]
    texts = ["\n".join(lines) for lines in words]
    layout = ring(card_sizes, edges, _sizes(texts))
    if layout is None:
        texts = [" ".join(lines) for lines in words]
        layout = ladder(card_sizes, edges, _sizes(texts))

    centres = np.vstack([layout.cards, layout.labels])
    halves = np.vstack([card_sizes, _sizes(texts)]) / 2
    corners = np.vstack([centres - halves, centres + halves, *layout.arrows, *layout.guides])
    (left, bottom), (right, top) = corners.min(axis=0), corners.max(axis=0)
    margin = max(0.15, (_MIN_WIDTH - right + left) / 2)
    left, right, bottom = left - margin, right + margin, bottom - _FOOT
    top += 0.5 + 0.2 * title.count("\n")

    with canvas(right - left, top - bottom, "none") as figure:
        axes = figure.add_axes((0, 0, 1, 1), xlim=(left, right), ylim=(bottom, top))
        axes.set_axis_off()
        for guide in layout.guides:
            axes.plot(*guide.T, color=PALE, linewidth=2, zorder=0)
        for card, centre in zip(cards, layout.cards, strict=True):
            card.draw(axes, centre)
        for points, (x, y), text, status in zip(
            layout.arrows, layout.labels, texts, statuses, strict=True
        ):
            _arrow(axes, points, status)
            box = {"boxstyle": "square,pad=0.15", "facecolor": "white", "linewidth": 0}
            axes.text(x, y, text, ha="center", va="center", size=FONT_SIZE, bbox=box)
        figure.suptitle(title, y=1 - 0.12 / (top - bottom))
        _explain(axes, [status for status in known if status in statuses], _note(batch, report))
    return figure


def _parties(batch: Batch) -> list[str]:
    """Those that trade, in the order of the accounts."""
    trading = {party for item in batch.transactions for party in _ends(item)}
    return list(dict.fromkeys(party for party in batch.accounts.party if party in trading))


def _is_free(item: Transaction) -> bool:
    return bool(item.security) and not item.amount


def _ends(item: Transaction) -> tuple[str, str]:
    return (item.payee, item.payer) if _is_free(item) else (item.payer, item.payee)


def _words(item: Transaction, status: StatusStyle, report: Findings | None) -> list[str]:
    part = report.partial.get(item.id, item.whole) if report else item.whole
    cash, securities = (
        f"{'' if size == whole else f'{money(size)} of '}{money(whole)} {label(asset or '', 14)}"
        for size, whole, asset in zip(part, item.whole, (item.currency, item.security), strict=True)
    )
    name = f"{status.mark} {label(item.id, 14)}:".strip()
    if _is_free(item):
        return [f"{name} {securities}", "free of payment"]
    return [f"{name} {cash}", f"for {securities}"] if item.security else [f"{name} {cash}"]


def _sizes(texts: list[str]) -> Floats:
    return np.array([(width_of(text) + 0.05, LINE * (1 + text.count("\n"))) for text in texts])


def _arrow(axes: "Axes", points: Floats, status: StatusStyle) -> None:
    from matplotlib.patches import Polygon

    # The head is a shape of its own, as dashes would break it up.
    tip = points[-1]
    shaft = points[np.hypot(*(points - tip).T) >= _HEAD]
    back = (shaft[-1] - tip) * _HEAD / np.hypot(*(shaft[-1] - tip))
    side = 0.4 * np.array([-back[1], back[0]])
    axes.plot(*np.vstack([shaft, tip + back]).T, label=status.name, **status.line)
    axes.add_patch(Polygon([tip, tip + back + side, tip + back - side], color=status.colour))


def _note(batch: Batch, report: Findings | None) -> str:
    note = "Balances: opening → closing." if report else "Opening balances."
    if any(item.security and item.amount for item in batch.transactions):
        return f"{note} Arrows follow the cash; securities go the other way."
    return note


def _explain(axes: "Axes", statuses: list[StatusStyle], note: str) -> None:
    from matplotlib.lines import Line2D

    x, y = np.mean(axes.get_xlim()), axes.get_ylim()[0]
    axes.text(float(x), y + 0.1, note, ha="center", color=GREY, size=8)
    keys = [
        Line2D([], [], label=f"{status.mark} {status.name}".strip(), **status.line)
        for status in statuses
    ]
    axes.legend(
        handles=keys,
        loc="center",
        bbox_to_anchor=(x, y + 0.37),
        bbox_transform=axes.transData,
        ncols=len(keys),
        handlelength=2.8,
        columnspacing=1.2,
    )
