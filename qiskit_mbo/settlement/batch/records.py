"""The records of a batch: transactions, accounts, and the parts that a transaction settles in."""

import datetime
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple, Self

from qiskit_mbo._input_error import FieldError
from qiskit_mbo.settlement.batch.currencies import minor_digits, minor_unit
from qiskit_mbo.settlement.batch.exact import ONE, UNLIMITED, ZERO, Number, rounded, to_decimal

STATUSES = ("unmatched", "settled", "cancelled")
_ALL, _NONE = Fraction(1), Fraction(0)

AccountKey = tuple[str, str]
"""A party and an asset."""


class NamedPriority(int):
    """A priority given as a word or a code, or left blank.

    It is the number that it counts as when larger is higher, and it remembers its name: ``urgent``
    stays on top whichever way plain numbers run, and is written out as it came.
    """

    name: str

    def __new__(cls, number: int, name: str = "") -> Self:
        priority = super().__new__(cls, number)
        priority.name = name
        return priority


BLANK_PRIORITY = NamedPriority(0)


def priority_text(priority: int) -> str:
    return priority.name if isinstance(priority, NamedPriority) else str(priority)


class Part(NamedTuple):
    """The cash and the securities that change hands when a transaction settles."""

    amount: Decimal
    quantity: Decimal


@dataclass(frozen=True, slots=True, init=False)
class Transaction:
    """``payer`` pays ``amount`` to ``payee`` and receives ``quantity`` of ``security`` from them.

    No security makes it a payment; no amount, a free delivery. Numbers are kept as exact decimals.

    Args:
        id: A name that is unique in the batch.
        payer: The party that pays cash and receives the security.
        payee: The party that receives cash and delivers the security.
        amount: The cash paid.
        currency: May be left out when the batch has one currency.
        security: The security delivered.
        quantity: The units delivered.
        weight: What settling it is worth when the objective is ``"weight"``.
        priority: Its class. A larger number outranks any amount of a smaller one, unless the
            batch has ``highest_priority="smallest"``.
        after: Ids of transactions that it settles only together with.
        group: Transactions of one group settle all or none.
        hold: Leave it out of this batch.
        partial: Let it settle in part.
        details: Other columns, which are carried into the output files untouched.
        date: The intended settlement date: a ``datetime.date``, or text such as ``"2026-03-17"``.
        lot_size: A part is a multiple of this quantity or, for a payment, this amount.
        minimum_part: Neither a part nor what it leaves is below this quantity or amount.
        status: ``"unmatched"``, ``"cancelled"`` or, for one that did so before this batch,
            ``"settled"``. None of these settles, and only the first is carried over.

    >>> Transaction("T1", "Buyer", "Seller", 99.1, security="BOND", quantity=2).amount
    Decimal('99.1')
    """

    id: str
    payer: str
    payee: str
    amount: Decimal
    currency: str | None
    security: str | None
    quantity: Decimal
    weight: Decimal | None
    priority: int
    after: tuple[str, ...]
    group: str | None
    hold: bool
    partial: bool
    details: tuple[tuple[str, str], ...]
    date: datetime.date | None
    lot_size: Decimal | None
    minimum_part: Decimal | None
    status: str | None

    def __init__(
        self,
        id: str,
        payer: str,
        payee: str,
        amount: Number | None = None,
        currency: str | None = None,
        security: str | None = None,
        quantity: Number | None = None,
        *,
        weight: Number | None = None,
        priority: int = BLANK_PRIORITY,
        after: str | Iterable[str] | None = (),
        group: str | None = None,
        hold: bool = False,
        partial: bool = False,
        details: Mapping[str, str] | Iterable[tuple[str, str]] = (),
        date: datetime.date | str | None = None,
        lot_size: Number | None = None,
        minimum_part: Number | None = None,
        status: str | None = None,
    ) -> None:
        put = object.__setattr__
        try:
            put(self, "id", _name(id, "id"))
            put(self, "payer", _name(payer, "payer"))
            put(self, "payee", _name(payee, "payee"))
            put(self, "amount", ZERO if amount is None else to_decimal(amount, "amount"))
            put(self, "currency", _optional_name(currency, "currency"))
            put(self, "security", _optional_name(security, "security"))
            put(self, "quantity", ZERO if quantity is None else to_decimal(quantity, "quantity"))
            put(self, "weight", _optional_number(weight, "weight"))
            put(self, "priority", _whole(priority, "priority"))
            put(self, "after", _names(after, "after"))
            put(self, "group", _optional_name(group, "group"))
            put(self, "hold", _flag(hold, "hold"))
            put(self, "partial", _flag(partial, "partial"))
            put(self, "details", tuple(dict(details).items()) if details else ())
            put(self, "date", to_date(date, "date"))
            put(self, "lot_size", _optional_number(lot_size, "lot_size") or None)
            put(self, "minimum_part", _optional_number(minimum_part, "minimum_part") or None)
            put(self, "status", status)
            if status is not None and status not in STATUSES:
                raise FieldError("status", f"must be one of {', '.join(STATUSES)}, not {status!r}")
            if self.security is None and self.quantity:
                raise FieldError("security", f"is missing for a quantity of {self.quantity}")
            if self.security is None and amount is None:
                raise FieldError("amount", "is missing, and no security is delivered")
            if self.security is not None and quantity is None:
                raise FieldError("quantity", f"is missing for security {self.security!r}")
        except FieldError as error:
            raise FieldError(error.field, error.problem, f"transaction {id!r}") from None

    @property
    def whole(self) -> Part:
        """What changes hands when it settles in full."""
        return Part(self.amount, self.quantity)


