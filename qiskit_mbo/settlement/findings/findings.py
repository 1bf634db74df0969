"""The figures of an answer: its audit, rates and diagnosis."""

import datetime
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qiskit_mbo._types import Indices
from qiskit_mbo.settlement.audit import FacilityPosition, audit
from qiskit_mbo.settlement.batch.batch import Answer, Batch, Reading
from qiskit_mbo.settlement.batch.columns import Objects, grouped, mapped, total
from qiskit_mbo.settlement.batch.exact import ZERO, exactly
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.records import AccountKey, Part
from qiskit_mbo.settlement.findings.diagnosis import Blocker, Diagnosis, TopUp, funding_needed
from qiskit_mbo.settlement.model.outcome import Baselines, Outcome, baselines

if TYPE_CHECKING:
    from qiskit_optimization.algorithms import OptimizationResult

# The first day of each band of age, in calendar days since the due date.
_AGES = {0: "due today", 1: "1 day", 2: "2 to 4 days", 5: "5 to 14 days", 15: "15 days or more"}


@dataclass(frozen=True)
class SettlementRate:
    """The share that settled, from 0 to 1, of the transactions that are due and not left out.

    Attributes:
        count: By count. A part counts as its share of the transaction.
        value: By value, or ``None`` if there is none or the currencies have no rates.
        value_by_currency: By amount, in each currency.
    """

    count: float
    value: float | None
    value_by_currency: dict[str, float]


class Fails(NamedTuple):
    """How many due transactions settle nothing, how many in part, and the cash that is left."""

    unsettled: int
    in_part: int
    amounts: dict[str, Decimal]


class Remarks(NamedTuple):
    """What came up in reading someone's answer."""

    warnings: tuple[str, ...] = ()
    violations: tuple[str, ...] = ()
    readings: tuple[Reading, ...] = ()
    path: Path | None = None


