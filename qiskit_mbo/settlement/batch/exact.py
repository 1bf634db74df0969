"""Exact decimal numbers: taking them in, computing without rounding, and writing them out."""

import decimal
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from fractions import Fraction

from qiskit_mbo._input_error import FieldError

Number = Decimal | int | float | str

ZERO = Decimal(0)
ONE = Decimal(1)
UNLIMITED = Decimal("Infinity")

MAX_WHOLE_DIGITS = 20
MAX_DECIMALS = 30

# Wide enough for any sum of products of four accepted numbers; a rounding would raise.
_EXACT = decimal.Context(
    prec=400, traps=[decimal.Inexact, decimal.InvalidOperation, decimal.DivisionByZero]
)
_FINE = decimal.Context(prec=200, rounding=decimal.ROUND_HALF_EVEN, traps=[])


@contextmanager
def _exact_arithmetic() -> Iterator[None]:
    with decimal.localcontext(_EXACT):
        yield


exactly = _exact_arithmetic()
"""A decorator: the function runs without decimal rounding, whatever context its caller has."""


def to_decimal(value: Number, field: str, *, signed: bool = False) -> Decimal:
    """Read a finite number exactly. A float is the decimal that it prints as."""
    try:
        number = value if isinstance(value, Decimal) else Decimal(str(value))
    except decimal.InvalidOperation:
        raise FieldError(field, f"must be a number, not {value!r}") from None
    if not number.is_finite():
        raise FieldError(field, f"must be a finite number, not {value}")
    if not number:
        return ZERO
    if number.is_signed() and not signed:
        raise FieldError(field, f"must not be negative, but is {value}")
    if number.adjusted() >= MAX_WHOLE_DIGITS:
        raise FieldError(field, f"must be below 10^{MAX_WHOLE_DIGITS}, but is {number:.3E}")
    if int(number.as_tuple().exponent) < -MAX_DECIMALS:
        raise FieldError(field, f"has more than {MAX_DECIMALS} decimals")
    return number


def decimals(number: Decimal) -> int:
    """How many digits ``number`` needs after the point."""
    return max(0, -int(number.normalize(_EXACT).as_tuple().exponent))


def rounded(ratio: Fraction, places: int) -> Decimal:
    """The nearest decimal with ``places`` digits after the point; a tie goes to the even one."""
    return Decimal(round(ratio * 10**places)).scaleb(-places, _EXACT)


def quotient(dividend: Decimal, divisor: Decimal, places: int) -> Decimal:
    """As :func:`rounded`, and quicker: the first rounding is too fine to make or mar a tie."""
    return _FINE.divide(dividend, divisor).quantize(ONE.scaleb(-places), context=_FINE)


def half_up(number: Decimal, unit: Decimal) -> Decimal:
    """Rounded as on a contract note: to the decimals of ``unit``, and a tie away from zero."""
    return number.quantize(unit, decimal.ROUND_HALF_UP, _FINE)


def trimmed(number: Decimal) -> Decimal:
    """The same number with no zeros trailing after the point."""
    return number.quantize(ONE.scaleb(-decimals(number), _EXACT), context=_EXACT)


def tidied(number: Decimal) -> Decimal:
    """The same number, without the zeros past the cents that products leave behind."""
    whole, _, places = f"{number:f}".partition(".")
    return number if len(places) <= 2 else Decimal(f"{whole}.{places.rstrip('0'):0<2}")


def plain(number: Decimal) -> str:
    """Write a number in full, with no exponent."""
    if (text := str(number))[-1].isdigit() and "E" not in text and "e" not in text:
        return text  # The usual case, which this makes twice as quick.
    return format(number, "f") if number.is_finite() else "unlimited"
