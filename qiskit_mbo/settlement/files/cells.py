"""Text, numbers and dates as people and spreadsheets write them in cells."""

import csv
import re
import tomllib
import unicodedata
from collections.abc import Container, Iterable, Sequence
from datetime import date, timedelta
from decimal import Decimal
from functools import lru_cache
from importlib.resources import files
from itertools import chain, islice
from statistics import mode
from typing import NamedTuple

from qiskit_mbo.settlement.batch.currencies import CURRENCY_MARK
from qiskit_mbo.settlement.batch.exact import ZERO, plain, trimmed

WORDS = tomllib.loads(files(__package__).joinpath("words.toml").read_text(encoding="utf-8"))
BLANKS = frozenset({"", "-", "–", "—", "n/a", "null", "\\n"})
BLANK_TEXTS = BLANKS | {"none", "nan", "<na>"}
LIKE_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")
DEBIT = "Dr"
"""The unit of a number that a spreadsheet shows as a debit."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "＝", "＋", "－", "＠", "#")
_UNACCENTED = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe"})


class Figure(NamedTuple):
    """A number, and the currency mark or percent sign written or shown with it."""

    value: Decimal
    unit: str | None


Cell = str | Decimal | Figure
"""Text, which is empty for a blank, or a number that the source stored as one."""


def text_of(cell: Cell) -> str:
    """A cell as text. A number that is whole has no point, as in the spreadsheet."""
    if isinstance(cell, str):
        text = cell.strip()
        return unescape(text) if text[:1] in "'=" else text
    if isinstance(cell, Figure):
        return text_of(cell.value) + "%" * (cell.unit == "%")
    return plain(trimmed(cell)) if cell.is_finite() and abs(cell.adjusted()) < 50 else str(cell)


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and len(cell) < 5 and cell.lower() in BLANK_TEXTS


def unaccented(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.casefold().translate(_UNACCENTED))
    return "".join(char for char in letters if not unicodedata.combining(char))


@lru_cache(maxsize=4096)
def folded(text: str) -> str:
    """Text without its case, accents, spacing and punctuation, unless that is all of it."""
    return re.sub(r"[\W_]+", "", unaccented(text)) or text


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run, or a reader take for a blank."""
    bare = text.lstrip("'")
    is_misread = bare.startswith(_FORMULA_STARTS) or (bare and bare.lower() in BLANK_TEXTS)
    return f"'{text}" if is_misread else text


def unescape(text: str) -> str:
    """The inverse of :func:`escape`. Also unwraps ``="007"``, which protects leading zeros."""
    if text.startswith("'") and escape(text[1:]) == text:
        return text[1:]
    if text.startswith('="') and text.endswith('"') and text.count('"') == 2:
        return text[2:-1]
    return text


def join_ids(ids: Sequence[str]) -> str:
    """Several ids in one cell: between semicolons, and quoted as in CSV if they hold one."""
    if len(ids) == 1:
        return ids[0]
    quoted = ('"' + id.replace('"', '""') + '"' if re.search('[;"\r\n]', id) else id for id in ids)
    return ";".join(quoted)


def split_ids(text: str | None, known: Container[str]) -> tuple[str, ...]:
    if not text or text in known or text.isalnum():
        return (text,) if text else ()
    if ";" in text:
        ids = next(csv.reader([text], delimiter=";", skipinitialspace=True))
    else:
        ids = re.split("[,|]" if re.search("[,|]", text) else r"\s", text)
    return tuple(dict.fromkeys(id.strip() for id in ids if id.strip()))


