"""Reading a table's columns as the values of fields."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import cached_property, partial

import numpy as np

from qiskit_mbo._types import Mask
from qiskit_mbo.settlement.batch.columns import Objects, objects, repeated
from qiskit_mbo.settlement.batch.currencies import currency_in
from qiskit_mbo.settlement.batch.exact import UNLIMITED, FieldError, to_decimal
from qiskit_mbo.settlement.batch.faults import MAX_LISTED
from qiskit_mbo.settlement.batch.priorities import BLANK_PRIORITY, NamedPriority
from qiskit_mbo.settlement.files.cells.dates import DateReader
from qiskit_mbo.settlement.files.cells.numbers import NumberReader
from qiskit_mbo.settlement.files.cells.text import (
    BLANKS,
    Cell,
    Figure,
    NotationError,
    is_blank,
    text_of,
)
from qiskit_mbo.settlement.files.cells.words import FLAGS, OWN_FLAGS, PRIORITIES, word_of
from qiskit_mbo.settlement.files.columns.headers import split_unit
from qiskit_mbo.settlement.files.columns.roles import Roles

_MONEY = {"amount", "settled_amount", "price", "accrued", "balance", "credit_limit"}
_SHARES = {"haircut", "price", "percent_price", "exchange_factor", "weight"}
_SIZES = {"quantity", "settled_quantity", "lot_size", "minimum_part", "pool_limit"}
_NEVER_BLANK = {
    "id",
    "answer_id",
    "payer",
    "payee",
    "party",
    "deliverer",
    "account",
    "counterparty",
}
_UNLIMITED = {"unlimited", "no limit", "inf", "infinity", "∞"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(REF|VALUE|DIV/0|NUM|NULL|SPILL|UNCALCULATED)!)")
# Lines of ASCII that are empty or have a digit: none is a word for blank, escaped or an error.
_PLAIN_NAMES = re.compile(r"(?:(?:(?!['=#])[ -/:-~]*+[0-9][ -~]*+)?+(?:\n|\Z))*+")
# In ISO 20022 and T2S, 0001 is the highest priority and 0004 the normal one.
_ISO_NORMAL = 4


class FieldReader:
    """Turns columns into values, ``None`` for a blank, and notes each cell that cannot be read.

    Attributes:
        unsound: The rows that have an error.
        marks: For each field of money that has any, the currency mark of each row.
    """

    def __init__(self, roles: Roles) -> None:
        self.roles, self._table = roles, roles.table
        self.unsound: Mask = np.zeros(len(roles.table), dtype=bool)
        self.marks: dict[str, Objects] = {}

    def place(self, row: int, field: str) -> str:
        return self._table.place(row, self.roles.fields.get(field))

    def reject(self, rows: Mask, field: str, problem: str | Callable[[int], str]) -> None:
        """An error for each of these rows that has none yet."""
        for row in np.flatnonzero(rows & ~self.unsound)[: MAX_LISTED + 1].tolist():
            text = problem if isinstance(problem, str) else problem(row)
            self.roles.faults.error(self.place(row, field), text)
        self.unsound |= rows

    def fault(self, row: int, field: str, error: FieldError) -> None:
        self.roles.faults.error(self.place(row, field), f"{error.field} {error.problem}")
        self.unsound[row] = True

    def values(self, field: str, parse: Callable[[Cell], object], at: int | None = None) -> Objects:
        """``parse`` of each cell of the field's column, or of the column ``at``."""
        at = self.roles.fields.get(field) if at is None else at
        if at is None:
            return repeated(None, len(self._table))
        column, problems = self._table.columns[at], {}

        def parsed() -> Iterator[object]:
            for code, cell in enumerate(column.cells):
                try:
                    if isinstance(cell, str) and "#" in cell and _SPREADSHEET_ERROR.fullmatch(cell):
                        raise NotationError(
                            f"a formula has no value ({cell}); mend it and save again"
                        )
                    yield parse(cell)
                except (NotationError, FieldError) as error:
                    problems[code] = str(error)
                    yield None

        values = column.spread(objects(parsed()))
        if problems:
            rows = np.isin(column.codes, list(problems))
            for row in np.flatnonzero(rows)[: MAX_LISTED + 1].tolist():
                self.roles.faults.error(self._table.place(row, at), problems[column.codes[row]])
            self.unsound |= rows
        return values

    def names(self, field: str) -> Objects:
        plain = self.roles[field].map_lines(_plain_names) if field in self.roles else None
        return self.values(field, partial(_name, field)) if plain is None else plain

    def flags(self, field: str) -> Objects:
        return self.values(field, partial(_flag, field, FLAGS | OWN_FLAGS.get(field, {})))

    def priorities(self) -> Objects:
        if "priority" not in self.roles:
            return repeated(BLANK_PRIORITY, len(self._table))
        return self.values("priority", partial(_priority, self.roles.options.day.highest_priority))

    def dates(self) -> Objects:
        return self.values("date", lambda c: None if is_blank(c) else self.date_reader.read(c))

    @cached_property
    def date_reader(self) -> DateReader:
        roles = self.roles
        others = (cell for s in roles.spare() if s.content.is_dates for cell in s.content.cells)
        written = (cell for cell in others if not text_of(cell).isdigit())
        order, today = roles.options.date_order, roles.options.day.date
        return DateReader(roles["date"].cells, written, order, today)

    def numbers(self, field: str, *, signed: bool = False) -> Objects:
        if field not in self.roles:
            return repeated(None, len(self._table))
        column, reader, marks = self.roles[field], self._number_reader, {}
        header_unit = "%" if field == "percent_price" else split_unit(column.header)[1]
        # A column is often given one format whatever its currencies, so a named currency wins.
        trusts_formats = not self.roles.fields.keys() & {"currency", "asset"}

        if trusts_formats and field in ("amount", "balance") and not self.roles.options.currency:
            header_unit = header_unit or currency_in(" ".join(self._table.captions))

        def parse(cell: Cell) -> Decimal | None:
            if not isinstance(cell, str):
                value, unit = cell if isinstance(cell, Figure) else (cell, None)
                unit = unit if unit == "%" or trusts_formats else None
            elif header_unit != "%" and "\n" not in cell and (usual := reader.usual(cell)):
                return next(usual)
            elif cell.lower() in BLANKS:
                return None
            elif cell.lower() in _UNLIMITED and field.endswith("limit"):
                return UNLIMITED
            else:
                value, unit = reader.read(cell)
            if (unit or header_unit) == "%":
                if field not in _SHARES:
                    raise NotationError(f"{field} cannot be a percentage")
                value = value.scaleb(-2)
            elif unit:
                marks[cell] = unit
            return to_decimal(value, field, signed=signed)

        earlier, reader.assumed_point = reader.assumed_point, None
        values = None if header_unit == "%" else column.map_lines(reader.usual)
        if values is None:
            values = self.values(field, parse)
        if field not in ("amount", "balance", "quantity") or earlier:
            reader.assumed_point = earlier
        elif reader.assumed_point:
            self.roles.faults.warn(
                f"{self._table.name}: the point in {reader.assumed_point!r} is read as a decimal "
                "mark. If it separates thousands, set the decimal option (--decimal) to ','."
            )
        if field in _MONEY and (marks or header_unit not in (None, "%")):
            other = None if header_unit == "%" else header_unit
            self.marks[field] = column.map(lambda c: None if is_blank(c) else marks.get(c, other))
        return values

    @cached_property
    def _number_reader(self) -> NumberReader:
        def cells() -> Iterator[tuple[Cell, int]]:
            for field in self.roles.fields:
                if field in _MONEY | _SHARES | _SIZES:
                    column = self.roles[field]
                    rows = self._table.numbers[np.unique(column.codes, return_index=True)[1]]
                    yield from zip(column.cells, map(int, rows), strict=True)

        return NumberReader(cells(), self.roles.options.decimal, self._table.point_is_usual)


