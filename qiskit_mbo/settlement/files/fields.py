"""Reading a row's cells as the values of fields."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any

from qiskit_mbo.settlement.batch.exact import UNLIMITED, plain, trimmed
from qiskit_mbo.settlement.batch.faults import Faults
from qiskit_mbo.settlement.files.headers import split_unit
from qiskit_mbo.settlement.files.notation import (
    BLANK_TEXTS,
    BLANKS,
    NotationError,
    NumberReader,
    unescape,
)
from qiskit_mbo.settlement.files.tables import Cell, Table
from qiskit_mbo.settlement.files.workbooks import Percentage

_MONEY = ("amount", "price", "balance", "credit_limit")
_SHARES = ("haircut", "price", "exchange_factor")
_NUMBERS = {*_MONEY, *_SHARES, "quantity", "weight", "pool_limit"}
_NAMES = ("id", "payer", "payee", "party")

_YES = {"1", "1.0", "y", "yes", "t", "true", "x", "✓", "ja", "oui", "wahr", "vrai"}
_NO = {"0", "0.0", "n", "no", "f", "false", "nein", "non", "falsch", "faux"}
_OWN_WORDS = {
    "hold": ({"hold", "held", "on hold"}, {"released", "release"}),
    "partial": ({"partial", "part"}, {"npar"}),
    "settled": ({"settled", "partial"}, {"unsettled", "failed", "pending", "held", "hold"}),
}
_PRIORITIES = {"low": -1, "normal": 0, "high": 1, "urgent": 2}
_UNLIMITED = {"unlimited", "no limit", "inf", "infinity", "∞"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(REF|VALUE|DIV/0|NUM|NULL|SPILL|UNCALCULATED)!)")


class FieldReader:
    """Turns the rows of one table into field values, noting each cell that cannot be read."""

    def __init__(
        self, table: Table, columns: Mapping[str, int], decimal: str | None, faults: Faults
    ) -> None:
        self.table, self.columns, self._faults = table, columns, faults
        numeric = [column for field, column in columns.items() if field in _NUMBERS]
        self._numbers = NumberReader(table, numeric, decimal)
        self._units = {field: split_unit(table.header[i])[1] for field, i in columns.items()}
        self._parsers = [(field, column, self._parser(field)) for field, column in columns.items()]
        self._warned = False
        self.marks: dict[str, str] = {}
        """The currency marks on the money in the row last read, by field."""

    def place(self, number: int, field: str) -> str:
        return self.table.place(number, self.columns.get(field))

    def read(self, number: int, cells: Sequence[Cell]) -> dict[str, Any] | None:
        """The row's fields that are not blank, or ``None`` if any is unreadable."""
        values = {}
        sound = True
        self.marks = {}
        for field, column, parse in self._parsers:
            cell = cells[column]
            if isinstance(cell, str) and not (cell := cell.strip()):
                continue
            try:
                if isinstance(cell, str) and cell[0] == "#" and _SPREADSHEET_ERROR.fullmatch(cell):
                    raise NotationError(f"a formula has no value ({cell}); mend it and save again")
                value = parse(field, cell)
            except NotationError as error:
                self._faults.error(self.place(number, field), str(error))
                sound = False
                continue
            if value is not None:
                values[field] = value
        return values if sound else None

    def _parser(self, field: str) -> Callable[[str, Cell], Any]:
        if field in _NUMBERS:
            return self._number
        if field in _OWN_WORDS:
            return _flag
        return _priority if field == "priority" else _name

    def _number(self, field: str, cell: Cell) -> Decimal | None:
        unit = self._units[field]
        if isinstance(cell, str):
            word = cell.lower()
            if word in BLANKS:
                return None
            if word in _UNLIMITED and field.endswith("limit"):
                return UNLIMITED
            self._numbers.assumed_point = None
            value, written = self._numbers.read(cell)
            unit = written or unit
            if self._numbers.assumed_point and field in ("amount", "balance", "quantity"):
                self._warn_of_point(cell)
        elif isinstance(cell, Percentage):
            return Decimal(cell)
        else:
            value = cell
        if unit == "%":
            if field not in _SHARES:
                raise NotationError(f"{field} cannot be a percentage")
            return value.scaleb(-2)
        if unit and field in _MONEY:
            self.marks[field] = unit
        return value

    def _warn_of_point(self, cell: str) -> None:
        if not self._warned:
            self._warned = True
            self._faults.warn(
                f"{self.table.name}: the point in {cell!r} is read as a decimal mark. "
                "If it separates thousands, set the decimal option (--decimal) to ','."
            )


def text_of(cell: Cell) -> str:
    """A cell as text. A number that is whole has no point, as in the spreadsheet."""
    if isinstance(cell, str):
        return unescape(cell.strip())
    return plain(trimmed(cell)) if cell.is_finite() and abs(cell.adjusted()) < 50 else str(cell)


def _name(field: str, cell: Cell) -> str | None:
    if field not in _NAMES and isinstance(cell, str) and cell.lower() in BLANK_TEXTS:
        return None
    text = text_of(cell)
    if text.isascii() or field in ("id", "after"):
        return text
    # The same name must match between files from systems that compose accents differently.
    return unicodedata.normalize("NFC", text).strip("\u200b\u200e\u200f")


def _flag(field: str, cell: Cell) -> bool | None:
    word = text_of(cell).lower()
    yes, no = _OWN_WORDS[field]
    if word in _YES or word in yes:
        return True
    if word in _NO or word in no or word in BLANK_TEXTS:
        return False
    raise NotationError(f"{field} must be yes or no, not {word[:60]!r}")


def _priority(field: str, cell: Cell) -> int | None:
    word = text_of(cell).lower()
    if word in BLANK_TEXTS:
        return None
    if word in _PRIORITIES:
        return _PRIORITIES[word]
    if whole := re.fullmatch(r"([-+]?[0-9]{1,18})([.,]0{1,2})?", word):
        return int(whole[1])
    raise NotationError(
        f"{field} must be a whole number or one of {', '.join(_PRIORITIES)}, not {word[:60]!r}"
    )