@dataclass(frozen=True, slots=True, init=False)
class Account:
    """What a party holds of one asset when the batch opens.

    The accounts that one party puts in a ``facility`` must close with
    ``Σ exchange_factor × balance ≥ −pool_limit``, where a positive balance counts less its haircut.

    Args:
        party: The holder.
        asset: A currency or a security. ``None`` is the batch's only currency.
        balance: The opening balance.
        credit_limit: How far below zero it may close: a number or ``"unlimited"``.
        facility: The name of the party's credit and collateral facility that it belongs to.
        exchange_factor: What one unit counts for in the facility.
        pool_limit: How far below zero the facility may close. Give it on any of its accounts;
            it is 0 if none has it.
        haircut: The share of a positive balance that the facility disregards, from 0 to 1.
    """

    party: str
    asset: str | None
    balance: Decimal
    credit_limit: Decimal
    facility: str | None
    exchange_factor: Decimal | None
    pool_limit: Decimal | None
    haircut: Decimal

    def __init__(
        self,
        party: str,
        asset: str | None = None,
        balance: Number = ZERO,
        *,
        credit_limit: Number = ZERO,
        facility: str | None = None,
        exchange_factor: Number | None = None,
        pool_limit: Number | None = None,
        haircut: Number = ZERO,
    ) -> None:
        put = object.__setattr__
        try:
            put(self, "party", _name(party, "party"))
            put(self, "asset", _optional_name(asset, "asset"))
            put(self, "balance", to_decimal(balance, "balance", signed=True))
            put(self, "credit_limit", _limit(credit_limit, "credit_limit"))
            put(self, "facility", _optional_name(facility, "facility"))
            put(self, "exchange_factor", _optional_number(exchange_factor, "exchange_factor"))
            pool = None if pool_limit is None else _limit(pool_limit, "pool_limit")
            put(self, "pool_limit", pool)
            put(self, "haircut", to_decimal(haircut, "haircut"))
            if self.haircut > 1:
                raise FieldError("haircut", f"must be from 0 to 1 (5% is 0.05), but is {haircut}")
            if self.facility is None and pool:
                raise FieldError("facility", "is missing, so the pool_limit applies to nothing")
            if self.facility is not None and exchange_factor is None:
                raise FieldError("exchange_factor", f"is missing in facility {self.facility!r}")
        except FieldError as error:
            raise FieldError(error.field, error.problem, f"account of {party!r}") from None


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
    done, size = (part.quantity, whole.quantity) if whole.quantity else (part.amount, whole.amount)
    return Fraction(done) / Fraction(size) if size and done != size else _ALL


def to_date(value: datetime.date | str | None, field: str) -> datetime.date | None:
    if value is None:
        return None
    try:
        day = datetime.datetime.fromisoformat(value.strip()) if isinstance(value, str) else value
        return datetime.date(day.year, day.month, day.day)
    except (AttributeError, TypeError, ValueError):
        raise FieldError(field, f"must be a date, or text as YYYY-MM-DD, not {value!r}") from None


def _optional_number(value: Number | None, field: str) -> Decimal | None:
    return None if value is None else to_decimal(value, field)


def _optional_name(value: object, field: str) -> str | None:
    if isinstance(value, str):
        return value.strip() or None
    if value is None or isinstance(value, numbers.Integral):
        return None if value is None else str(value)
    raise FieldError(field, f"must be text, not {value!r}")


def _name(value: object, field: str) -> str:
    if name := _optional_name(value, field):
        return name
    raise FieldError(field, "is missing")


def _names(values: object, field: str) -> tuple[str, ...]:
    if not values:
        return ()
    listed = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    return tuple(dict.fromkeys(_name(value, field) for value in listed))


def _whole(value: object, field: str) -> int:
    if isinstance(value, int | numbers.Integral):
        return value if isinstance(value, NamedPriority) else int(value)
    raise FieldError(field, f"must be a whole number, not {value!r}")


def _flag(value: object, field: str) -> bool:
    if value in (True, False):
        return bool(value)
    raise FieldError(field, f"must be True or False, not {value!r}")


def _limit(value: Number, field: str) -> Decimal:
    if str(value).strip().lower() in ("unlimited", "inf", "infinity"):
        return UNLIMITED
    return to_decimal(value, field)
