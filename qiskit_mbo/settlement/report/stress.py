"""The outcome of a stress test, and its tables and charts."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qiskit_mbo._drawing import BLUE, GREY, NARROW, UNSETTLED, VERMILION, canvas, label
from qiskit_mbo._text import counted, figure
from qiskit_mbo.settlement.findings.findings import SettlementRate
from qiskit_mbo.settlement.report.report import Presentable, SettlementReport, exact_json
from qiskit_mbo.settlement.report.sections import rate_text, readings
from qiskit_mbo.settlement.report.tables import Cell, Section, Share, sentences, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARTIES_IN_CHART = 20


@dataclass(frozen=True)
class LiquidityLevel:
    """What settles when opening cash and credit are scaled by ``level``.

    Attributes:
        liquidity: The opening cash plus limited credit at this level, by currency.
        report: The audited report of this scenario, with ``rate`` and ``queue_rate``.
    """

    level: float
    liquidity: dict[str, Decimal]
    report: SettlementReport

    @property
    def share(self) -> float:
        """What settles: by value if that is the objective, and else by count."""
        return _share(self.report.rate, self.report)

    @property
    def queue_share(self) -> float:
        """The same for the queue that retries."""
        return _share(self.report.queue_rate, self.report)


class Loss(NamedTuple):
    """Transactions that settle another share than in the base, and the difference by currency."""

    ids: tuple[str, ...]
    amounts: dict[str, Decimal]


@dataclass(frozen=True)
class PartyFailure:
    """What changes when no transaction of ``party`` settles.

    Attributes:
        direct: What its own transactions had settled.
        knock_on: What other transactions lose in its wake.
        knock_on_by_party: The same for each party, as payer or payee, the worst hit first.
        instead: What settles only now, with the cash and securities that are freed.
        rate: The share of the whole batch that still settles, and ``queue_rate`` the queue's.
        report: The audited report of this scenario, in which the party's transactions are on hold.
    """

    party: str
    direct: Loss
    knock_on: Loss
    knock_on_by_party: dict[str, Loss]
    instead: Loss
    rate: SettlementRate
    queue_rate: SettlementRate
    report: SettlementReport


class StressReport(Presentable):
    """What :meth:`TransactionSettlement.stress` found. It prints and saves as a report does.

    Attributes:
        base: The report of the batch as it is.
        levels: A :class:`LiquidityLevel` for each level, the lowest first.
        failures: A :class:`PartyFailure` for each party.
        enough: The lowest level tried at which we settle the share that the queue does at 1.
        liquidity_saved: By how much the liquidity at that level is less, by currency.
        stop_reason: ``"finished"``; or ``"time_limit"`` or ``"interrupted"``, with ``skipped``
            scenarios not run.
    """

    def __init__(
        self,
        points: list[LiquidityLevel],
        levels: list[float],
        failures: list[PartyFailure],
        stop_reason: str,
        skipped: int,
    ) -> None:
        self._points, self._base = points, next(point for point in points if point.level == 1)
        self.base, self._inputs = self._base.report, self._base.report._inputs
        self.levels = tuple(point for point in points if point.level in levels)
        self.failures, self.stop_reason, self.skipped = tuple(failures), stop_reason, skipped
        self.enough, self.liquidity_saved = self._match(self._base)

    def __repr__(self) -> str:
        return f"<StressReport: {len(self.levels)} levels, {len(self.failures)} failures>"

    def _match(self, point: LiquidityLevel) -> tuple[float, dict[str, Decimal]]:
        """The least level that settles what the queue does at ``point``, and the saving."""
        # The queue's own answer shows that its level is enough.
        least = next(at for at in self._points if at.share >= point.queue_share or at is point)
        saved = {name: size - least.liquidity[name] for name, size in point.liquidity.items()}
        return least.level, saved

    def to_dict(self) -> dict[str, object]:
        """The figures in JSON's types. Levels and rates are numbers; money is exact text."""

        def level(at: LiquidityLevel) -> dict[str, object]:
            rates = {"rate": at.report.rate, "queue_rate": at.report.queue_rate}
            saving = dict(zip(("enough", "liquidity_saved"), self._match(at), strict=True))
            return scenario(at) | rates | saving

        def scenario(each: LiquidityLevel | PartyFailure) -> dict[str, object]:
            return exact_json(vars(each), without="report") | {"status": each.report.status}

        data = level(self._base) | {"objective_name": self.base.objective_name}
        data["levels"] = [level(at) for at in self.levels]
        data["failures"] = [scenario(failure) for failure in self.failures]
        data |= {"stop_reason": self.stop_reason, "skipped": self.skipped}
        return exact_json(data | {"warnings": self.base.warnings}, without="level")

    def _sections(self) -> list[Section]:
        reports = [at.report for at in self._points] + [each.report for each in self.failures]
        base, passed = self.base, [report.feasible for report in reports]
        saved = ", ".join(f"{figure(size)} {name}" for name, size in self.liquidity_saved.items())
        lines = [
            f"A queue that retries would settle: {rate_text(base.queue_rate)}",
            f"Optimizing settles as much {_measure(base)} with {self.enough:.1%} of the cash and "
            f"credit, which saves {saved or 'nothing'}",
            f"Each scenario was annealed classically, for the objective {base.objective_name}",
            f"Exact audit: {sum(passed)} of {counted(len(passed), 'scenario')} passed",
        ]
        if self.stop_reason != "finished":
            why = self.stop_reason.replace("_", " ")
            lines.append(f"Stopped early ({why}), with {counted(self.skipped, 'scenario')} not run")
        head = sentences(f"As it is, the batch settles {rate_text(base.rate)}", lines, "head")
        warnings = sentences("Warnings", base.warnings, "notice")
        return [readings(base), head, *self._sheets().values(), warnings]

    def _sheets(self) -> dict[str, Section]:
        cash = list(self.base._totals)

        def shares(*rates: SettlementRate) -> list[Cell]:
            values = (None if rate.value is None else Share(rate.value) for rate in rates)
            return [*(Share(rate.count) for rate in rates), *values]

        def lost(loss: Loss) -> list[Cell]:
            return [Decimal(len(loss.ids)), *map(loss.amounts.get, cash)]

        def level(at: LiquidityLevel) -> list[Cell]:
            (enough, saved), rates = self._match(at), shares(at.report.rate, at.report.queue_rate)
            return [Share(at.level), *rates, Share(enough), *map(saved.get, cash)]

        def failure(each: PartyFailure) -> list[Cell]:
            losses = *lost(each.direct), *lost(each.knock_on), Decimal(len(each.instead.ids))
            return [each.party, *losses, *shares(each.rate, each.queue_rate)]

        rates = "by count", "queue by count", "by value", "queue by value"
        header = "level", *rates, "level that matches the queue", *(f"{c} saved" for c in cash)
        title = "Liquidity: what settles as opening cash and credit are scaled"
        sheets = {"Liquidity": table(title, header, self.levels, level)}
        header = "party", "direct", *cash, "knock-on", *cash, "settle instead", *rates
        title = "Failing parties: what is lost, and what still settles"
        sheets["Failures"] = table(title, header, self.failures, failure)
        hit = [(f.party, *entry) for f in self.failures for entry in f.knock_on_by_party.items()]
        rows = [[*names, *lost(loss)] for *names, loss in sorted(hit, key=lambda e: -len(e[2].ids))]
        header = "failing", "party hit", "transactions", *cash
        return sheets | {"Knock-on": table("Knock-on fails, by party", header, rows, list)}

    def _look(self) -> tuple[str, str, list[Sequence["Figure"]]]:
        charts = [self._draw_levels, self._draw_failures][: 1 + bool(self.failures)]
        return "Stress test", "", [[draw(width) for width in (5.4, NARROW)] for draw in charts]

    def _draw_levels(self, width: float) -> "Figure":
        levels, ours, queue = np.array([(p.level, p.share, p.queue_share) for p in self._points]).T
        with canvas(width, 3.8) as figure:
            axes = figure.subplots()
            axes.plot(levels, ours, ".-", color=BLUE, clip_on=False, label="optimized")
            axes.plot(levels, queue, ".--", color=GREY, clip_on=False, label="queue that retries")
            if self.enough < 1:
                same = [self._base.queue_share] * 2
                axes.plot([self.enough, 1], same, "|:", color=VERMILION, label="liquidity saved")
            axes.set(ylim=(0, 1), xlabel="opening cash and credit")
            axes.set_ylabel(f"settled {_measure(self.base)}")
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_formatter("{x:.0%}")
            figure.legend(loc="outside lower center", ncols=2)
            figure.suptitle("What settles with less liquidity, and more")
        return figure

    def _draw_failures(self, width: float) -> "Figure":
        shown = self.failures[:_PARTIES_IN_CHART]
        direct, wake = np.array([(len(f.direct.ids), len(f.knock_on.ids)) for f in shown]).T
        with canvas(width, 3.8) as figure:
            axes, rows = figure.subplots(), np.arange(len(shown))
            axes.barh(rows, direct, 0.7, color=VERMILION, label="its own")
            axes.barh(rows, wake, 0.7, direct, label="in its wake", **UNSETTLED.bar)
            axes.set_yticks(rows, [label(failure.party) for failure in shown])
            axes.set(ylim=(len(shown) - 0.4, -0.6), xlabel="transactions lost")
            axes.locator_params(axis="x", integer=True, nbins=6)
            figure.legend(loc="outside lower center", ncols=2)
            figure.suptitle("What fails when a party does")
        return figure


def _measure(report: SettlementReport) -> str:
    return "by value" if report.objective_name == "value" and report._totals else "by count"


def _share(rate: SettlementRate, report: SettlementReport) -> float:
    return rate.value or 0.0 if _measure(report) == "by value" else rate.count