_ENOUGH_VOTES = 1000  # Once so many numbers show the decimal mark, any that disagree are faults.
_DECORATED = re.compile(
    rf"(?P<sign>[-+(])? *(?P<before>{CURRENCY_MARK})? *(?P<inner_sign>[-+(])?"
    r"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?(?:[eE][-+]?[0-9]{1,3})?|-)"
    rf"(?P<last_sign>[-)])? *(?P<after>{CURRENCY_MARK}|%)?(?P<close>\))?"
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
USUAL_NUMBERS = {
    None: r"[0-9]{0,18}+",
    ".": r"(?:(?:[1-9][0-9]{0,2}(?:,[0-9]{3}){1,5}|[0-9]{1,18})(?:\.[0-9]{1,20})?)?+",
    ",": r"(?:(?:[1-9][0-9]{0,2}(?:\.[0-9]{3}){1,5}|[0-9]{1,18})(?:,[0-9]{1,20})?)?+",
}
"""By decimal mark, a blank or a number that is bare, not negative and of a modest size."""


def decimal_mark(cells: Iterable[tuple[Cell, int]]) -> tuple[str | None, str]:
    """The mark that most numbers show, and where. Each cell comes with the number of its row."""
    marked = ((c, row) for c, row in cells if isinstance(c, str) and ("." in c or "," in c))
    allowed = (([*_figures(text)], row) for text, row in marked)
    shown = ((marks[0], row) for marks, row in allowed if len(marks) == 1)
    if not (votes := list(islice(shown, _ENOUGH_VOTES))):
        return None, ""
    usual = mode(mark for mark, _ in votes)
    return usual, f"row {next(row for mark, row in votes if mark == usual)} shows"


def read_number(text: str, mark: str | None, evidence: str, point_is_usual: bool) -> Figure:
    """Raises ``ValueError`` if the text is no number, or could be either of two."""
    if not (readings := _figures(text)):
        raise ValueError(f"{text[:60]!r} is not a number")
    if mark in readings:
        return readings[mark]
    if mark:
        raise ValueError(f"{text!r} does not fit {mark!r} as the decimal mark, which {evidence}")
    values = sorted({figure.value for figure in readings.values()})
    if len(values) == 1 or (point_is_usual and "," not in text):
        return next(iter(readings.values()))
    raise ValueError(
        f"{text!r} is ambiguous: it could be {values[0]} or {values[1]}, and no other number "
        "shows the decimal mark. Set the decimal option (--decimal) to '.' or ','"
    )


def numbers_in(cell: Cell) -> set[Decimal]:
    """What a cell may stand for under either decimal mark: nothing, if it is no number."""
    if isinstance(cell, str):
        return {figure.value for figure in _figures(cell).values()}
    value = cell.value if isinstance(cell, Figure) else cell
    return {value} if value.is_finite() else set()


def _figures(text: str) -> dict[str, Figure]:
    """What the text means under each decimal mark that it allows, the point first."""
    match = len(text) <= 100 and _DECORATED.fullmatch(unescape(text).translate(_PLAIN_CHARACTERS))
    if not match:
        return {}
    signs = "".join(filter(None, match.group("sign", "inner_sign", "last_sign", "close")))
    unit = match["before"] or match["after"]
    if signs not in ("", "+", "-", "()") or (match["before"] and match["after"]):
        return {}
    if match["digits"].startswith("-"):
        # The accounting format writes zero as a dash beside the currency's sign.
        return dict.fromkeys(_DIGITS, Figure(ZERO, unit)) if unit and not signs else {}
    sign, readings = "-" if signs in ("-", "()") else "", {}
    for mark, pattern in _DIGITS.items():
        if pattern.fullmatch(match["digits"]):
            digits = re.sub(rf"[^0-9eE+\-{mark}]", "", match["digits"]).replace(",", ".")
            readings[mark] = Figure(Decimal(sign + digits), unit)
    return readings


DATE_ORDERS = ("dmy", "mdy", "ymd")

_TIME = re.compile(
    r"(?:t|,? +(?:at )?)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)?"
    r" ?(?:z|[-+]\d\d(?::?\d\d)?|[a-z]{3,4})?$|(?<=\d)(?:z|[-+]\d\d:\d\d)$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_FILLERS = {"st", "nd", "rd", "th", "of", "the", "de", "er", *map(unaccented, "年月日년월일")}
_EPOCH = date(1899, 12, 30)
_SERIAL = re.compile(r"([2-7]\d{4})(?:[.,]\d+)?")
_NEAR_YEARS = 3  # Two digits are the year if that puts a date this near to the business date.


def dates_in(cell: Cell) -> dict[str, date]:
    """What a cell means under each order of day, month and year that it allows."""
    text = _TIME.sub("", _WEEKDAY.sub("", unaccented(text_of(cell)[:60])))
    if serial := _SERIAL.fullmatch(text):
        return dict.fromkeys(DATE_ORDERS, _EPOCH + timedelta(int(serial[1])))
    if re.fullmatch("[0-9]{8}", text) and (day := _date(text[:4], text[4:6], text[6:])):
        return dict.fromkeys(DATE_ORDERS, day)
    if packed := re.fullmatch("([0-9]{2})([0-9]{2})([0-9]{2}|[0-9]{4})", text):
        text = " ".join(packed.groups())
    pieces = [p for p in re.findall(r"[0-9]+|[^\W\d_]+|[^-./, ']", text) if p not in _FILLERS]
    names = [piece for piece in pieces if not (piece.isascii() and piece.isdigit())]
    if len(pieces) != 3 or len(names) > 1:
        return {}
    if names:
        first, last = (piece for piece in pieces if piece not in names)
        months = [n for n, known in WORDS["months"].items() if f" {names[0]}" in f" {known}"]
        month = months[0] if len(months) == 1 and len(names[0]) > 2 else "0"
        day = _date(first, month, last) if len(first) == 4 else _date(last, month, first)
    elif len(pieces[0]) == 4:
        day = _date(*pieces)
    else:
        found = {o: _date(*(pieces[o.index(part)] for part in "ymd")) for o in DATE_ORDERS}
        return {order: day for order, day in found.items() if day}
    return dict.fromkeys(DATE_ORDERS, day) if day else {}


def date_orders(own: Iterable[Cell], others: Iterable[Cell], near: date | None) -> list[str]:
    """The orders left open by a column's dates, by the business date, and by the table's others."""
    orders, year = list(DATE_ORDERS), (near or date.today()).year
    found = list(filter(None, map(dates_in, own)))
    recent = ([o for o in days if abs(days[o].year - year) <= _NEAR_YEARS] for days in found)
    for allowed in chain(found, recent, map(dates_in, others)):
        orders = [order for order in allowed if order in orders] or orders
        if len(orders) == 1:
            break
    return orders


def read_date(cell: Cell, orders: Sequence[str]) -> date | None:
    """Raises ``ValueError`` if the cell is neither blank nor one certain date."""
    found, text = dates_in(cell), text_of(cell)[:60]
    days = {found[order]: order for order in orders if order in found}
    if len(days) == 1 or is_blank(cell):
        return next(iter(days), None)
    if not found:
        raise ValueError(f"{text!r} is not a date; write it as YYYY-MM-DD")
    if not days:
        raise ValueError(f"{text!r} does not fit the order {orders[0]} of the other dates")
    raise ValueError(
        f"{text!r} could be {' or '.join(map(str, days))}, and no other date shows which. "
        f"Set the date_order option (--date-order) to {' or '.join(days.values())}"
    )


def _date(year: str, month: str, day: str) -> date | None:
    if len(year) not in (2, 4) or max(len(month), len(day)) > 2:
        return None
    number = int(year) if len(year) == 4 else int(year) + (2000 if int(year) < 69 else 1900)
    try:
        return date(number, int(month), int(day)) if number >= 1900 else None
    except ValueError:
        return None
