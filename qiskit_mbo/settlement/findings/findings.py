"""The figures of an answer: its audit, rates and diagnosis."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from qiskit_optimization.algorithms import OptimizationResult

from qiskit_mbo.settlement.audit.check import FacilityPosition, audit
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch, Reading
from qiskit_mbo.settlement.batch.columns import Objects, total
from qiskit_mbo.settlement.batch.exact import ZERO, exactly
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.records import AccountKey, Part
from qiskit_mbo.settlement.findings.diagnosis import Blocker, Diagnosis, TopUp
from qiskit_mbo.settlement.findings.funding import funding_needed
from qiskit_mbo.settlement.model.rounding import add_what_fits
from qiskit_mbo.settlement.model.search import Outcome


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


class Total(NamedTuple):
    """How much is due, how much of it settles and does not, and how much would settle gross."""

    due: Decimal
    settled: Decimal
    unsettled: Decimal
    gross: Decimal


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
        self, batch: Batch, objective: Objective, outcome: Outcome, remarks: Remarks | None = None
    ) -> None:
        answer, ids, remarks = outcome.answer, batch.transactions.id, remarks or Remarks()
        self._batch, self._objective, self._answer = batch, objective, answer
        checked = audit(batch, answer)
        self._closing = checked.closing
        self._readings = batch.readings + remarks.readings
        self._inputs = [*batch.inputs, *filter(None, [remarks.path])]
        self._by_class = objective.by_class(answer)
        self.settled: tuple[str, ...] = tuple(ids[answer.whole])
        self.partial: dict[str, Part] = {ids[i]: part for i, part in sorted(answer.parts.items())}
        self.unsettled: tuple[str, ...] = tuple(ids[~answer.moving()])
        self.objective_name: str = objective.name
        self.objective_by_priority: dict[int, Decimal] = {}
        for (priority, _), worth in self._by_class.items():
            earlier = self.objective_by_priority.get(priority, ZERO)
            self.objective_by_priority[priority] = earlier + worth
        self.objective: Decimal = sum(self.objective_by_priority.values(), ZERO)
        self.facilities: tuple[FacilityPosition, ...] = checked.facilities
        self.violations: tuple[str, ...] = remarks.violations + checked.violations
        self.opened_below_limit: tuple[str, ...] = checked.opened_below_limit
        self.adjustments: tuple[str, ...] = tuple(outcome.adjustments)
        self.warnings: tuple[str, ...] = batch.warnings + remarks.warnings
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
    def result(self) -> OptimizationResult | None:
        """The optimizer's last result, if one ran."""
        return self.results[-1] if self.results else None

    @cached_property
    def closing_balances(self) -> dict[AccountKey, Decimal]:
        """By ``(party, asset)``."""
        return dict(zip(self._batch.account_keys(), self._closing, strict=True))

    @cached_property
    def credit_used(self) -> dict[AccountKey, Decimal]:
        """How far below zero each overdrawn account closes."""
        accounts, overdrawn = self._batch.accounts, self._closing < ZERO
        keys = zip(accounts.party[overdrawn], accounts.asset[overdrawn], strict=True)
        return dict(zip(keys, map(Decimal.copy_abs, self._closing[overdrawn]), strict=True))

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
    def _funding(self) -> tuple[Objects, Objects, Objects]:
        short, amounts = funding_needed(self._batch)
        return self._batch.accounts.party[short], self._batch.accounts.asset[short], amounts

    @cached_property
    def rate(self) -> SettlementRate:
        """The share of the batch that settles."""
        return self._rate_of(self._answer.only(self._batch.live), "settled")

    @cached_property
    def gross_rate(self) -> SettlementRate:
        """The share that settles one by one: in one pass, by class and then in file order."""
        return self._rate_of(self._gross, "gross")

    @cached_property
    def _gross(self) -> Answer:
        nothing = Answer.nothing(self._batch.transactions)
        return add_what_fits(self._batch, nothing, self._objective.order)

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        return Diagnosis(self._batch, self._answer, self._closing, self._objective.weights)

    @cached_property
    @exactly
    def _totals(self) -> dict[str, Total]:
        """By currency."""
        amounts, paid, totals = self._batch.transactions.amount, self._answer.sizes()[0], {}
        for currency, positions in self._batch.paying.items():
            if len(at := positions[self._batch.live[positions]]):
                due, settled = total(amounts[at]), total(paid[at])
                gross = total(amounts[at[self._gross.whole[at]]])
                totals[currency] = Total(due, settled, due - settled, gross)
        return totals

    @exactly
    def _rate_of(self, answer: Answer, column: str) -> SettlementRate:
        objective, live = self._objective, self._batch.live
        parts = (objective.value(position, part) for position, part in answer.parts.items())
        value = sum(parts, total(objective.values[answer.whole]))
        due = total(objective.values[live])
        return SettlementRate(
            math.fsum(answer.shares()) / int(live.sum()) if live.any() else 1.0,
            _ratio(value, due) if due and objective.has_value else None,
            {name: _ratio(getattr(sums, column), sums.due) for name, sums in self._totals.items()},
        )


def _ratio(part: Decimal, whole: Decimal) -> float:
    return float(Fraction(part) / Fraction(whole))
