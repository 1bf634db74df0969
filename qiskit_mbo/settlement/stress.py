"""What settles with less liquidity, or without a party.

Each scenario is annealed classically, from the answer to its neighbour, and then audited.
"""

import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import pairwise

import numpy as np

from qiskit_mbo._input_error import InputError
from qiskit_mbo._types import Indices, Seed
from qiskit_mbo.algorithms.results.records import HistoryEntry
from qiskit_mbo.algorithms.search.progress import Callback, watched
from qiskit_mbo.algorithms.search.settings import check_run_controls, generator
from qiskit_mbo.algorithms.search.stages import countdown
from qiskit_mbo.settlement.audit.check import audit
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.columns import Objects, grouped, mapped, total
from qiskit_mbo.settlement.batch.exact import ONE, ZERO, Number, exactly, tidied, to_decimal
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.findings.diagnosis import is_cash
from qiskit_mbo.settlement.model.heuristics.annealing import BatchAnnealer
from qiskit_mbo.settlement.model.heuristics.network import build_network
from qiskit_mbo.settlement.model.outcome import Outcome, add_what_fits, baselines
from qiskit_mbo.settlement.model.rounding import repair
from qiskit_mbo.settlement.report.report import SettlementReport
from qiskit_mbo.settlement.report.stress import LiquidityLevel, Loss, PartyFailure, StressReport


@dataclass(frozen=True)
class StressEffort:
    base: float = 3.0  # Every scenario is measured against the batch as it is, so it gets most.
    scenario: float = 0.75  # The others start from a good answer.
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
    work = _EFFORT.base + _EFFORT.scenario * (len(factors) - 1 + _EFFORT.halvings + len(names))
    with watched(None, progress, time_limit, "Stress test") as callback:
        test, stop_reason = (
            _StressTest(batch, objective, work, time_limit, seed, callback),
            "finished",
        )
        try:
            test.run(factors, names)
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
    sizes, live = Counter[str](), np.flatnonzero(batch.live)
    for side in (batch.transactions.payer, batch.transactions.payee):
        for party, at in grouped(side[live]).items():
            sizes[party] += total(objective.values[live[at]]) if objective.has_value else len(at)
    return [party for party, _ in sizes.most_common(parties)]


