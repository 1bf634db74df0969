"""Dividing a transaction into whole units of its security and minor units of its currency."""

import math
from decimal import Decimal
from fractions import Fraction

from qiskit_mbo.settlement.batch.exact import ZERO, rounded
from qiskit_mbo.settlement.batch.records import Part, Transaction

# ISO 4217 currencies whose minor unit is not a hundredth.
_MINOR_DIGITS = {
    code: digits
    for digits, codes in (
        (0, "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX UYI VND VUV XAF XOF XPF"),
        (3, "BHD IQD JOD KWD LYD OMR TND"),
        (4, "CLF UYW"),
    )
    for code in codes.split()
}

_ALL, _NONE = Fraction(1), Fraction(0)


def minor_digits(currency: str | None) -> int:
    """The decimals of the currency's smallest unit."""
    return _MINOR_DIGITS.get((currency or "").upper(), 2)


def size_in_steps(transaction: Transaction) -> Fraction:
    """How many units it delivers or, for a payment, how many minor units it pays."""
    if transaction.quantity:
        return Fraction(transaction.quantity)
    return Fraction(transaction.amount) * 10 ** minor_digits(transaction.currency)


def part_of(transaction: Transaction, steps: int) -> Part | None:
    """The part that is ``steps`` units large, with the cash pro rata to the nearest minor unit."""
    size = size_in_steps(transaction)
    if steps <= 0:
        return None
    if steps >= size:
        return transaction.whole
    amount = rounded(
        Fraction(transaction.amount) * steps / size, minor_digits(transaction.currency)
    )
    quantity = Decimal(steps) if transaction.quantity else ZERO
    return Part(min(transaction.amount, amount or ZERO), quantity)


def steps_in(transaction: Transaction, part: Part | None) -> int:
    """The inverse of :func:`part_of`."""
    return math.ceil(share_of(transaction, part) * size_in_steps(transaction))


def share_of(transaction: Transaction, part: Part | None) -> Fraction:
    """The share of the transaction that ``part`` is: by quantity, or by amount for a payment."""
    if part is None:
        return _NONE
    if transaction.quantity and part.quantity != transaction.quantity:
        return Fraction(part.quantity) / Fraction(transaction.quantity)
    if not transaction.quantity and transaction.amount and part.amount != transaction.amount:
        return Fraction(part.amount) / Fraction(transaction.amount)
    return _ALL
