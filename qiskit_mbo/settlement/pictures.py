"""The picture of a batch: parties joined by arrows while that is legible, and else bar charts."""

from collections.abc import Callable
from decimal import Decimal
from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Patch, Polygon

from qiskit_mbo._drawing import NARROW, SMALL, Colour, canvas, label, number, round_ticks, width_of
from qiskit_mbo._text import counted
from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.settlement.batch.batch import LEFT_OUT, Batch
from qiskit_mbo.settlement.batch.columns import filled, grouped
from qiskit_mbo.settlement.batch.records import Transaction
from qiskit_mbo.settlement.findings import Findings

# The most that stays legible: in a diagram, on a ring, on a card, and in the charts.
_MAX_TRANSACTIONS, _MAX_PARTIES = 24, 8
_MAX_ON_RING = 12
_MAX_ROWS = 9
_MAX_BUSIEST, _MAX_CURRENCIES = 12, 3

# A diagram is laid out in inches.
_LINE = 0.165  # The height of a line of text.
_PAD = 0.08  # Inside a card.
_GAP = 0.05  # Between any two things.
_HEAD = 0.13  # The length of an arrow's head.
_LANE = 0.62  # Between two arcs that join the same cards.
_RUNG = 0.38  # Between two arrows of a ladder.
_RADII = 1.4, 1.65, 1.9, 2.2, 2.5, 2.8  # Of the rings that are tried.

_Layout = tuple[Floats, list[Floats], Floats]
"""The centre of each card, the points of each arrow, and the centre of each arrow's label."""


class StatusStyle(NamedTuple):
    """What became of a transaction, and how that looks as an arrow and as a bar."""

    name: str
    mark: str
    colour: str
    dashes: str | tuple[int, tuple[int, ...]]
    width: float
    fill: str
    hatch: str

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "linestyle": self.dashes, "linewidth": self.width}

    @property
    def bar(self) -> dict[str, Any]:
        return {"label": self.name, "fc": self.fill, "ec": self.colour, "hatch": self.hatch}


_SETTLED, _PARTIAL, _UNSETTLED, _PENDING, _LEFT_OUT = range(5)
_STYLES = (
    StatusStyle("settled", "✓", Colour.GREEN, "solid", 2.4, Colour.GREEN, ""),
    StatusStyle("settled in part", "◐", Colour.BLUE, (0, (5, 1, 1, 1)), 2.0, Colour.SKY, "..."),
    StatusStyle("unsettled", "✗", Colour.ORANGE, (0, (4, 3)), 1.3, Colour.PEACH, "////"),
    StatusStyle("to settle", "", Colour.BLUE, "solid", 1.4, Colour.BLUE, ""),
    StatusStyle("left out", "‖", Colour.GREY, (0, (1, 2)), 1.4, Colour.PALE, "xxx"),
)


