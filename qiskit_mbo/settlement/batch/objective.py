"""What an answer is worth: count, value, weight or a blend, within each class."""

import datetime
import math
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_mbo._input_error import InputError, some
from qiskit_mbo._text import printable
from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.settlement.batch import columns, exact
from qiskit_mbo.settlement.batch.batch import Answer, Batch
from qiskit_mbo.settlement.batch.columns import Objects, filled, given, grouped, mapped, total
from qiskit_mbo.settlement.batch.exact import ONE, ZERO, Number, exactly, quotient, to_decimal
from qiskit_mbo.settlement.batch.records import NamedPriority, Part, priority_text

OBJECTIVES = ("count", "value", "weight", "blend")

_BLEND_DECIMALS = 6
_SHARE_DECIMALS = 12
_LARGEST_FACTOR = 1e100


class Rank(NamedTuple):
    """A class of transactions, in which any gain outranks everything in the classes below."""

    priority: int
    date: datetime.date | None = None

    def __str__(self) -> str:
        return f"priority {self.priority}" + (f", due {self.date}" if self.date else "")


class Objective:
    """The weight of each transaction, and the exact worth of an answer.

    Attributes:
        weights: What each transaction is worth in full, in the objective's own unit.
        classes: The positions of the live transactions, by class, the highest first.
        standing: For each transaction, the place of its class in that order.
        order: The live transactions, class by class and then as in the batch.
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
        self.name, self._batch, rates = name, batch, rates or {}
        self._rates = {asset: to_decimal(rates[asset], f"the rate of {asset!r}") for asset in rates}
        currencies = sorted(name for name, at in batch.paying.items() if batch.live[at].any())
        unrated = [currency for currency in currencies if currency not in rates]
        self.has_value = len(currencies) < 2 or not unrated
        if not self.has_value and (rates or name in ("value", "blend")):
            raise InputError(
                f"amounts in {some(currencies)} cannot be added without rates, and there is no "
                f"rate for {some(unrated)}. Give each currency's worth in one common unit, "
                "with 1 for that unit itself (--rate)"
            )
        self.weights, self.classes = self._weights(blend), _classes(batch)
        self.standing = np.full(len(batch.transactions), len(self.classes))
        for place, members in enumerate(self.classes.values()):
            self.standing[members] = place
        self.order: Indices = np.concatenate([np.empty(0, np.intp), *self.classes.values()])

    @cached_property
    @exactly
    def values(self) -> Objects:
        """The cash at its rate; for a free delivery, the securities at theirs if they have one."""
        items = self._batch.transactions
        values, free = items.amount.copy(), ~filled(items.amount)
        for currency in self._batch.paying.keys() & self._rates:
            values[self._batch.paying[currency]] *= self._rates[currency]
        rates = mapped(lambda name: self._rates.get(name, ZERO), items.security[free])
        values[free] = items.quantity[free] * rates
        return values

    def value(self, position: int, part: Part) -> Decimal:
        """The same for a part."""
        items = self._batch.transactions
        if items.amount[position]:
            return part.amount * self._rates.get(items.currency[position], ONE)
        return part.quantity * self._rates.get(items.security[position], ZERO)

    @exactly
    def by_class(self, answer: Answer) -> dict[Rank, Decimal]:
        """The answer's worth in each class, the highest first. Shares have twelve decimals."""
        totals = self._worth_of_whole(answer)
        for position in answer.parts:
            worth = self._worth_of_part(answer, position)
            if isinstance(worth, Fraction):
                places = _SHARE_DECIMALS + exact.decimals(self.weights[position])
                worth = exact.trimmed(exact.rounded(worth, places))
            totals[self.standing[position]] += worth
        return dict(zip(self.classes, totals, strict=False))

    @exactly
    def rank(self, answer: Answer) -> list[Fraction]:
        """The exact worth in each class: a key by which the better answer is the greater."""
        totals = list(map(Fraction, self._worth_of_whole(answer)))
        for position in answer.parts:
            totals[self.standing[position]] += Fraction(self._worth_of_part(answer, position))
        return totals[:-1]

    def _worth_of_whole(self, answer: Answer) -> list[Decimal]:
        """The last entry is for what belongs to no class."""
        return [*(total(self.weights[at[answer.whole[at]]]) for at in self.classes.values()), ZERO]

    def _worth_of_part(self, answer: Answer, position: int) -> Decimal | Fraction:
        if self.name == "value":
            return self.value(position, answer.parts[position])
        return Fraction(self.weights[position]) * answer.share(position)

    @cached_property
    @exactly
    def ranked_weights(self) -> tuple[Floats, float]:
        """Weights under which the least gain in a class exceeds all of the classes below.

        Returns:
            The weights, and their sum over the least gain in the lowest class: the range of
            numbers that a solver must tell apart.
        """
        ranked, below, finest = np.zeros(len(self.weights)), 0.0, 0.0
        for positions in reversed(self.classes.values()):
            if step := self._least_gain(positions):
                factor, finest = below // step + 2 if below else 1.0, finest or step
                if factor > _LARGEST_FACTOR:
                    return ranked, math.inf
                ranked[positions] = self.weights[positions] * Decimal(factor)
                below += math.fsum(ranked[positions])
        return ranked, below / finest if finest else 1.0

    def _least_gain(self, positions: Indices) -> float:
        weights, divisible = self.weights, self._batch.divisible
        tops, bottoms = zip(*(w.as_integer_ratio() for w in weights[positions]), strict=True)
        in_part = divisible.keys() & positions.tolist()
        steps = [float(weights[at]) / divisible[at].size for at in in_part if weights[at]]
        return min([math.gcd(*tops) / math.lcm(*set(bottoms)), *steps])

    def _weights(self, blend: Number | None) -> Objects:
        items, live = self._batch.transactions, self._batch.live
        if self.name == "count":
            return columns.repeated(ONE, len(items))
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
        blends = (1 - share) * worth + per_value * self.values
        return columns.objects(quotient(each, worth, _BLEND_DECIMALS) for each in blends)


