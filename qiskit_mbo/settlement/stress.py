"""What settles with less liquidity, or without a party.

Each scenario is annealed classically, from the answer to its neighbour, and then audited.
"""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import pairwise

import numpy as np

from qiskit_mbo._input_error import InputError
from qiskit_mbo._types import Clock, Indices, Seed
from qiskit_mbo.algorithms.results.records import HistoryEntry
from qiskit_mbo.algorithms.search.progress import watched
from qiskit_mbo.algorithms.search.settings import check_run_controls, generator
from qiskit_mbo.algorithms.search.stages import countdown
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.columns import grouped, mapped, total
from qiskit_mbo.settlement.batch.currencies import minor_unit
from qiskit_mbo.settlement.batch.exact import ONE, ZERO, Number, exactly, half_up, to_decimal
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.findings.diagnosis import is_cash
from qiskit_mbo.settlement.model.heuristics.annealing import BatchAnnealer
from qiskit_mbo.settlement.model.heuristics.network import build_network
from qiskit_mbo.settlement.model.outcome import Outcome, add_what_fits, baselines
from qiskit_mbo.settlement.model.start import BatchStart
from qiskit_mbo.settlement.report.report import SettlementReport
from qiskit_mbo.settlement.report.stress import LiquidityLevel, Loss, PartyFailure, StressReport


@dataclass(frozen=True)
class StressEffort:
    base: float = 3.0  # Every scenario is measured against the batch as it is, so it gets most.
    other: float = 0.75  # The others start from a good answer.
    halvings: int = 4  # These find the liquidity that is saved to a sixteenth of a level's step.
    loyalty: float = 1e-4  # Of two answers as good, the one nearer to the base shows the failure.


_EFFORT = StressEffort()


@exactly
def stress(
    batch: Batch,
    objective: Objective,
    levels: Iterable[Number] | None,
    parties: int | str | Iterable[str],
    time_limit: float | None,
    seed: Seed,
    progress: bool | None,
) -> StressReport:
    """See ``TransactionSettlement.stress``."""
    check_run_controls(time_limit, seed)
    given = [Decimal(step) / 5 for step in range(11)] if levels is None else levels
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"levels must be a list of factors such as [0.5, 1.5], not {levels!r}")
    factors = sorted({ONE, *(to_decimal(level, "a level") for level in given)})
    names = _failing_parties(batch, objective, parties)
    test = _StressTest(batch, objective, seed, len(factors) + len(names), countdown(time_limit))
    stop_reason = "finished"
    try:
        with watched(None, progress, time_limit, "Stress test") as callback:
            for number, _ in enumerate(test.run(factors, names), start=1):
                worth = float(test.points[ONE].report.objective)
                callback(HistoryEntry(number, 1, 1, worth, worth, 1 - test.work_left / test.work))
    except (KeyboardInterrupt, TimeoutError) as error:
        if not test.points:
            raise
        stop_reason = "time_limit" if isinstance(error, TimeoutError) else "interrupted"
    points = [test.points[factor] for factor in sorted(test.points)]
    skipped = len(set(factors) - set(test.points)) + len(names) - len(test.failures)
    return StressReport(points, list(map(float, factors)), test.failures, stop_reason, skipped)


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
    sizes, live = defaultdict[str, Decimal](Decimal), np.flatnonzero(batch.live)
    weights = objective.values if objective.has_value else np.full(len(batch.live), ONE)
    for side in (batch.transactions.payer, batch.transactions.payee):
        for party, at in grouped(side[live]).items():
            sizes[party] += total(weights[live[at]])
    return sorted(sizes, key=sizes.__getitem__, reverse=True)[:parties]


