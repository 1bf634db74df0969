"""A small batch as parties joined by arrows."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import permutations, product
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
Edge = tuple[int, int]

_ALONG = np.linspace(0, 1, 121)
_GAP = 0.05
_LANE = 0.62
_ROW = 0.38
_RADII = (1.4, 1.65, 1.9, 2.2, 2.5, 2.8)
_MAX_IN_RING = 12
_MAX_SEATINGS = 6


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

    with canvas(right - left, top - bottom, laid_out=True) as figure:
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


@dataclass(frozen=True)
class DiagramLayout:
    """The centre of each card and label, the points of each arrow, and any guide lines."""

    cards: Floats
    arrows: list[Floats]
    labels: Floats
    guides: list[Floats]


def ring(cards: Floats, edges: list[Edge], labels: Floats) -> DiagramLayout | None:
    """Cards of the given sizes on an ellipse, or ``None`` if something would be covered."""
    if len(edges) > _MAX_IN_RING or any(start == end for start, end in edges):
        return None
    count = len(cards)
    for radius, seats in product(_RADII, _seatings(count, edges)):
        angles = np.pi / 2 + np.pi / count - 2 * np.pi * seats / count
        centres = radius * np.column_stack([1.45 * np.cos(angles), np.sin(angles)])
        apart = np.abs(centres[:, None] - centres) > (cards[:, None] + cards) / 2 + 4 * _GAP
        if not (apart.any(axis=2) | np.eye(count, dtype=bool)).all():
            continue
        arrows = _curves(centres, cards, edges)
        if any(len(arrow) < 20 or _inside(arrow, centres, cards).any() for arrow in arrows):
            continue
        spots = None if _heads_touch(arrows) else _label_spots(arrows, labels, centres, cards)
        if spots is not None:
            return DiagramLayout(centres, arrows, spots, [])
    return None


def ladder(cards: Floats, edges: list[Edge], labels: Floats) -> DiagramLayout:
    """A column for each card and a row for each arrow, so that nothing can overlap."""
    right = np.cumsum(cards[:, 0] + 3 * _GAP)
    columns = right - cards[:, 0] / 2
    centres = np.column_stack([columns, cards[:, 1] / 2])
    arrows, spots = [], []
    for row, (start, end) in enumerate(edges, start=1):
        ends = columns[start], columns[end] + 0.4 * (start == end)
        arrows.append(np.column_stack([np.linspace(*ends, 60), np.full(60, -row * _ROW)]))
        spots.append((np.mean(ends), -row * _ROW + labels[row - 1, 1] / 2 + _GAP))
    guides = [np.array([(x, 0), (x, -(len(edges) + 0.4) * _ROW)]) for x in columns]
    return DiagramLayout(centres, arrows, np.array(spots), guides)


def _seatings(count: int, edges: list[Edge]) -> Floats:
    """The orders round the ring that keep arrows shortest, and so cross few."""
    orders = np.array([(0, *rest) for rest in permutations(range(1, count))])
    starts, ends = np.array(edges).T
    steps = np.abs(orders[:, starts] - orders[:, ends])
    lengths = np.minimum(steps, count - steps).sum(axis=1)
    return orders[lengths == lengths.min()][:_MAX_SEATINGS]


def _curves(centres: Floats, cards: Floats, edges: list[Edge]) -> list[Floats]:
    """An arc for each edge, from card to card. Those between the same two fan out."""
    lanes = defaultdict(list)
    for index, edge in enumerate(edges):
        lanes[min(edge), max(edge)].append(index)
    curves, t = [], _ALONG[:, None]
    for index, edge in enumerate(edges):
        low, high = sorted(edge)
        chord, shared = centres[high] - centres[low], lanes[low, high]
        normal = np.array([-chord[1], chord[0]]) / np.hypot(*chord)
        bend = _LANE * (shared.index(index) - (len(shared) - 1) / 2)
        points = centres[low] + t * chord + 4 * t * (1 - t) * bend * normal
        points = points[~_inside(points, centres[[low, high]], cards[[low, high]]).any(axis=1)]
        curves.append(points if edge[0] == low else points[::-1])
    return curves


def _heads_touch(arrows: list[Floats]) -> bool:
    tips = np.array([arrow[-1] for arrow in arrows])
    return any(
        np.delete(_inside(arrow, tips, np.full(2, 0.12)), index, axis=1).any()
        for index, arrow in enumerate(arrows)
    )


def _label_spots(
    arrows: list[Floats], labels: Floats, centres: Floats, cards: Floats
) -> Floats | None:
    """A place on each arrow, near its middle, where the label covers nothing else."""
    taken, sizes = centres, cards
    for index, (arrow, size) in enumerate(zip(arrows, labels, strict=True)):
        spots = arrow[np.argsort(np.abs(np.linspace(-1, 1, len(arrow))), kind="stable")]
        others = np.vstack([arrow[[0, -1]], *arrows[:index], *arrows[index + 1 :]])
        blocked = _inside(spots, taken, sizes + size).any(axis=1)
        blocked |= _inside(spots, others, size).any(axis=1)
        # Enough of the arrow must show at each end to tell its style and direction.
        blocked |= _inside(spots, arrow[[0, -1]], size + 0.45).any(axis=1)
        if blocked.all():
            return None
        taken, sizes = np.vstack([taken, spots[blocked.argmin()]]), np.vstack([sizes, size])
    return taken[len(centres) :]


def _inside(points: Floats, centres: Floats, sizes: Floats) -> np.ndarray:
    """Whether each point (a row) is in or next to each box (a column)."""
    return np.asarray((np.abs(points[:, None] - centres) < sizes / 2 + _GAP).all(axis=2))