class Picture:
    """A batch and, if there is a report, the status of each transaction in it."""

    def __init__(self, batch: Batch, report: Findings | None) -> None:
        self._batch, self._report, self._styles = batch, report, list(_STYLES)
        if len(reasons := set(batch.left_out[~batch.live])) == 1:
            self._styles[_LEFT_OUT] = _STYLES[_LEFT_OUT]._replace(name=LEFT_OUT[reasons.pop()])
        self._statuses = np.where(batch.live, _UNSETTLED if report else _PENDING, _LEFT_OUT)
        self._parts = report._answer.parts if report else {}
        if report:
            self._statuses[report._answer.whole] = _SETTLED
            self._statuses[list(self._parts)] = _PARTIAL
        counts = zip(_tally(self._statuses), self._styles, strict=True)
        summary = ", ".join(f"{n:,} {style.name}" for n, style in counts if n and style.mark)
        self._title = counted(len(batch.live), "transaction") + (summary and f": {summary}")
        if report and not report.feasible:
            violations = counted(len(report.violations), "violation")
            self._title += f"\nThis answer fails the audit: {violations}"

    def draw(self, narrow: bool = False) -> Figure:
        """For a narrow screen it is always the charts, in one column."""
        items = self._batch.transactions
        if not items:
            with canvas(4, 0.6, self._title) as figure:
                return figure
        trading = {*items.payer, *items.payee}
        if narrow or len(items) > _MAX_TRANSACTIONS or len(trading) > _MAX_PARTIES:
            return self._charts(narrow)
        return self._diagram([p for p in dict.fromkeys(self._batch.accounts.party) if p in trading])

    def _charts(self, narrow: bool) -> Figure:
        items, paying, statuses = self._batch.transactions, self._batch.paying, self._statuses
        currencies = sorted(paying, key=lambda name: -len(paying[name]))[:_MAX_CURRENCIES]
        amounts, rests = items.amount.astype(float), np.zeros(len(items))
        for position, part in self._parts.items():
            rests[position] = amounts[position] - float(part.amount)
        shares = {"count": _tally(statuses) / len(items)}
        for currency in currencies:
            at = paying[currency]
            values = _tally(statuses[at], amounts[at] - rests[at])
            values[_UNSETTLED] += rests[at].sum()
            shares[f"value in {label(currency, 10)}"] = values / values.sum()

        below = ["amount", "party"] if currencies else ["party"]
        column = [[name] for name in ("share", *below)]
        grid: Any = column if narrow else [["share"] * len(below), below]
        heights = [0.3 * len(shares), *[2.5 if narrow else 2.9] * (len(grid) - 1)]
        width, height = NARROW if narrow else 9, sum(heights) + 1 + 0.45 * len(grid)
        with canvas(width, height, self._title) as figure:
            axes = figure.subplot_mosaic(grid, height_ratios=heights)
            self._rows_of_bars(axes["share"], "Share of the batch", shares)
            axes["share"].set_xlim(0, 1)
            axes["share"].xaxis.set_major_formatter("{x:.0%}")
            if currencies:
                at = paying[currencies[0]]
                self._histogram(axes["amount"], np.log10(amounts[at]), statuses[at], currencies[0])
            self._busiest(axes["party"])
            drawn = np.flatnonzero(np.any(list(shares.values()), axis=0))
            keys = [Patch(**self._styles[status].bar) for status in drawn]
            figure.legend(handles=keys, loc="outside lower center", ncols=2 if narrow else 5)
        return figure

    def _histogram(self, axes: Axes, powers: Floats, statuses: Indices, currency: str) -> None:
        """Of amounts, which are given as powers of ten."""
        low, high = int(np.floor(powers.min())), int(np.floor(powers.max())) + 1
        per_decade = max(1, int(min(24, 2 * len(powers) ** 0.5) / (high - low)))
        bins = np.linspace(low, high, (high - low) * per_decade + 1)
        table = np.histogram2d(powers, statuses, [bins, np.arange(len(_STYLES) + 1)])[0]
        self._stack(axes.bar, (bins[:-1] + bins[1:]) / 2, 1 / per_decade, table)
        ticks = range(low, high + 1, int(np.ceil((high - low) / 4)))
        axes.set_xticks(ticks, [number(10.0**power) for power in ticks])
        axes.set(xlabel=f"amount in {label(currency)}", ylabel="transactions")
        axes.set_title("By amount")
        round_ticks(axes.yaxis)

    def _busiest(self, axes: Axes) -> None:
        items, statuses = self._batch.transactions, np.tile(self._statuses, 2)
        parties = grouped(np.r_[items.payer, items.payee])
        busiest = sorted(parties, key=lambda party: -len(parties[party]))[:_MAX_BUSIEST]
        rows = {party: _tally(statuses[parties[party]]) for party in busiest}
        cut = f": the {len(rows)} busiest of {len(parties):,}" if len(rows) < len(parties) else ""
        self._rows_of_bars(axes, f"By party{cut}", rows)
        axes.set_xlabel("transactions, as payer or payee")
        round_ticks(axes.xaxis)

    def _rows_of_bars(self, axes: Axes, title: str, rows: dict[str, Floats]) -> None:
        self._stack(axes.barh, np.arange(0.0, len(rows)), 0.7, np.array(list(rows.values())))
        axes.set_yticks(range(len(rows)), [label(name, 20) for name in rows])
        axes.invert_yaxis()
        axes.set_title(title)

    def _stack(self, bars: Callable[..., object], at: Floats, width: float, table: Floats) -> None:
        """A bar for each row of ``table``, whose columns are the statuses."""
        for style, sizes, ends in zip(self._styles, table.T, table.cumsum(axis=1).T, strict=True):
            if (some := sizes > 0).any():
                bars(at[some], sizes[some], width, (ends - sizes)[some], **style.bar)

    def _diagram(self, parties: list[str]) -> Figure:
        items, cards = list(self._batch.transactions), [self._card(party) for party in parties]
        card_sizes = np.array([card.size for card in cards])
        edges = np.array([(parties.index(item.payer), parties.index(item.payee)) for item in items])
        # An arrow follows the cash, or in a free delivery the securities.
        is_free = [bool(item.security and not item.amount) for item in items]
        edges[is_free] = edges[is_free, ::-1]
        texts = [self._words(position, item) for position, item in enumerate(items)]
        if not (ring := _ring(card_sizes, edges, _sizes(texts))):
            texts = [text.replace("\n", " ") for text in texts]
        centres, arrows, spots = ring or _ladder(card_sizes, edges, _sizes(texts))

        boxes, halves = np.r_[centres, spots], np.r_[card_sizes, _sizes(texts)] / 2
        corners = np.vstack([boxes - halves, boxes + halves, *arrows])
        side = max(0.15, (6 - np.ptp(corners[:, 0])) / 2)
        # The title goes above the drawing, and the legend and a note below it.
        left, bottom = corners.min(axis=0) - (side, 0.65 if ring else 0.8)
        right, top = corners.max(axis=0) + np.array((side, 0.5 + 0.2 * self._title.count("\n")))
        with canvas(right - left, top - bottom, self._title, by_hand=True) as figure:
            axes = figure.add_axes((0, 0, 1, 1), xlim=(left, right), ylim=(bottom, top))
            axes.set_axis_off()
            if not ring:
                axes.vlines(centres[:, 0], bottom + 0.65, 0, Colour.PALE, linewidth=2, zorder=0)
            for card, centre in zip(cards, centres, strict=True):
                card.draw(axes, centre)
            box = {"boxstyle": "square,pad=0.15", "facecolor": "white", "linewidth": 0}
            for position, (x, y) in enumerate(spots):
                _draw_arrow(axes, arrows[position], self._styles[self._statuses[position]])
                axes.text(x, y, texts[position], ha="center", va="center", size=SMALL, bbox=box)
            used = [self._styles[status] for status in np.unique(self._statuses)]
            keys = [Line2D([], [], label=f"{s.mark} {s.name}".strip(), **s.line) for s in used]
            axes.legend(handles=keys, loc="lower center", ncols=5, borderaxespad=1.9)
            note = "Balances: opening → closing." if self._report else "Opening balances."
            if any(item.security and item.amount for item in items):
                note += " Arrows follow the cash; securities go the other way."
            figure.text(0.5, 0.1 / (top - bottom), note, ha="center", color=Colour.GREY, size=8)
        return figure

    def _words(self, position: int, item: Transaction) -> str:
        """The label of an arrow."""
        part, assets = self._parts.get(position, item.whole), (item.currency, item.security)
        cash, securities = (
            f"{_money(size)} of " * (size != whole) + f"{_money(whole)} {label(asset or '', 14)}"
            for size, whole, asset in zip(part, item.whole, assets, strict=True)
        )
        name = f"{self._styles[self._statuses[position]].mark} {label(item.id, 14)}:".strip()
        if item.security and not item.amount:
            return f"{name} {securities}\nfree of payment"
        return f"{name} {cash}\nfor {securities}" if item.security else f"{name} {cash}"

    def _card(self, party: str) -> "Card":
        """The accounts outside any facility, then each facility with its own."""
        batch, report, rows = self._batch, self._report, []

        def add_account(at: int, indent: str, colour: str) -> None:
            account = batch.accounts[at]
            name = indent + label(str(account.asset), 14)
            name += f" ×{_money(account.exchange_factor or Decimal())}" if indent else ""
            closing = f" → {_money(report._closing[at])}" if report else ""
            rows.append((name, _money(account.balance) + closing, colour))
            if account.credit_limit:
                rows.append((f"{indent}   credit limit", _money(account.credit_limit), Colour.GREY))

        is_outside = ~filled(batch.accounts.facility)
        for at in np.flatnonzero((batch.accounts.party == party) & is_outside).tolist():
            add_account(at, "", Colour.INK)
        for index, pool in enumerate(batch.facilities):
            if pool.party == party:
                value = report and report.facilities[index]
                change = f"{_money(value.opening)} → {_money(value.closing)}" if value else ""
                rows.append((f"facility {label(pool.name, 12)}", change, Colour.BLUE))
                if pool.pool_limit:
                    rows.append(("   pool limit", _money(pool.pool_limit), Colour.BLUE))
                for at in pool.accounts:
                    add_account(at, "   ", Colour.BLUE)
        if (hidden := len(rows) - _MAX_ROWS + 1) > 1:
            rows[-hidden:] = [(f"and {hidden:,} more lines", "", Colour.GREY)]
        return Card(label(party), rows)