def _scaled(batch: Batch, factor: Decimal) -> tuple[Batch, dict[str, Decimal]]:
    """The batch with its cash and credit scaled, and what these then come to in each currency."""

    def scale(size: Decimal) -> Decimal:
        return size * factor if size and size.is_finite() else size

    balances, limits = batch.accounts.balance.copy(), batch.accounts.credit_limit.copy()
    liquidity = {}
    for asset, at in grouped(batch.accounts.asset).items():
        if is_cash(batch, asset):
            balances[at], limits[at] = mapped(scale, balances[at]), mapped(scale, limits[at])
            credit = np.where(limits[at] == np.inf, np.array(ZERO), limits[at])
            usable = total((balances[at] + credit).clip(ZERO))
            liquidity[asset] = half_up(usable, minor_unit(asset))
    accounts = batch.accounts.having(balance=balances, credit_limit=limits)
    pools = tuple(replace(pool, pool_limit=scale(pool.pool_limit)) for pool in batch.facilities)
    return replace(batch, accounts=accounts, facilities=pools), liquidity


class _StressTest:
    """Solves one scenario after another, and shares out the time by the work that is left."""

    def __init__(
        self, batch: Batch, objective: Objective, seed: Seed, count: int, seconds_left: Clock
    ) -> None:
        self._batch, self._objective, self._seconds_left = batch, objective, seconds_left
        self._rng, self._overhead = generator(seed), 0.0
        self.work = self.work_left = _EFFORT.base + _EFFORT.other * (count - 1 + _EFFORT.halvings)
        self.points: dict[Decimal, LiquidityLevel] = {}
        self.failures: list[PartyFailure] = []

    def run(self, factors: list[Decimal], parties: list[str]) -> Iterator[LiquidityLevel | None]:
        """Yields after each scenario."""
        yield self._scale(ONE, None)
        for outward in (factors[factors.index(ONE) :: -1], factors[factors.index(ONE) :]):
            for neighbour, factor in pairwise(outward):
                yield self._scale(factor, self.points[neighbour].report._answer)
        # Bisect for the least liquidity at which we settle what the queue does with all of it.
        for _ in range(_EFFORT.halvings):
            target = self.points[ONE].queue_share
            high = min((f for f, at in self.points.items() if at.share >= target), default=ZERO)
            if lower := [factor for factor in self.points if factor < high]:
                yield self._scale((max(lower) + high) / 2, self.points[high].report._answer)
        yield from map(self._fail, parties)

    def _scale(self, factor: Decimal, neighbour: Answer | None) -> LiquidityLevel:
        batch, liquidity = _scaled(self._batch, factor)
        self.points[factor] = LiquidityLevel(
            float(factor), liquidity, self._solve(batch, neighbour)
        )
        # What settles with less liquidity nearly always fits with more.
        for poorer, richer in pairwise(sorted(self.points)):
            other, own = self.points[poorer].report, self.points[richer].report
            if list(other._by_class.values()) > list(own._by_class.values()):
                outcome = replace(own._outcome, answer=other._answer)
                if (report := SettlementReport(own._batch, self._objective, outcome)).feasible:
                    self.points[richer] = replace(self.points[richer], report=report)
        return self.points[factor]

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
        simple, network = baselines(batch, objective.order), build_network(batch, objective)
        steps = network.size if near is None else network.steps(near)
        network.worth.data[:] *= np.repeat(1 + loyalty * (steps > 0), np.diff(network.worth.indptr))
        annealer = BatchAnnealer(network, self._rng)
        annealer.start_near(steps)
        # Auditing and summing up take about as long again as it took to get here.
        self._overhead = 2 * (time.monotonic() - began)
        spare = self._seconds_left() - self._overhead * self.work_left / _EFFORT.other
        seconds_left = countdown(max(spare, 0.0) * effort / self.work_left)
        annealer.anneal(0.9 * seconds_left(), effort)
        if loyalty:
            annealer.win_back(steps, seconds_left())
        self.work_left -= effort
        best = BatchStart(simple.queue)
        best.offer(network.answer(annealer.best), "local_search", batch, objective)
        answer = add_what_fits(batch, best.answer, objective.order)
        return SettlementReport(batch, objective, Outcome(answer, baselines=simple))
