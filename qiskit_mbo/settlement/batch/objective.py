"""What an answer is worth: count, value, weight or a blend, within each class."""

import datetime
import math
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from functools import cached_property

import numpy as np

from qiskit_mbo._input_error import InputError
from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.columns import (
    Objects,
    filled,
    given,
    grouped,
    mapped,
    numbered,
    objects,
    repeated,
    total,
)
from qiskit_mbo.settlement.batch.exact import (
    ONE,
    ZERO,
    Number,
    decimals,
    exactly,
    quotient,
    rounded,
    to_decimal,
    trimmed,
)
from qiskit_mbo.settlement.batch.faults import printable, some
from qiskit_mbo.settlement.batch.priorities import Rank, priority_order, priority_text
from qiskit_mbo.settlement.batch.records import Part

OBJECTIVES = ("count", "value", "weight", "blend")

_BLEND_DECIMALS = 6
_SHARE_DECIMALS = 12
_LARGEST_FACTOR = 1e100


class Objective:
    """The weight of each transaction, and the exact worth of an answer.

    Attributes:
        weights: What each transaction is worth in full, in the objective's own unit.
        classes: The positions of the live transactions, by class, the highest first.
        standing: For each transaction, the place of its class in that order.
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
        currencies = sorted(name for name, at in batch.paying.items() if batch.live[at].any())
        unrated = [currency for currency in currencies if currency not in self._rates]
        self.has_value = len(currencies) < 2 or not unrated
        if not self.has_value and (self._rates or name in ("value", "blend")):
            raise InputError(
                f"amounts in {some(currencies)} cannot be added without rates, and there is no "
                f"rate for {some(unrated)}. Give each currency's worth in one common unit, "
                "with 1 for that unit itself (--rate)"
            )
        self.weights = self._weights(blend)
        self.classes = _classes(batch)
        self.standing = np.full(len(batch.transactions), len(self.classes))
        for place, members in enumerate(self.classes.values()):
            self.standing[members] = place

    @cached_property
    @exactly
    def values(self) -> Objects:
        """The cash at its rate; for a free delivery, the securities at theirs if they have one."""
        items = self._batch.transactions
        values = items.amount.copy()
        for currency, at in self._batch.paying.items():
            if currency in self._rates:
                values[at] *= self._rates[currency]
        free = np.flatnonzero(~filled(items.amount))
        rates = mapped(lambda name: self._rates.get(name, ZERO), items.security[free])
        values[free] = items.quantity[free] * rates
        return values

    @cached_property
    def order(self) -> Indices:
        """The live transactions, class by class and then as in the batch."""
        return np.argsort(self.standing, kind="stable")[: self._batch.live.sum()]

    def value(self, position: int, part: Part) -> Decimal:
        """The same for a part."""
        items = self._batch.transactions
        if items.amount[position]:
            return part.amount * self._rates.get(items.currency[position], ONE)
        return part.quantity * self._rates.get(items.security[position], ZERO)

    @exactly
    def by_class(self, answer: Answer) -> dict[Rank, Decimal]:
        """The answer's worth in each class, the highest first. Shares have twelve decimals."""
        totals = self._of_whole(answer)
        for position, part in answer.parts.items():
            if self.name == "value":
                worth = self.value(position, part)
            else:
                weight = self.weights[position]
                ratio = Fraction(weight) * answer.share(position)
                worth = trimmed(rounded(ratio, _SHARE_DECIMALS + decimals(weight)))
            totals[self.standing[position]] += worth
        return dict(zip(self.classes, totals, strict=False))

    @exactly
    def rank(self, answer: Answer) -> list[Fraction]:
        """The exact worth in each class: a key by which the better answer is the greater."""
        totals = list(map(Fraction, self._of_whole(answer)))
        for position, part in answer.parts.items():
            totals[self.standing[position]] += (
                Fraction(self.value(position, part))
                if self.name == "value"
                else Fraction(self.weights[position]) * answer.share(position)
            )
        return totals[:-1]

    def _of_whole(self, answer: Answer) -> list[Decimal]:
        """The last entry is for what belongs to no class."""
        return [*(total(self.weights[at[answer.whole[at]]]) for at in self.classes.values()), ZERO]

    @cached_property
    @exactly
    def ranked_weights(self) -> tuple[Floats, float]:
        """Weights under which the least gain in a class exceeds all of the classes below.

        Returns:
            The weights, and their sum over the least gain in the lowest class: the range of
            numbers that a solver must tell apart.
        """
        ranked = np.zeros(len(self.weights))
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
            ranked[positions] = self.weights[positions] * Decimal(factor)
            below += math.fsum(ranked[positions])
        return ranked, below / finest if finest else 1.0

    def _least_gain(self, positions: Indices) -> float:
        tops, bottoms = zip(*(w.as_integer_ratio() for w in self.weights[positions]), strict=True)
        gains = [math.gcd(*tops) / math.lcm(*set(bottoms))]
        divisible = self._batch.divisible
        for position in divisible.keys() & positions.tolist():
            if weight := self.weights[position]:
                gains.append(float(weight) / divisible[position].size)
        return min(gains)

    def _weights(self, blend: Number | None) -> Objects:
        items, live = self._batch.transactions, self._batch.live
        if self.name == "count":
            return repeated(ONE, len(items))
        if self.name == "weight":
            if missing := items.id[live & ~given(items.weight)].tolist():
                raise InputError(f"the objective is weight, but there is none for {some(missing)}")
            return np.where(filled(items.weight), items.weight, np.array(ZERO))
        if self.name == "value":
            return self.values
        share = Decimal("0.5") if blend is None else to_decimal(blend, "blend")
        if share > 1:
            raise InputError(f"blend must be from 0 (count) to 1 (value): {printable(str(blend))}")
        worth = total(self.values[live])
        per_value, worth = (share * int(live.sum()), worth) if worth else (ZERO, ONE)
        base = (1 - share) * worth
        return objects(quotient(base + per_value * v, worth, _BLEND_DECIMALS) for v in self.values)


def _classes(batch: Batch) -> dict[Rank, Indices]:
    live, day = np.flatnonzero(batch.live), batch.day
    priorities = batch.transactions.priority[live]
    texts = list(map(priority_text, priorities))
    distinct = dict(zip(texts, priorities, strict=True)).values()
    order = priority_order(distinct, day.highest_priority == "smallest")
    numbers = numbered(texts, order)
    classes = {}
    for priority in dict.fromkeys(order.values()):
        members = live[numbers == priority]
        if not day.oldest_first:
            classes[Rank(priority)] = members
            continue
        dates = grouped(mapped(lambda due: due or day.date, batch.transactions.date[members]))
        for due in sorted(dates, key=lambda due: due or datetime.date.max):
            classes[Rank(priority, due)] = members[dates[due]]
    return classes