def _tally(statuses: Indices, weights: Floats | None = None) -> np.ndarray:
    return np.bincount(statuses, weights, len(_STYLES))


def _money(amount: Decimal) -> str:
    """In full where that is short, and without cents that are zero."""
    if not amount.is_finite():
        return "unlimited"
    text = f"{amount:,.0f}" if amount == int(amount) else f"{amount:,f}"
    return (text if len(text) <= 17 else f"≈{float(amount):.6g}").replace("-", "−")


def _sizes(texts: list[str]) -> Floats:
    return np.array([(width_of(text) + 0.05, _LINE * (1 + text.count("\n"))) for text in texts])


class Card(NamedTuple):
    """A party's name over rows, each with a left text, a right text and a colour."""

    name: str
    rows: list[tuple[str, str, str]]

    @property
    def size(self) -> Floats:
        widths = [width_of(left) + width_of(right) + 0.15 for left, right, _ in self.rows]
        width = max(1.3 * width_of(self.name), *widths)
        return np.array([width, (len(self.rows) + 1.2) * _LINE]) + 2 * _PAD

    def draw(self, axes: Axes, centre: Floats) -> None:
        (width, height), shape = self.size, "round,pad=0,rounding_size=0.07"
        left, bottom = centre - (width / 2, height / 2)
        box = FancyBboxPatch((left, bottom), width, height, shape, fc=Colour.PAPER, ec=Colour.INK)
        axes.add_patch(box)
        top = bottom + height - _PAD - _LINE / 2
        axes.text(centre[0], top, self.name, ha="center", va="center", weight="bold", size=9.5)
        for row, (name, value, colour) in enumerate(self.rows):
            y = top - (row + 1.5) * _LINE
            axes.text(left + _PAD, y, name, color=colour, size=SMALL)
            axes.text(left + width - _PAD, y, value, ha="right", color=colour, size=SMALL)


