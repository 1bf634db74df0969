"""The audited report of an answer."""

from dataclasses import asdict, dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import Any

from qiskit_optimization.algorithms import OptimizationResult

from . import display
from .audit import FacilityPosition, audit
from .batch import Answer, Batch
from .diagnosis import Blocker, Diagnosis, TopUp, diagnose
from .exact import ZERO, exactly, plain
from .objective import Objective
from .parts import share_of
from .records import AccountKey, Part
from .rounding import add_what_fits
from .search import Outcome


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


class SettlementReport:
    """What settles and where that leaves each account, checked in exact decimals.

    Reports come from the methods of :class:`TransactionSettlement`.

    Attributes:
        settled: Ids of the transactions that settle in full, in the batch's order.
        partial: What settles of each transaction that settles in part, by id.
        unsettled: Ids of those of which nothing settles, the ones on hold included.
        objective: The count, value, weight or blend settled, over all priority classes.
        objective_name: Which of those it is.
        objective_by_priority: The same for each class, the highest first.
        closing_balances: By ``(party, asset)``.
        facilities: The opening and closing value of each facility.
        violations: Each limit or rule that the answer breaks. Empty when it is feasible.
        opened_below_limit: The accounts and facilities that opened below their limit.
        adjustments: What was changed in the optimizer's answer, beyond rounding parts down.
        warnings: What looked doubtful in the input.
        results: The optimizer's results: one, or several if it went class by class.
    """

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

    def to_dict(self) -> dict[str, Any]:
        """The report in JSON's types. Objectives and rates are numbers; money is exact text."""
        return {
            "status": self.status,
            "objective": json_number(self.objective),
            "objective_name": self.objective_name,
            "objective_by_priority": {
                str(priority): json_number(worth)
                for priority, worth in self.objective_by_priority.items()
            },
            "settled": list(self.settled),
            "partial": [_json({"id": id, **part._asdict()}) for id, part in self.partial.items()],
            "unsettled": list(self.unsettled),
            "blockers": {
                id: [_json(vars(blocker)) for blocker in blockers]
                for id, blockers in self.blockers.items()
            },
            "top_ups": [_json(vars(top_up)) for top_up in self.top_ups],
            "accounts": [
                {
                    "party": key[0],
                    "asset": key[1],
                    "opening": plain(self._batch.accounts[key].balance),
                    "closing": plain(closing),
                    "credit_used": plain(self.credit_used.get(key, ZERO)),
                }
                for key, closing in self.closing_balances.items()
            ],
            "facilities": [_json(vars(position)) for position in self.facilities],
            "rate": asdict(self.rate),
            "gross_rate": asdict(self.gross_rate),
            "violations": list(self.violations),
            "opened_below_limit": list(self.opened_below_limit),
            "adjustments": list(self.adjustments),
            "warnings": list(self.warnings),
        }

    def to_text(self, max_rows: int | None = display.MAX_ROWS) -> str:
        """The report as tables, each cut to ``max_rows`` rows unless that is ``None``."""
        return display.as_text(display.sections(self, self._batch, max_rows))

    def __str__(self) -> str:
        return self.to_text()

    def __repr__(self) -> str:
        return (
            f"<SettlementReport: {self.status}, {len(self.settled)} of "
            f"{len(self._batch.transactions)} settled, {self.objective_name}={self.objective}>"
        )

    def _repr_html_(self) -> str:
        return display.as_html(display.sections(self, self._batch, display.MAX_ROWS))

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


def json_number(number: Decimal) -> int | float:
    return int(number) if number == int(number) else float(number)


def _ratio(part: Decimal, total: Decimal) -> float:
    return float(Fraction(part) / Fraction(total))


def _json(fields: dict[str, Any]) -> dict[str, Any]:
    converters: dict[type, Any] = {Decimal: plain, tuple: list}
    return {
        name: converters[type(value)](value) if type(value) in converters else value
        for name, value in fields.items()
    }
