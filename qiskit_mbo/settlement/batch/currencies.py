"""Currency codes and signs, minor units, and telling a security's code from these."""

import re
from decimal import Decimal

from iso4217 import Currency

_COMMON_CODES = """
    AED ARS AUD BGN BHD BRL CAD CHF CLP CNH CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK
    JOD JPY KES KRW KWD MXN MYR NGN NOK NZD OMR PEN PHP PKR PLN QAR RON RUB SAR SEK SGD THB TND
    TRY TWD UAH USD VND ZAR
"""
CODES = frozenset(_COMMON_CODES.split())
"""Those that are taken for a currency wherever they stand. Rarer ones are words too: ALL, TOP."""

_MINOR_DIGITS = {each.code: 2 if each.exponent is None else each.exponent for each in Currency}
ALL_CODES = CODES.union(_MINOR_DIGITS)

_SIGNS = {
    "€": "EUR",
    "£": "GBP EGP",
    "¥": "JPY CNY CNH",
    "￥": "JPY CNY CNH",
    "円": "JPY",
    "₹": "INR",
    "₩": "KRW",
    "₽": "RUB",
    "₺": "TRY",
    "₪": "ILS",
    "฿": "THB",
    "zł": "PLN",
    "Kč": "CZK",
    "kr": "DKK ISK NOK SEK",
    "kr.": "DKK ISK NOK SEK",
    "Fr.": "CHF",
    "$": "ARS AUD BRL CAD CLP COP HKD MXN NZD SGD TWD USD",
    "US$": "USD",
    "A$": "AUD",
    "C$": "CAD",
    "HK$": "HKD",
    "R$": "BRL",
    "S$": "SGD",
}

CURRENCY_MARK = "|".join(map(re.escape, sorted([*CODES, *_SIGNS], key=lambda m: (-len(m), m))))
"""A regular expression for any code or sign."""


def meanings_of(mark: str) -> frozenset[str]:
    """The codes that a code or sign may stand for."""
    return frozenset(_SIGNS.get(mark, mark).split())


def is_currency(mark: str) -> bool:
    return mark in ALL_CODES or mark in _SIGNS or mark.upper() in CODES


def currency_in(text: str) -> str | None:
    """The one common currency code that a title has, if it has just one."""
    codes = CODES.intersection(re.findall(r"[^\W_]+", text))
    return min(codes) if len(codes) == 1 else None


def is_isin(code: str) -> bool:
    """By its form and its check digit."""
    if not re.fullmatch("[A-Z]{2}[A-Z0-9]{9}[0-9]", code):
        return False
    digits = [int(digit) for char in code for digit in str(int(char, 36))][::-1]
    return (sum(digits[::2]) + sum(sum(divmod(2 * digit, 10)) for digit in digits[1::2])) % 10 == 0


def minor_digits(currency: str | None) -> int:
    """The decimals of the currency's smallest unit: those of ISO 4217, and else two."""
    return _MINOR_DIGITS.get((currency or "").upper(), 2)


def minor_unit(currency: str | None) -> Decimal:
    return Decimal((0, (1,), -minor_digits(currency)))