class Findings:
    """The figures of ``SettlementReport``, which its tables and pictures are made from."""

    @exactly
    def __init__(
        self,
        batch: Batch,
        objective: Objective,
        outcome: Outcome,
        remarks: Remarks | Sequence[str] | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        # The first release took the warnings in the place of the remarks.
        remarks = remarks if isinstance(remarks, Remarks) else Remarks(tuple(remarks or ()))
        answer, ids, checked = outcome.answer, batch.transactions.id, audit(batch, outcome.answer)
        self._batch, self._objective, self._outcome = batch, objective, outcome
        self._answer, self._closing = answer, checked.closing
        self._readings = batch.readings + remarks.readings
        self._inputs = [*batch.inputs, *filter(None, [remarks.path])]
        self._by_class = objective.by_class(answer)
        self.settled: tuple[str, ...] = tuple(ids[answer.whole])
        self.partial: dict[str, Part] = {ids[i]: part for i, part in sorted(answer.parts.items())}
        self.unsettled: tuple[str, ...] = tuple(ids[~answer.moving()])
        self.objective_name: str = objective.name
        self.objective_by_priority = {rank.priority: ZERO for rank in self._by_class}
        for rank, worth in self._by_class.items():
            self.objective_by_priority[rank.priority] += worth
        self.objective: Decimal = sum(self.objective_by_priority.values(), ZERO)
        self.facilities: tuple[FacilityPosition, ...] = checked.facilities
        self.violations: tuple[str, ...] = remarks.violations + checked.violations
        self.opened_below_limit: tuple[str, ...] = checked.opened_below_limit
        self.adjustments: tuple[str, ...] = tuple(outcome.adjustments)
        self.warnings: tuple[str, ...] = batch.warnings + remarks.warnings + tuple(warnings)
        self.results: tuple[OptimizationResult, ...] = tuple(outcome.results)

    @property
    def feasible(self) -> bool:
        """Whether the answer passed the audit."""
        return not self.violations

    @property
    def status(self) -> str:
        """``"SUCCESS"`` if the answer passed the audit, else ``"INFEASIBLE"``."""
        return "SUCCESS" if self.feasible else "INFEASIBLE"

    @property
    def result(self) -> "OptimizationResult | None":
        """The optimizer's last result, if one ran."""
        return self.results[-1] if self.results else None

    @cached_property
    def closing_balances(self) -> dict[AccountKey, Decimal]:
        """By ``(party, asset)``."""
        return dict(zip(self._batch.account_keys(), self._closing, strict=True))

    @cached_property
    def credit_used(self) -> dict[AccountKey, Decimal]:
        """How far below zero each overdrawn account closes."""
        return {key: size.copy_abs() for key, size in self.closing_balances.items() if size < 0}

    @cached_property
    def blockers(self) -> dict[str, tuple[Blocker, ...]]:
        """By id, what keeps each unsettled transaction or remainder from settling as well."""
        return dict(self._blocked())

    def _blocked(self) -> Iterator[tuple[str, tuple[Blocker, ...]]]:
        left = np.flatnonzero(~self._answer.whole)
        blockers = map(self._diagnosis.blockers, left.tolist())
        return zip(self._batch.transactions.id[left], blockers, strict=True)

    @cached_property
    def top_ups(self) -> tuple[TopUp, ...]:
        """What topping up a single account or facility would release, the most first."""
        return tuple(self._diagnosis.top_ups())

    @cached_property
    def funding_needed(self) -> dict[AccountKey, Decimal]:
        """The least to add to opening balances, by ``(party, asset)``, for all due to settle."""
        return {(party, asset): amount for party, asset, amount in zip(*self._funding, strict=True)}

    @cached_property
    def _funding(self) -> tuple[Objects, ...]:
        return funding_needed(self._batch, self._answer, self._closing)

    @cached_property
    def rate(self) -> SettlementRate:
        """The share of the batch that settles."""
        return self._rate_of(self._answer.only(self._batch.live), "settled")

    @cached_property
    def gross_rate(self) -> SettlementRate:
        """The share that settles one by one: in one pass, by class and then in file order."""
        return self._rate_of(self._baselines.gross, "gross")

    @cached_property
    def queue_rate(self) -> SettlementRate:
        """The share that settles if those that fail are retried, in that order, until none can."""
        return self._rate_of(self._baselines.queue, "queue")

    @cached_property
    def _baselines(self) -> Baselines:
        return self._outcome.baselines or baselines(self._batch, self._objective.order)

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        return Diagnosis(self._batch, self._answer, self._closing, self._objective.weights)

    @cached_property
    @exactly
    def _fails(self) -> dict[str, dict[str, Fails]]:
        """By cause and by the party that is short, the most first; and by age."""
        items, answer = self._batch.transactions, self._answer
        failed = np.flatnonzero(self._batch.live & ~answer.whole)
        left, moving = items.amount.copy(), answer.moving()
        left[list(answer.parts)] = [answer.rest(position).amount for position in answer.parts]

        def sum_up(at: Indices) -> Fails:
            paying, in_part = grouped(items.currency[at]), int(moving[at].sum())
            sums = {name: total(left[at[paying[name]]]) for name in self._totals if name in paying}
            return Fails(len(at) - in_part, in_part, sums)

        fails = {}
        for kind, groups in self._diagnosis.fails(failed).items():
            ranked = sorted(groups.items(), key=lambda group: -len(group[1]))
            fails[kind] = {name: sum_up(at) for name, at in ranked if len(at)}
        return fails | {"age": {name: sum_up(at) for name, at in _by_age(self._batch, failed)}}

    @cached_property
    @exactly
    def _totals(self) -> dict[str, dict[str, Decimal]]:
        """By currency: what is due, what of it settles and does not, and what the baselines do."""
        batch, amounts, totals = self._batch, self._batch.transactions.amount, {}
        paid, (gross, queue, _) = self._answer.sizes()[0], self._baselines
        for currency, positions in batch.paying.items():
            if len(at := positions[batch.live[positions]]):
                due, settled = total(amounts[at]), total(paid[at])
                totals[currency] = {"due": due, "settled": settled, "unsettled": due - settled}
                for name, baseline in (("gross", gross), ("queue", queue)):
                    totals[currency][name] = total(amounts[at[baseline.whole[at]]])
        return totals

    @exactly
    def _rate_of(self, answer: Answer, name: str) -> SettlementRate:
        objective, live = self._objective, self._batch.live
        parts = (objective.value(position, part) for position, part in answer.parts.items())
        value = sum(parts, total(objective.values[answer.whole]))
        due = total(objective.values[live])
        return SettlementRate(
            math.fsum(answer.shares().tolist()) / int(live.sum()) if live.any() else 1.0,
            _ratio(value, due) if due and objective.has_value else None,
            {cash: _ratio(sums[name], sums["due"]) for cash, sums in self._totals.items()},
        )


def _ratio(part: Decimal, whole: Decimal) -> float:
    return float(Fraction(part) / Fraction(whole))


def _by_age(batch: Batch, failed: Indices) -> list[tuple[str, Indices]]:
    """Without a business date, the latest date in the batch stands in for it."""
    dates = batch.transactions.date
    today = batch.day.date or max(filter(None, set(dates[batch.live])), default=None)
    if today is None:
        return []

    def band(due: datetime.date | None) -> str:
        return _AGES[max(n for n in _AGES if n <= (today - due).days)] if due else "no date"

    bands = grouped(mapped(band, dates[failed]))
    return [(name, failed[bands[name]]) for name in (*_AGES.values(), "no date") if name in bands]