def _classes(batch: Batch) -> dict[Rank, Indices]:
    live, day, classes = np.flatnonzero(batch.live), batch.day, {}
    priorities = batch.transactions.priority[live]
    texts = list(map(priority_text, priorities))
    order = _order(dict(zip(texts, priorities, strict=True)), day.highest_priority == "smallest")
    numbers = columns.numbered(texts, order)
    for priority in dict.fromkeys(order.values()):
        members = live[numbers == priority]
        if not day.oldest_first:
            classes[Rank(priority)] = members
            continue
        dates = grouped(mapped(lambda due: due or day.date, batch.transactions.date[members]))
        for due in sorted(dates, key=lambda due: due or datetime.date.max):
            classes[Rank(priority, due)] = members[dates[due]]
    return classes


def _order(priorities: dict[str, int], smallest_first: bool) -> dict[str, int]:
    """The number of each priority's class, by its text, the highest first."""
    named = [p.name for p in priorities.values() if isinstance(p, NamedPriority) and p.name]
    plain = [p for p in priorities.values() if not isinstance(p, NamedPriority)]
    if plain and (clash := [name for name in named if smallest_first or name.isdigit()]):
        raise InputError(
            f"the priorities {clash[0]!r} and {plain[0]} are not on one scale. Use names or "
            "numbers throughout, or read codes as numbers with the highest_priority option "
            "(--highest-priority)"
        )
    numbers = {text: int(priority) for text, priority in priorities.items()}
    sign = 1 if smallest_first and plain else -1
    if smallest_first and "" in numbers and len(numbers) > 1:
        # A blank then comes after every other priority.
        numbers[""] = sign * (max(sign * n for text, n in numbers.items() if text) + 1)
    return dict(sorted(numbers.items(), key=lambda entry: sign * entry[1]))
