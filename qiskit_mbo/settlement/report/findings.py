"""The figures of an answer: its audit, rates and diagnosis."""

from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cached_property

from qiskit_optimization.algorithms import OptimizationResult

from qiskit_mbo.settlement.audit.check import FacilityPosition, audit
from qiskit_mbo.settlement.batch.assembly import Answer, Batch
from qiskit_mbo.settlement.batch.exact import ZERO, exactly
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.parts import share_of
from qiskit_mbo.settlement.batch.records import AccountKey, Part
from qiskit_mbo.settlement.model.rounding import add_what_fits
from qiskit_mbo.settlement.model.search import Outcome
from qiskit_mbo.settlement.report.diagnosis import Blocker, Diagnosis, TopUp, diagnose


@dataclass(frozen=True)
class SettlementRate:
    """The share that settled, from 0 to 1, of the transactions not on hold.

    Attributes:
        count: By count. A part counts as its share of the transaction.
        value: By value, or ``None`` if there is none or the currencies have no rates.
        value_by_currency: By amount, in each currency.
    """

    count: float
    value: float | None
    value_by_currency: dict[str, float]


class Findings:
    """The figures of ``SettlementReport``, which its tables and pictures are made from."""

    @exactly
    def __init__(
        self, batch: Batch, objective: Objective, outcome: Outcome, warnings: tuple[str, ...] = ()
    ) -> None:
        self._batch, self._objective, self._answer = batch, objective, outcome.answer
        checked = audit(batch, outcome.answer)
        parts = [(item, outcome.answer.get(i)) for i, item in enumerate(batch.transactions)]
        self.settled: tuple[str, ...] = tuple(t.id for t, part in parts if part == t.whole)
        self.partial: dict[str, Part] = {t.id: p for t, p in parts if p and p != t.whole}
        self.unsettled: tuple[str, ...] = tuple(t.id for t, part in parts if part is None)
        self.objective_name: str = objective.name
        self.objective_by_priority: dict[int, Decimal] = objective.by_class(outcome.answer)
        self.objective: Decimal = sum(self.objective_by_priority.values(), ZERO)
        self.closing_balances: dict[AccountKey, Decimal] = checked.closing
        self.facilities: tuple[FacilityPosition, ...] = checked.facilities
        self.violations: tuple[str, ...] = checked.violations
        self.opened_below_limit: tuple[str, ...] = checked.opened_below_limit
        self.adjustments: tuple[str, ...] = tuple(outcome.adjustments)
        self.warnings: tuple[str, ...] = batch.warnings + warnings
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
    def credit_used(self) -> dict[AccountKey, Decimal]:
        """How far below zero each overdrawn account closes."""
        return {key: end.copy_abs() for key, end in self.closing_balances.items() if end < 0}

    @property
    def blockers(self) -> dict[str, tuple[Blocker, ...]]:
        """By id, what keeps each unsettled transaction or remainder from settling as well."""
        return self._diagnosis.blockers

    @property
    def top_ups(self) -> tuple[TopUp, ...]:
        """What topping up a single account or facility would release, the most first."""
        return self._diagnosis.top_ups

    @cached_property
    def rate(self) -> SettlementRate:
        """The share of the batch that settles."""
        return self._rate_of(self._answer)

    @cached_property
    def gross_rate(self) -> SettlementRate:
        """The share that settles one by one: in one pass, by priority and then in file order."""
        order = [position for members in self._objective.classes.values() for position in members]
        return self._rate_of(add_what_fits(self._batch, {}, order))

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        return diagnose(self._batch, self._answer, self._objective.weights)

    @exactly
    def _rate_of(self, answer: Answer) -> SettlementRate:
        count, live, value, total = 0.0, 0, ZERO, ZERO
        paid: dict[str, Decimal] = {}
        due: dict[str, Decimal] = {}
        for position, item in enumerate(self._batch.transactions):
            if item.hold:
                continue
            live += 1
            total += self._objective.value(item, item.whole)
            currency = str(item.currency)
            due[currency] = due.get(currency, ZERO) + item.amount
            if part := answer.get(position):
                count += float(share_of(item, part))
                value += self._objective.value(item, part)
                paid[currency] = paid.get(currency, ZERO) + part.amount
        return SettlementRate(
            count / live if live else 1.0,
            _ratio(value, total) if total and self._objective.has_value else None,
            {name: _ratio(paid.get(name, ZERO), size) for name, size in due.items() if size},
        )


def _ratio(part: Decimal, total: Decimal) -> float:
    return float(Fraction(part) / Fraction(total))
