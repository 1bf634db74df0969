"""Dividing a transaction into lots of its security and minor units of its currency."""

import math
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple, Self

from qiskit_mbo.settlement.batch.currencies import minor_digits, minor_unit
from qiskit_mbo.settlement.batch.exact import ONE, ZERO, rounded
from qiskit_mbo.settlement.batch.records import Part, Transaction

_ALL, _NONE = Fraction(1), Fraction(0)


class Division(NamedTuple):
    """The parts that a transaction may settle in: from ``least`` to ``most`` steps.

    Attributes:
        whole: All of the transaction.
        step: A lot, or one unit of the security; for a payment, a lot or one minor unit.
        size: All of the transaction in steps, which need not be a whole number.
        digits: The decimals of the currency's minor unit.
    """

    whole: Part
    step: Decimal
    size: Fraction
    least: int
    most: int
    digits: int

    @classmethod
    def of(cls, item: Transaction) -> Self:
        step = item.lot_size or ONE
        if not item.quantity:
            unit = minor_unit(item.currency)
            step = unit * (Fraction(item.lot_size or unit) / Fraction(unit)).numerator
        size = Fraction(item.quantity or item.amount) / Fraction(step)
        least, most = 1, math.ceil(size) - 1
        if item.minimum_part:
            minimum = Fraction(item.minimum_part) / Fraction(step)
            least, most = math.ceil(minimum), math.floor(size - minimum)
        return cls(item.whole, step, size, least, most, minor_digits(item.currency))

    def part(self, steps: int) -> Part:
        """So many steps, with the cash pro rata to the nearest minor unit."""
        amount = rounded(Fraction(self.whole.amount) * steps / self.size, self.digits)
        quantity = self.step * steps if self.whole.quantity else ZERO
        return Part(min(self.whole.amount, amount or ZERO), quantity)

    def at_most(self, steps: Fraction | int) -> Part | None:
        """The largest of the allowed parts, the whole included, that is no larger."""
        if steps >= self.size:
            return self.whole
        return self.part(min(math.floor(steps), self.most)) if steps >= self.least else None

    def above(self, part: Part | None) -> Part:
        """The smallest of the allowed parts, the whole included, that is larger."""
        steps = max(self.steps_in(part) + 1, self.least)
        return self.part(steps) if steps <= self.most else self.whole

    def steps_in(self, part: Part | None) -> int:
        return math.ceil(share_of(self.whole, part) * self.size)


def share_of(whole: Part, part: Part | None) -> Fraction:
    """The share of ``whole`` that ``part`` is: by quantity, or by amount for a payment."""
    if part is None:
        return _NONE
    if whole.quantity and part.quantity != whole.quantity:
        return Fraction(part.quantity) / Fraction(whole.quantity)
    if not whole.quantity and whole.amount and part.amount != whole.amount:
        return Fraction(part.amount) / Fraction(whole.amount)
    return _ALL
