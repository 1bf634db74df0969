"""Dates as people and spreadsheets write them."""

import datetime
import re
from collections.abc import Iterable

from qiskit_mbo.settlement.files.cells.text import Cell, NotationError, text_of, unaccented

DATE_ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = """
    january januar janner janvier enero gennaio januari janeiro
    february februar fevrier febrero febbraio februari fevereiro
    march marz maerz mrz mars marzo maart mrt marco marts
    april avril abril aprile
    may mai mayo maggio mei maio maj
    june juni juin junio giugno junho
    july juli juillet julio luglio julho
    august aout agosto augustus augusti
    september septembre septiembre settembre setembro
    october oktober octobre octubre ottobre outubro
    november novembre noviembre novembro
    december dezember decembre diciembre dicembre dezembro
"""
_TIME = re.compile(
    r"(?:t|,? +(?:at )?)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)?"
    r" ?(?:z|[-+]\d\d(?::?\d\d)?|[a-z]{3,4})?$|(?<=\d)(?:z|[-+]\d\d:\d\d)$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_FILLERS = {"st", "nd", "rd", "th", "of", "the", "de", "er", *map(unaccented, "年月日년월일")}
_EPOCH = datetime.date(1899, 12, 30)
_SERIAL = re.compile(r"([2-7]\d{4})(?:[.,]\d+)?")
# A year of two digits is taken in the order that puts it this near to the business date.
_NEAR_YEARS = 3


def readings(cell: Cell) -> dict[str, datetime.date]:
    """What a cell means under each order of day, month and year that it allows."""
    text = _TIME.sub("", _WEEKDAY.sub("", unaccented(text_of(cell)[:60])))
    if serial := _SERIAL.fullmatch(text):
        return dict.fromkeys(DATE_ORDERS, _EPOCH + datetime.timedelta(int(serial[1])))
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
        month = _month(names[0])
        day = _date(first, month, last) if len(first) == 4 else _date(last, month, first)
    elif len(pieces[0]) == 4:
        day = _date(*pieces)
    else:
        found = {o: _date(*(pieces[o.index(part)] for part in "ymd")) for o in DATE_ORDERS}
        return {order: day for order, day in found.items() if day}
    return dict.fromkeys(DATE_ORDERS, day) if day else {}


class DateReader:
    """Reads a table's dates in the one order that they show themselves to have.

    Args:
        cells: The dates to read.
        others: The table's other dates, which are asked if those leave the order open.
        given: The order, if the user has said.
        near: The business date.
    """

    def __init__(
        self,
        cells: Iterable[Cell],
        others: Iterable[Cell],
        given: str | None,
        near: datetime.date | None,
    ) -> None:
        self._orders = [given] if given else list(DATE_ORDERS)
        found = list(filter(None, map(readings, cells)))
        year = (near or datetime.date.today()).year
        for dates in found:
            self._keep(dates)
        for dates in found:
            self._keep([o for o, day in dates.items() if abs(day.year - year) <= _NEAR_YEARS])
        if len(self._orders) > 1:
            for dates in map(readings, others):
                self._keep(dates)

    def _keep(self, orders: Iterable[str]) -> None:
        self._orders = [order for order in orders if order in self._orders] or self._orders

    def read(self, cell: Cell) -> datetime.date:
        """Raises ``NotationError`` if the cell is no date, or could be either of two."""
        found, text = readings(cell), text_of(cell)[:60]
        days = {found[order]: order for order in self._orders if order in found}
        if len(days) == 1:
            return next(iter(days))
        if not found:
            raise NotationError(f"{text!r} is not a date; write it as YYYY-MM-DD")
        if not days:
            order = self._orders[0]
            raise NotationError(f"{text!r} does not fit the order {order} of the other dates")
        raise NotationError(
            f"{text!r} could be {' or '.join(map(str, days))}, and no other date shows which. "
            f"Set the date_order option (--date-order) to {' or '.join(days.values())}"
        )


def _month(name: str) -> str:
    months = [
        number
        for number, names in enumerate(_MONTHS.strip().splitlines(), start=1)
        if len(name) > 2 and any(known.startswith(name) for known in names.split())
    ]
    return str(months[0]) if len(months) == 1 else "0"


def _date(year: str, month: str, day: str) -> datetime.date | None:
    if len(year) not in (2, 4) or max(len(month), len(day)) > 2:
        return None
    number = int(year) if len(year) == 4 else int(year) + (2000 if int(year) < 69 else 1900)
    try:
        return datetime.date(number, int(month), int(day)) if number >= 1900 else None
    except ValueError:
        return None
