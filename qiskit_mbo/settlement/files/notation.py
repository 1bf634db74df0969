"""Numbers and text as people write them in cells."""

import re
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.currencies import CURRENCY_MARK
from qiskit_mbo.settlement.files.tables import Table

BLANKS = frozenset({"-", "–", "—", "n/a", "null", "\\n"})
BLANK_TEXTS = BLANKS | {"none", "nan", "<na>"}

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "＝", "＋", "－", "＠", "#")
_SIMPLE = re.compile(r"[0-9]+(\.[0-9]{1,2})?")
_DECORATED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?P<before>{CURRENCY_MARK})? ?(?P<inner_sign>[-+])?"
    r"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?(?:[eE][-+]?[0-9]{1,3})?)(?P<last_sign>-)?"
    rf" ?(?P<after>{CURRENCY_MARK}|%)?(?(open)\))"
)
_PLAIN_CHARACTERS = str.maketrans(
    "\xa0\u202f\u2009’−–０１２３４５６７８９．，", "   '--0123456789.,"
)


def _digits_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}([{other} '])[0-9]{{3}}(?:\1[0-9]{{3}})*"
    lakhs = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    number = rf"(?:[0-9]+|{grouped}{lakhs})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return re.compile(rf"(?:{number})(?:[eE][-+]?[0-9]+)?")


_DIGITS = {".": _digits_pattern(".", ","), ",": _digits_pattern(",", ".")}


class NotationError(ValueError):
    """A cell cannot be read as what its column holds."""


class Figure(NamedTuple):
    """A number, and the currency mark or percent sign written with it."""

    value: Decimal
    unit: str | None


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run, or a reader take for a blank."""
    return f"'{text}" if _needs_escape(text) else text


def unescape(text: str) -> str:
    """The inverse of :func:`escape`. Also unwraps ``="007"``, which protects leading zeros."""
    if text.startswith("'") and _needs_escape(text):
        return text[1:]
    if text.startswith('="') and text.endswith('"') and text.count('"') == 2:
        return text[2:-1]
    return text


def _needs_escape(text: str) -> bool:
    bare = text.lstrip("'")
    return bare.startswith(_FORMULA_STARTS) or bare.lower() in BLANK_TEXTS


class NumberReader:
    """Reads a table's numbers with the one decimal mark that the table shows itself to use."""

    def __init__(self, table: Table, columns: Iterable[int], given: str | None) -> None:
        if given not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {given!r}")
        self._point_is_usual = table.point_is_usual
        self._mark, self._why = given, "the decimal option says"
        self.assumed_point: str | None = None
        if given:
            return
        votes: Counter[str] = Counter()
        first: dict[str, int] = {}
        for column in columns:
            for number, cells in table.rows:
                cell = cells[column]
                if isinstance(cell, str) and ("." in cell or "," in cell):
                    marks = ["."] if _SIMPLE.fullmatch(cell) else list(_readings(cell.strip()))
                    if len(marks) == 1:
                        votes[marks[0]] += 1
                        first.setdefault(marks[0], number)
        if votes:
            self._mark = votes.most_common(1)[0][0]
            self._why = f"row {first[self._mark]} shows"

    def read(self, text: str) -> Figure:
        """Raises ``NotationError`` if the text is no number, or could be either of two."""
        if self._mark != "," and _SIMPLE.fullmatch(text):
            return Figure(Decimal(text), None)
        readings = _readings(text)
        if not readings:
            raise NotationError(f"{text[:60]!r} is not a number")
        if self._mark in readings:
            return readings[self._mark]
        if self._mark:
            raise NotationError(
                f"{text!r} does not fit {self._mark!r} as the decimal mark, which {self._why}"
            )
        values = sorted({figure.value for figure in readings.values()})
        if len(values) == 1:
            return next(iter(readings.values()))
        if self._point_is_usual and "," not in text:
            self.assumed_point = text
            return readings["."]
        raise NotationError(
            f"{text!r} is ambiguous: it could be {values[0]} or {values[1]}, and no other number "
            "shows the decimal mark. Set the decimal option (--decimal) to '.' or ','"
        )


def _readings(text: str) -> dict[str, Figure]:
    """What the text means under each decimal mark that it allows."""
    if len(text) > 100:
        return {}
    match = _DECORATED.fullmatch(unescape(text).translate(_PLAIN_CHARACTERS))
    if match is None:
        return {}
    signs = [match[name] for name in ("open", "sign", "inner_sign", "last_sign") if match[name]]
    if len(signs) > 1 or (match["before"] and match["after"]):
        return {}
    sign = "-" if signs and signs != ["+"] else ""
    readings = {}
    for mark, pattern in _DIGITS.items():
        if pattern.fullmatch(match["digits"]):
            digits = re.sub(rf"[^0-9eE+\-{mark}]", "", match["digits"]).replace(",", ".")
            try:
                readings[mark] = Figure(Decimal(sign + digits), match["before"] or match["after"])
            except InvalidOperation:
                continue
    return readings
