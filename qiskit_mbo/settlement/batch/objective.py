"""What an answer is worth: count, value, weight or a blend, within each priority class."""

import math
from collections import defaultdict
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.assembly import Answer, Batch
from qiskit_mbo.settlement.batch.exact import (
    ONE,
    ZERO,
    Number,
    decimals,
    exactly,
    rounded,
    to_decimal,
    trimmed,
)
from qiskit_mbo.settlement.batch.faults import printable, some
from qiskit_mbo.settlement.batch.parts import share_of, size_in_steps
from qiskit_mbo.settlement.batch.records import Part, Transaction

OBJECTIVES = ("count", "value", "weight", "blend")

_BLEND_DECIMALS = 6
_SHARE_DECIMALS = 12
_LARGEST_FACTOR = 1e100


class Objective:
    """The weight of each transaction, and the exact worth of an answer.

    Attributes:
        weights: What each transaction is worth in full, in the objective's own unit.
        classes: The positions of the transactions not on hold, by priority, the highest first.
        has_value: Whether amounts can be added up: there is one currency, or a rate for each.
    """

    @exactly
    def __init__(
        self, batch: Batch, name: str, rates: Mapping[str, Number] | None, blend: Number | None
    ) -> None:
        if name not in OBJECTIVES:
            raise InputError(f"objective must be one of {', '.join(OBJECTIVES)}, not {name!r}")
        if blend is not None and name != "blend":
            raise InputError(f"blend is set, but the objective is {name!r}; make it 'blend'")
        self.name = name
        self._batch = batch
        self._rates = {
            asset: to_decimal(rate, f"the rate of {asset!r}")
            for asset, rate in (rates or {}).items()
        }
        currencies = sorted({str(item.currency) for item in batch.transactions if item.amount})
        unrated = [currency for currency in currencies if currency not in self._rates]
        self.has_value = len(currencies) < 2 or not unrated
        if not self.has_value and (self._rates or name in ("value", "blend")):
            raise InputError(
                f"amounts in {some(currencies)} cannot be added without rates, and there is no "
                f"rate for {some(unrated)}. Give each currency's worth in one common unit, "
                "with 1 for that unit itself (--rate)"
            )
        self.weights = self._weights(blend)
        classes = defaultdict(list)
        for position, item in enumerate(batch.transactions):
            if not item.hold:
                classes[item.priority].append(position)
        self.classes = dict(sorted(classes.items(), reverse=True))

    def value(self, item: Transaction, part: Part) -> Decimal:
        """The cash at its rate; for a free delivery, the securities at theirs if they have one."""
        if item.amount:
            return part.amount * self._rates.get(str(item.currency), ONE)
        return part.quantity * self._rates.get(str(item.security), ZERO)

    @exactly
    def by_class(self, answer: Answer) -> dict[int, Decimal]:
        """The answer's worth in each priority class, the highest first."""
        totals = dict.fromkeys(self.classes, ZERO)
        for position, part in answer.items():
            item = self._batch.transactions[position]
            if item.hold:
                continue
            if part == item.whole:
                worth = self.weights[position]
            elif self.name == "value":
                worth = self.value(item, part)
            else:
                ratio = Fraction(self.weights[position]) * share_of(item, part)
                worth = trimmed(rounded(ratio, _SHARE_DECIMALS + decimals(self.weights[position])))
            totals[item.priority] += worth
        return totals

    def rank(self, answer: Answer) -> list[Decimal]:
        """A key by which the better of two answers is the greater."""
        return list(self.by_class(answer).values())

    @exactly
    def ranked_weights(self) -> tuple[list[float], float]:
        """Weights under which the least gain in a class exceeds all of the classes below.

        Returns:
            The weights, and their sum over the least gain in the lowest class: the range of
            numbers that a solver must tell apart.
        """
        ranked = [0.0] * len(self.weights)
        below = 0.0
        finest = None
        for positions in reversed(self.classes.values()):
            step = self._least_gain(positions)
            if not step:
                continue
            finest = finest or step
            factor = below // step + 2 if below else 1.0
            if factor > _LARGEST_FACTOR:
                return ranked, math.inf
            for position in positions:
                ranked[position] = float(Decimal(factor) * self.weights[position])
                below += ranked[position]

        return ranked, below / finest if finest else 1.0

    def _least_gain(self, positions: list[int]) -> float:
        weights = {self.weights[position] for position in positions}
        places = max(map(decimals, weights))
        gains = [math.gcd(*(int(weight.scaleb(places)) for weight in weights)) / 10**places]
        for position in self._batch.divisible.intersection(positions):
            if weight := self.weights[position]:
                gains.append(float(weight) / size_in_steps(self._batch.transactions[position]))
        return min(gains)

    def _weights(self, blend: Number | None) -> list[Decimal]:
        items = self._batch.transactions
        if self.name == "count":
            return [ONE] * len(items)
        if self.name == "weight":
            if missing := [item.id for item in items if item.weight is None and not item.hold]:
                raise InputError(f"the objective is weight, but there is none for {some(missing)}")
            return [item.weight or ZERO for item in items]
        values = [self.value(item, item.whole) for item in items]
        if self.name == "value":
            return values
        share = Fraction(1, 2) if blend is None else Fraction(to_decimal(blend, "blend"))
        if share > 1:
            raise InputError(f"blend must be from 0 (count) to 1 (value): {printable(str(blend))}")
        live = [value for value, item in zip(values, items, strict=True) if not item.hold]
        per_value = share * len(live) / Fraction(sum(live)) if any(live) else Fraction(0)
        return [rounded(1 - share + per_value * Fraction(v), _BLEND_DECIMALS) for v in values]