def _plain_names(lines: str) -> list[str | None] | None:
    return [name or None for name in lines.split("\n")] if _PLAIN_NAMES.fullmatch(lines) else None


def _name(field: str, cell: Cell) -> str | None:
    if field not in _NEVER_BLANK and is_blank(cell):
        return None
    text = text_of(cell)
    if not (text.isascii() or field in ("id", "answer_id", "after")):
        # The same name must match between files from systems that compose accents differently.
        text = unicodedata.normalize("NFC", text).strip("\u200b\u200e\u200f")
    return text.strip() or None


def _flag(field: str, words: dict[str, bool], cell: Cell) -> bool | None:
    if is_blank(cell):
        return None
    if word_of(cell) not in words:
        raise NotationError(f"{field} must be yes or no, not {text_of(cell)[:60].lower()!r}")
    return words[word_of(cell)]


def _priority(highest: str | None, cell: Cell) -> int:
    text = text_of(cell).lower()
    if is_blank(cell):
        return BLANK_PRIORITY
    if word_of(cell) in PRIORITIES:
        return PRIORITIES[word_of(cell)]
    whole = re.fullmatch(r"([-+]?[0-9]{1,18})([.,]0{1,2})?", text)
    if not whole:
        raise NotationError(
            f"priority must be a whole number, low, normal, high or urgent, not {text[:60]!r}"
        )
    if highest or not re.fullmatch("00[0-9]{2}", text):
        return int(whole[1])
    if not 1 <= int(text) <= _ISO_NORMAL:
        raise NotationError(
            f"priority {text!r} looks like an ISO 20022 code, where the smallest is the highest. "
            "Say which way the numbers run with the highest_priority option (--highest-priority)"
        )
    return NamedPriority(_ISO_NORMAL - int(text), text)
