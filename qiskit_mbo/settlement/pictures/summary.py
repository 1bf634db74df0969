"""The picture of a batch: a diagram while that is legible, and else three bar charts."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from qiskit_mbo._drawing import (
    HELD,
    NARROW,
    PARTIAL,
    PENDING,
    SETTLED,
    STATUSES,
    UNSETTLED,
    StatusStyle,
    canvas,
    label,
    number,
)
from qiskit_mbo._text import counted
from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.settlement.batch.batch import LEFT_OUT, Batch
from qiskit_mbo.settlement.batch.columns import Columns
from qiskit_mbo.settlement.batch.records import Transaction
from qiskit_mbo.settlement.findings.findings import Findings
from qiskit_mbo.settlement.pictures import diagram

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_PARTIES = 12
_MAX_CURRENCIES = 3


def draw_overview(batch: Batch, report: Findings | None, narrow: bool = False) -> "Figure":
    kinds = np.where(batch.live, *map(STATUSES.index, (UNSETTLED if report else PENDING, HELD)))
    if report is not None:
        kinds[report._answer.whole] = STATUSES.index(SETTLED)
        kinds[list(report._answer.parts)] = STATUSES.index(PARTIAL)
    reasons = set(batch.left_out[~batch.live])
    absent = HELD._replace(name=LEFT_OUT[reasons.pop()] if len(reasons) == 1 else "left out")
    statuses = [absent if status == HELD else status for status in STATUSES]
    title = _title(report, statuses, kinds)
    if diagram.fits(batch) and not narrow:
        return diagram.draw(batch, report, statuses, kinds, title)
    return _draw_bars(batch, report, statuses, kinds, title, narrow)


def _title(report: Findings | None, statuses: list[StatusStyle], kinds: Indices) -> str:
    counts = zip(np.bincount(kinds).tolist(), statuses, strict=False)
    parts = ", ".join(f"{n:,} {status.name}" for n, status in counts if n and status != PENDING)
    title = counted(len(kinds), "transaction") + (parts and f": {parts}")
    if report is not None and not report.feasible:
        title += f"\nThis answer fails the audit: {counted(len(report.violations), 'violation')}"
    return title


def _draw_bars(
    batch: Batch,
    report: Findings | None,
    statuses: list[StatusStyle],
    kinds: Indices,
    title: str,
    narrow: bool,
) -> "Figure":
    from matplotlib.patches import Patch

    items = batch.transactions
    if not len(items):
        with canvas(4, 0.6) as figure:
            figure.suptitle(title)
        return figure
    paying = batch.paying
    currencies = sorted(paying, key=lambda name: -len(paying[name]))[:_MAX_CURRENCIES]
    amounts = items.amount.astype(float)
    moved = amounts.copy()
    for position, part in report._answer.parts.items() if report else ():
        moved[position] = part.amount

    shares = {"count": _by_status(kinds)}
    for currency in currencies:
        rows = paying[currency]
        value = _by_status(kinds[rows], moved[rows])
        value[STATUSES.index(UNSETTLED)] += (amounts - moved)[rows].sum()
        shares[f"value in {label(currency, 10)}"] = value

    height = 6 if narrow else 3.5
    with canvas(NARROW if narrow else 9, height + 1.3 + 0.3 * len(shares)) as figure:
        grid = figure.add_gridspec(2, height_ratios=[0.6 + 0.3 * len(shares), height])
        top, body = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        _draw_shares(top.subplots(), statuses, shares)
        count = 1 + bool(currencies)
        panels = body.subplots(*((count, 1) if narrow else (1, count)), squeeze=False).ravel()
        if currencies:
            rows = paying[currencies[0]]
            _draw_amounts(panels[0], statuses, amounts[rows], kinds[rows], currencies[0])
        _draw_parties(panels[-1], statuses, items, kinds)
        drawn = sum(shares.values(), np.zeros(len(STATUSES))) > 0
        keys = [Patch(label=s.name, **s.bar) for s, on in zip(statuses, drawn, strict=True) if on]
        figure.legend(handles=keys, loc="outside lower center", ncols=2 if narrow else len(keys))
        figure.suptitle(title, wrap=True)
    return figure


def _by_status(kinds: np.ndarray, weights: Floats | None = None) -> Floats:
    return np.bincount(kinds, weights, len(STATUSES)).astype(float)


def _stack(axes: "Axes", statuses: list[StatusStyle], names: Sequence[str], table: Floats) -> None:
    """A horizontal bar for each row of ``table``, whose columns are the statuses."""
    rows = np.arange(len(names))
    for status, sizes, ends in zip(statuses, table.T, table.cumsum(axis=1).T, strict=True):
        some = sizes > 0
        if some.any():
            left = (ends - sizes)[some]
            axes.barh(rows[some], sizes[some], 0.7, left, label=status.name, **status.bar)
    axes.set_yticks(rows, names)
    axes.invert_yaxis()


def _draw_shares(axes: "Axes", statuses: list[StatusStyle], shares: dict[str, Floats]) -> None:
    _stack(axes, statuses, list(shares), np.array([row / row.sum() for row in shares.values()]))
    axes.set_xlim(0, 1)
    axes.xaxis.set_major_formatter("{x:.0%}")
    axes.set_title("Share of the batch", loc="left")


def _draw_amounts(
    axes: "Axes", statuses: list[StatusStyle], amounts: Floats, kinds: np.ndarray, currency: str
) -> None:
    from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

    low, high = np.floor(np.log10(amounts.min())), np.floor(np.log10(amounts.max())) + 1
    per_decade = max(1, int(min(24, 2 * len(amounts) ** 0.5) / (high - low)))
    edges = np.logspace(low, high, int(high - low) * per_decade + 1)
    below = np.zeros(len(edges) - 1)
    for index, status in enumerate(statuses):
        counts = np.histogram(amounts[kinds == index].clip(edges[0], edges[-1]), edges)[0]
        some = counts > 0
        if some.any():
            place = edges[:-1][some], counts[some], np.diff(edges)[some], below[some]
            axes.bar(*place, align="edge", label=status.name, **status.bar)
        below += counts
    axes.set(xscale="log", xlabel=f"amount in {label(currency)}", ylabel="transactions")
    axes.set_xticks(10 ** np.arange(low, high + 1, np.ceil((high - low) / 4)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    axes.set_title("By amount", loc="left")


def _draw_parties(
    axes: "Axes", statuses: list[StatusStyle], items: Columns[Transaction], kinds: np.ndarray
) -> None:
    from matplotlib.ticker import MaxNLocator

    counts = Counter(zip(items.payer, kinds.tolist(), strict=True))
    counts.update(zip(items.payee, kinds.tolist(), strict=True))
    totals: Counter[str] = Counter()
    for (party, _), count in counts.items():
        totals[party] += count
    busiest = [party for party, _ in totals.most_common(_MAX_PARTIES)]
    table = [[counts[party, kind] for kind in range(len(STATUSES))] for party in busiest]
    _stack(axes, statuses, [label(party) for party in busiest], np.array(table, dtype=float))
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    axes.set_xlabel("transactions, as payer or payee")
    cut = f": the {len(busiest)} busiest of {len(totals):,}" if len(totals) > len(busiest) else ""
    axes.set_title(f"By party{cut}", loc="left")