def _draw_arrow(axes: Axes, points: Floats, style: StatusStyle) -> None:
    # The head is a shape of its own, as dashes would break it up.
    tip = points[-1]
    shaft = points[np.hypot(*(points - tip).T) >= _HEAD]
    back = (shaft[-1] - tip) * _HEAD / np.hypot(*(shaft[-1] - tip))
    side = 0.4 * np.array([-back[1], back[0]])
    axes.plot(*np.vstack([shaft, tip + back]).T, label=style.name, **style.line)
    axes.add_patch(Polygon([tip, tip + back + side, tip + back - side], color=style.colour))


def _ladder(cards: Floats, edges: Indices, labels: Floats) -> _Layout:
    """A column for each card and a row for each arrow, so that nothing can overlap."""
    columns = np.cumsum(cards[:, 0] + 3 * _GAP) - cards[:, 0] / 2
    rows, (starts, ends) = -_RUNG * np.arange(1, len(edges) + 1), columns[edges.T]
    ends += 0.4 * (starts == ends)
    arrows = np.linspace(np.c_[starts, rows], np.c_[ends, rows], 60, axis=1)
    spots = np.c_[(starts + ends) / 2, rows + labels[:, 1] / 2 + _GAP]
    return np.c_[columns, cards[:, 1] / 2], list(arrows), spots