class _StressTest:
    """Solves one scenario after another, and shares out the time by the ``work`` that is left."""

    def __init__(
        self,
        batch: Batch,
        objective: Objective,
        work: float,
        time_limit: float | None,
        seed: Seed,
        callback: Callback,
    ) -> None:
        self._batch, self._objective, self._callback = batch, objective, callback
        self._rng, self._seconds_left = generator(seed), countdown(time_limit)
        self._work, self._done, self._overhead = work, 0.0, 0.0
        self._in_cash = mapped(lambda asset: is_cash(batch, asset), batch.accounts.asset).astype(
            bool
        )
        self.points: dict[Decimal, LiquidityLevel] = {}
        self.failures: list[PartyFailure] = []

    def run(self, factors: list[Decimal], parties: list[str]) -> None:
        self._scale(ONE, None)
        for outward in (factors[factors.index(ONE) :: -1], factors[factors.index(ONE) :]):
            for neighbour, factor in pairwise(outward):
                self._scale(factor, self.points[neighbour].report._answer)
        for party in parties:
            self._fail(party)
        # Bisect for the least liquidity at which we settle what the queue does with all of it.
        for _ in range(_EFFORT.halvings):
            target = self.points[ONE].queue_share
            high = min((f for f, at in self.points.items() if at.share >= target), default=ZERO)
            if lower := [factor for factor in self.points if factor < high]:
                self._scale((max(lower) + high) / 2, self.points[high].report._answer)

    def _scale(self, factor: Decimal, neighbour: Answer | None) -> None:
        def scaled(size: Decimal | None) -> Decimal | None:
            return tidied(size * factor) or ZERO if size and size.is_finite() else size

        def in_cash(sizes: Objects) -> Objects:
            return np.where(self._in_cash, mapped(scaled, sizes), sizes)

        batch, held = self._batch, self._batch.accounts
        limits = {"credit_limit": in_cash(held.credit_limit), "balance": in_cash(held.balance)}
        held = held.having(**limits, pool_limit=mapped(scaled, held.pool_limit))
        pools = tuple(
            replace(pool, pool_limit=scaled(pool.pool_limit)) for pool in batch.facilities
        )
        batch, cash = (
            replace(batch, accounts=held, facilities=pools),
            held.take(np.flatnonzero(self._in_cash)),
        )
        rooms = (
            mapped(lambda limit: limit if limit.is_finite() else ZERO, cash.credit_limit)
            + cash.balance
        )
        liquidity = {name: total(rooms[at].clip(ZERO)) for name, at in grouped(cash.asset).items()}
        report = self._solve(batch, neighbour, is_failure=False)
        self.points[factor] = LiquidityLevel(float(factor), liquidity, report)
        # What settles with less liquidity nearly always fits with more.
        for poorer, richer in pairwise(sorted(self.points)):
            answer, own = self.points[poorer].report._answer, self.points[richer].report
            if poorer >= factor and self._objective.rank(answer) > self._objective.rank(
                own._answer
            ):
                report = SettlementReport(
                    own._batch, own._objective, replace(own._outcome, answer=answer)
                )
                if report.feasible:
                    self.points[richer] = replace(self.points[richer], report=report)

    def _fail(self, party: str) -> None:
        batch, items, base = self._batch, self._batch.transactions, self.points[ONE].report
        own = batch.live & ((items.payer == party) | (items.payee == party))
        without = replace(batch, left_out=np.where(own, "hold", batch.left_out))
        report = self._solve(without, base._answer.only(~own), is_failure=True)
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
        losses = loss(np.flatnonzero(own & (change < 0))), loss(wake), by_party
        # The rates are of the whole batch, the party's own transactions included.
        whole = SettlementReport(batch, self._objective, report._outcome)
        instead = loss(np.flatnonzero(change > 0))
        self.failures.append(
            PartyFailure(party, *losses, instead, whole.rate, whole.queue_rate, report)
        )

    def _solve(
        self, batch: Batch, neighbour: Answer | None, *, is_failure: bool
    ) -> SettlementReport:
        if self.points and self._seconds_left() < self._overhead:
            raise TimeoutError
        began, objective = time.monotonic(), self._objective
        effort = _EFFORT.scenario if self.points else _EFFORT.base
        simple, network = baselines(batch, objective.order), build_network(batch, objective)
        steps = network.size if neighbour is None else network.steps(neighbour)
        if is_failure:
            bonus = 1 + _EFFORT.loyalty * (steps > 0)
            network.worth.data[:] *= np.repeat(bonus, np.diff(network.worth.indptr))
        annealer = BatchAnnealer(network, self._rng)
        annealer.start_near(steps)
        # Auditing and summing up take about as long again as it took to get here.
        self._overhead, left = 2 * (time.monotonic() - began), self._work - self._done
        spare = max(self._seconds_left() - self._overhead * left / _EFFORT.scenario, 0.0)
        seconds_left = countdown(spare * effort / left)
        annealer.anneal(0.9 * seconds_left(), effort)
        annealer.win_back(steps, seconds_left() if is_failure else 0.0)
        answer = network.answer(annealer.best)
        if audit(batch, answer).violations:
            answer = repair(batch, objective, answer, answer.shares())
        answer = add_what_fits(
            batch, max(answer, simple.queue, key=objective.rank), objective.order
        )
        self._done += effort
        report = SettlementReport(batch, objective, Outcome(answer, baselines=simple))
        worth = float(report.objective)
        self._callback(
            HistoryEntry(len(self.points) + 1, 1, 1, worth, worth, self._done / self._work)
        )
        return report
