"""What settles with less liquidity, or without a party.

Each scenario is annealed classically, from the answer to its neighbour, and then audited.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qiskit_mbo._drawing import NARROW, Colour, canvas, label, round_ticks
from qiskit_mbo._input_error import InputError
from qiskit_mbo._text import counted, figure
from qiskit_mbo._types import Indices, Seed
from qiskit_mbo.algorithms.results.records import HistoryEntry
from qiskit_mbo.algorithms.search.progress import watched
from qiskit_mbo.algorithms.search.settings import countdown, generator
from qiskit_mbo.settlement.batch.batch import Answer, Batch
from qiskit_mbo.settlement.batch.columns import grouped, mapped, total
from qiskit_mbo.settlement.batch.currencies import minor_unit
from qiskit_mbo.settlement.batch.exact import ONE, ZERO, Number, exactly, half_up, to_decimal
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.findings import SettlementRate
from qiskit_mbo.settlement.model.annealing import BatchAnnealer
from qiskit_mbo.settlement.model.outcome import Outcome, add_what_fits, baselines
from qiskit_mbo.settlement.model.rounding import repaired
from qiskit_mbo.settlement.report.report import SettlementReport, exact_json, rate_text, readings
from qiskit_mbo.settlement.report.tables import Presentable, Row, Section, sentences, table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class StressEffort:
    base: float = 3.0  # Every scenario is measured against the batch as it is, so it gets most.
    other: float = 0.75  # The others start from a good answer.
    halvings: int = 4  # These find the liquidity that is saved to a sixteenth of a level's step.
    loyalty: float = 1e-4  # Of two answers as good, the one nearer to the base shows the failure.


_EFFORT = StressEffort()


@dataclass(frozen=True)
class LiquidityLevel:
    """What settles when opening cash and credit are scaled by ``level``.

    Attributes:
        liquidity: The opening cash plus limited credit at this level, by currency.
        share: What settles: by value if that is the objective, and else by count.
        queue_share: The same for the queue that retries.
        report: The audited report of this scenario, with ``rate`` and ``queue_rate``.
    """

    level: float
    liquidity: dict[str, Decimal]
    share: float
    queue_share: float
    report: SettlementReport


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

    def __init__(self, test: "StressTest", stop_reason: str) -> None:
        self._points, self._base = [test.points[at] for at in sorted(test.points)], test.points[ONE]
        self.base, self._inputs = self._base.report, self._base.report._inputs
        self.levels = tuple(test.points[at] for at in test.factors if at in test.points)
        self.failures, self.stop_reason = tuple(test.failures), stop_reason
        self.skipped = test.count - len(self.levels) - len(self.failures)
        self._measure = "by value" if test.is_by_value else "by count"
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
            (enough, saved), report = self._match(at), at.report
            figures = {"liquidity": at.liquidity, "status": report.status, "rate": report.rate}
            figures |= {"queue_rate": report.queue_rate}
            return figures | {"enough": enough, "liquidity_saved": saved}

        data = level(self._base) | {"objective_name": self.base.objective_name}
        data["levels"] = [{"level": at.level} | level(at) for at in self.levels]
        data["failures"] = [exact_json(f) | {"status": f.report.status} for f in self.failures]
        data |= {"stop_reason": self.stop_reason, "skipped": self.skipped}
        return exact_json(data | {"warnings": self.base.warnings})

    def _sections(self) -> list[Section]:
        reports = [at.report for at in self._points] + [each.report for each in self.failures]
        base, passed = self.base, [report.feasible for report in reports]
        saved = ", ".join(f"{figure(size)} {name}" for name, size in self.liquidity_saved.items())
        lines = [
            f"A queue that retries would settle: {rate_text(base.queue_rate)}",
            f"Optimizing settles as much {self._measure} with {self.enough:.1%} of the cash and "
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

        def shares(ours: SettlementRate, queue: SettlementRate) -> Row:
            return ours.count, queue.count, ours.value, queue.value

        def lost(loss: Loss) -> Row:
            return len(loss.ids), *map(loss.amounts.get, cash)

        levels, failures, hits = [], [], []
        for at in self.levels:
            (enough, saved), rates = self._match(at), shares(at.report.rate, at.report.queue_rate)
            levels.append((at.level, *rates, enough, *map(saved.get, cash)))
        for each in self.failures:
            losses = *lost(each.direct), *lost(each.knock_on), len(each.instead.ids)
            failures.append((each.party, *losses, *shares(each.rate, each.queue_rate)))
            hits += [(each.party, hit, *lost(loss)) for hit, loss in each.knock_on_by_party.items()]
        hits.sort(key=lambda hit: hit[2] or 0, reverse=True)

        names = "by count", "queue by count", "by value", "queue by value"
        header = "level", *names, "level that matches the queue", *(f"{c} saved" for c in cash)
        title = "Liquidity: what settles as opening cash and credit are scaled"
        sheets = {"Liquidity": table(title, header, levels)}
        header = "party", "direct", *cash, "knock-on", *cash, "settle instead", *names
        title = "Failing parties: what is lost, and what still settles"
        sheets["Failures"] = table(title, header, failures)
        header = "failing", "party hit", "transactions", *cash
        return sheets | {"Knock-on": table("Knock-on fails, by party", header, hits)}

    def _look(self) -> tuple[str, str, list[list["Figure"]]]:
        def chart(title: str, draw: Callable[["Axes"], None], width: float) -> "Figure":
            with canvas(width, 3.8, title) as picture:
                draw(picture.subplots())
                picture.legend(loc="outside lower center", ncols=2)
            return picture

        charts = [("What settles with less liquidity, and more", self._draw_levels)]
        charts += [("What fails when a party does", self._draw_failures)] if self.failures else []
        return "Stress test", "", [[chart(*each, 5.4), chart(*each, NARROW)] for each in charts]

    def _draw_levels(self, axes: "Axes") -> None:
        levels, ours, queue = np.array([(p.level, p.share, p.queue_share) for p in self._points]).T
        axes.plot(levels, ours, ".-", c=Colour.BLUE, clip_on=False, label="optimized")
        axes.plot(levels, queue, ".--", c=Colour.GREY, clip_on=False, label="queue that retries")
        if self.enough < 1:
            same = [self._base.queue_share] * 2
            axes.plot([self.enough, 1], same, "|:", c=Colour.ORANGE, label="liquidity saved")
        axes.set(ylim=(0, 1), xlabel="opening cash and credit", ylabel=f"settled {self._measure}")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:.0%}")

    def _draw_failures(self, axes: "Axes") -> None:
        shown = self.failures[:20]  # More bars would not be legible.
        direct, wake = np.array([(len(f.direct.ids), len(f.knock_on.ids)) for f in shown]).T
        bars = partial(axes.barh, np.arange(len(shown)), height=0.7, ec=Colour.ORANGE)
        bars(direct, label="its own", fc=Colour.ORANGE)
        bars(wake, left=direct, label="in its wake", fc=Colour.PEACH, hatch="////")
        axes.set_yticks(range(len(shown)), [label(failure.party) for failure in shown])
        axes.set(ylim=(len(shown) - 0.4, -0.6), xlabel="transactions lost")
        round_ticks(axes.xaxis)


def _failing_parties(
    batch: Batch, objective: Objective, parties: int | str | Iterable[str]
) -> list[str]:
    """Those named, or so many of the largest: by the value that they trade, or else by count."""
    if isinstance(parties, Iterable):
        names = [parties] if isinstance(parties, str) else list(dict.fromkeys(parties))
        for name in set(names).difference(batch.accounts.party):
            raise InputError(f"{name!r} is not a party of the batch")
        return names
    if not isinstance(parties, int | np.integer) or parties < 0:
        raise InputError(f"parties must be a whole number from 0, or names, not {parties!r}")
    items, live = batch.transactions, batch.live
    sizes = np.tile(np.where(objective.has_value, objective.values, np.array(ONE))[live], 2)
    trades = grouped(np.r_[items.payer[live], items.payee[live]])
    return sorted(trades, key=lambda party: -total(sizes[trades[party]]))[:parties]


def _scaled(batch: Batch, factor: Decimal) -> tuple[Batch, dict[str, Decimal]]:
    """The batch with its cash and credit scaled, and what these then come to in each currency."""

    def scale(size: Decimal) -> Decimal:
        return size * factor if size and size.is_finite() else size

    balances, limits = batch.accounts.balance.copy(), batch.accounts.credit_limit.copy()
    liquidity = {}
    for asset, at in grouped(batch.accounts.asset).items():
        if batch.is_cash(asset):
            balances[at], limits[at] = mapped(scale, balances[at]), mapped(scale, limits[at])
            credit = np.where(limits[at] == np.inf, np.array(ZERO), limits[at])
            usable = total((balances[at] + credit).clip(ZERO))
            liquidity[asset] = half_up(usable, minor_unit(asset))
    accounts = batch.accounts.having(balance=balances, credit_limit=limits)
    pools = tuple(replace(pool, pool_limit=scale(pool.pool_limit)) for pool in batch.facilities)
    return replace(batch, accounts=accounts, facilities=pools), liquidity


class StressTest:
    """Solves one scenario after another, and shares out the time by the work that is left."""

    @exactly
    def __init__(
        self,
        batch: Batch,
        objective: Objective,
        levels: Iterable[Number] | None,
        parties: int | str | Iterable[str],
        seed: Seed,
    ) -> None:
        given = [Decimal(step) / 5 for step in range(11)] if levels is None else levels
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise InputError(f"levels must be a list of factors such as [0.5, 1.5], not {levels!r}")
        self.factors = sorted({ONE, *(to_decimal(level, "a level") for level in given)})
        self._batch, self._objective, self._rng = batch, objective, generator(seed)
        self._parties = _failing_parties(batch, objective, parties)
        self.count, self._overhead = len(self.factors) + len(self._parties), 0.0
        self._work_left = _EFFORT.base + _EFFORT.other * (self.count - 1 + _EFFORT.halvings)
        self.is_by_value = objective.name == "value" and batch.transactions.amount[batch.live].any()
        self.points: dict[Decimal, LiquidityLevel] = {}
        self.failures: list[PartyFailure] = []

    @exactly
    def run(self, time_limit: float | None, progress: bool | None) -> StressReport:
        self._seconds_left, work = countdown(time_limit), self._work_left
        try:
            with watched(None, progress, time_limit, "Stress test") as callback:
                for number, scenario in enumerate(self._scenarios(), start=1):
                    scenario()
                    worth = float(self.points[ONE].report.objective)
                    callback(HistoryEntry(number, 1, 1, worth, worth, 1 - self._work_left / work))
        except (KeyboardInterrupt, TimeoutError) as error:
            if not self.points:
                raise
            is_late = isinstance(error, TimeoutError)
            return StressReport(self, "time_limit" if is_late else "interrupted")
        return StressReport(self, "finished")

    def _scenarios(self) -> Iterator[Callable[[], None]]:
        """Each is chosen once those before it have been solved."""
        factors, points = self.factors, self.points
        yield partial(self._scale, ONE, None)
        for outward in (factors[factors.index(ONE) :: -1], factors[factors.index(ONE) :]):
            for neighbour, factor in pairwise(outward):
                yield partial(self._scale, factor, points[neighbour].report._answer)
        # Bisect for the least liquidity at which we settle what the queue does with all of it.
        for _ in range(_EFFORT.halvings):
            enough = (f for f in points if points[f].share >= points[ONE].queue_share)
            high = min(enough, default=ZERO)
            if lower := [factor for factor in points if factor < high]:
                yield partial(self._scale, (max(lower) + high) / 2, points[high].report._answer)
        yield from (partial(self._fail, party) for party in self._parties)

    def _scale(self, factor: Decimal, neighbour: Answer | None) -> None:
        batch, liquidity = _scaled(self._batch, factor)
        self._record(factor, liquidity, self._solve(batch, neighbour))
        # What settles with less liquidity nearly always fits with more.
        for poorer, richer in pairwise(sorted(self.points)):
            other, own = self.points[poorer].report, self.points[richer].report
            if list(other._by_class.values()) > list(own._by_class.values()):
                outcome = replace(own._outcome, answer=other._answer)
                if (report := SettlementReport(own._batch, self._objective, outcome)).feasible:
                    self._record(richer, self.points[richer].liquidity, report)

    def _record(self, level: Decimal, cash: dict[str, Decimal], report: SettlementReport) -> None:
        rates = report.rate, report.queue_rate
        ours, queue = (rate.value or 0.0 if self.is_by_value else rate.count for rate in rates)
        self.points[level] = LiquidityLevel(float(level), cash, ours, queue, report)

    def _fail(self, party: str) -> None:
        batch, items, base = self._batch, self._batch.transactions, self.points[ONE].report
        own = batch.live & ((items.payer == party) | (items.payee == party))
        without = replace(batch, left_out=np.where(own, "hold", batch.left_out))
        report = self._solve(without, base._answer.only(~own), loyalty=_EFFORT.loyalty)
        change = report._answer.shares() - base._answer.shares()
        lost = base._answer.sizes()[0] - report._answer.sizes()[0]

        def loss(positions: Indices) -> Loss:
            paying = grouped(items.currency[positions]).items()
            amounts = {name: abs(total(lost[positions[at]])) for name, at in paying if name}
            return Loss(tuple(items.id[positions]), amounts)

        wake = np.flatnonzero(~own & (change < 0))
        sides = grouped(np.r_[items.payer[wake], items.payee[wake]])
        by_party = {name: loss(np.unique(np.tile(wake, 2)[at])) for name, at in sides.items()}
        by_party = dict(sorted(by_party.items(), key=lambda entry: -len(entry[1].ids)))
        direct, instead = (loss(np.flatnonzero(at)) for at in (own & (change < 0), change > 0))
        # The rates are of the whole batch, the party's own transactions included.
        whole = SettlementReport(batch, self._objective, report._outcome)
        figures = direct, loss(wake), by_party, instead, whole.rate, whole.queue_rate
        self.failures.append(PartyFailure(party, *figures, report))

    def _solve(self, batch: Batch, near: Answer | None, loyalty: float = 0.0) -> SettlementReport:
        if self.points and self._seconds_left() < self._overhead:
            raise TimeoutError
        began, objective = time.monotonic(), self._objective
        effort = _EFFORT.other if self.points else _EFFORT.base
        simple = baselines(batch, objective.order)
        annealer = BatchAnnealer(batch, objective, self._rng)
        annealer.start_near(near, loyalty)
        # Auditing and summing up take about as long again as it took to get here.
        self._overhead = 2 * (time.monotonic() - began)
        spare = self._seconds_left() - self._overhead * self._work_left / _EFFORT.other
        seconds_left = countdown(max(spare, 0.0) * effort / self._work_left)
        annealer.anneal(0.9 * seconds_left(), effort)
        if near is not None and loyalty:
            annealer.win_back(near.shares(), seconds_left())
        self._work_left -= effort
        annealed = annealer.answer
        found = repaired(batch, objective, annealed, annealed.shares())
        answer = add_what_fits(batch, max(simple.queue, found, key=objective.rank), objective.order)
        return SettlementReport(batch, objective, Outcome(answer, baselines=simple))