def _ring(cards: Floats, edges: Indices, labels: Floats) -> _Layout | None:
    """Cards of the given sizes on an ellipse, or ``None`` if something would be covered."""
    (starts, ends), count = edges.T, len(cards)
    if len(edges) > _MAX_ON_RING or (starts == ends).any():
        return None
    # Try a few of the orders round the ring that keep arrows shortest, and so cross few.
    orders = np.array([(0, *rest) for rest in permutations(range(1, count))])
    steps = np.abs(orders[:, starts] - orders[:, ends])
    lengths = np.minimum(steps, count - steps).sum(axis=1)
    for radius, seats in product(_RADII, orders[lengths == lengths.min()][:6]):
        angles = np.pi / 2 + np.pi / count - 2 * np.pi * seats / count
        centres = radius * np.c_[1.45 * np.cos(angles), np.sin(angles)]
        # Each card touches only itself.
        if _touches(centres, centres, cards[:, None] + cards + 6 * _GAP).sum() > count:
            continue
        arrows = [_arc(centres, cards, edges, index) for index in range(len(edges))]
        if any(len(arrow) < 20 or _touches(arrow, centres, cards).any() for arrow in arrows):
            continue
        # Each arrow touches only its own head.
        tips = np.array([arrow[-1] for arrow in arrows])
        if any(_touches(arrow, tips, np.full(2, 0.12)).any(axis=0).sum() > 1 for arrow in arrows):
            continue
        if (spots := _label_spots(arrows, labels, centres, cards)) is not None:
            return centres, arrows, spots
    return None


def _arc(centres: Floats, cards: Floats, edges: Indices, index: int) -> Floats:
    """The points of an arrow from card to card. Those between the same two cards fan out."""
    pair, along = np.sort(edges[index]), np.linspace(0, 1, 121)[:, None]
    is_parallel = (np.sort(edges) == pair).all(axis=1)
    bend = _LANE * (is_parallel[:index].sum() - (is_parallel.sum() - 1) / 2)
    chord = centres[pair[1]] - centres[pair[0]]
    normal = np.array([-chord[1], chord[0]]) / np.hypot(*chord)
    points = centres[pair[0]] + along * chord + 4 * along * (1 - along) * bend * normal
    points = points[~_touches(points, centres[pair], cards[pair]).any(axis=1)]
    return points if edges[index, 0] == pair[0] else points[::-1]


def _label_spots(
    arrows: list[Floats], labels: Floats, centres: Floats, cards: Floats
) -> Floats | None:
    """A place near each arrow's middle where its label covers nothing else."""
    taken, sizes = centres, cards
    for index, (arrow, size) in enumerate(zip(arrows, labels, strict=True)):
        spots = arrow[np.argsort(np.abs(np.linspace(-1, 1, len(arrow))), kind="stable")]
        others = np.vstack([arrow[:0], *arrows[:index], *arrows[index + 1 :]])
        # Enough of the arrow must show at each end to tell its style and direction.
        boxes = (taken, sizes + size), (others, size), (arrow[[0, -1]], size + 0.45)
        blocked = np.hstack([_touches(spots, *box) for box in boxes]).any(axis=1)
        if blocked.all():
            return None
        taken, sizes = np.vstack([taken, spots[blocked.argmin()]]), np.vstack([sizes, size])
    return taken[len(centres) :]


def _touches(points: Floats, centres: Floats, sizes: Floats) -> Mask:
    """Whether each point (a row) is in or next to each box (a column)."""
    is_near = np.abs(points[:, None] - centres) < sizes / 2 + _GAP
    return is_near[..., 0] & is_near[..., 1]
