"""Reading a table's columns as the values of fields."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import cached_property, partial

import numpy as np

from qiskit_mbo._types import Mask
from qiskit_mbo.settlement.batch.columns import Objects, given, objects, repeated
from qiskit_mbo.settlement.batch.currencies import currency_in
from qiskit_mbo.settlement.batch.exact import UNLIMITED, FieldError, tidied, to_decimal
from qiskit_mbo.settlement.batch.faults import MAX_LISTED
from qiskit_mbo.settlement.batch.priorities import BLANK_PRIORITY, NamedPriority
from qiskit_mbo.settlement.files import cells, mapping, words
from qiskit_mbo.settlement.files.cells import Cell, Figure, NotationError, is_blank, text_of
from qiskit_mbo.settlement.files.tables import Column

_UNLIMITED = {"unlimited", "no limit", "inf", "infinity", "∞"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(REF|VALUE|DIV/0|NUM|NULL|SPILL|UNCALCULATED)!)")
# Lines of ASCII that are empty or have a digit: none is a word for blank, escaped or an error.
_PLAIN_NAMES = re.compile(r"(?:(?:(?!['=#])[ -/:-~]*+[0-9][ -~]*+)?+(?:\n|\Z))*+")
# In ISO 20022 and T2S, 0001 is the highest priority and 0004 the normal one.
_ISO_PRIORITIES = {f"000{code}": NamedPriority(4 - code, f"000{code}") for code in (1, 2, 3, 4)}


class FieldReader:
    """Turns columns into values, ``None`` for a blank, and notes each cell that cannot be read.

    Attributes:
        unsound: The rows that have an error.
        marks: For each field of money that has any, the currency mark of each row.
    """

    def __init__(self, mapped: mapping.MappedTable) -> None:
        self.mapped, self.table, self.faults = mapped, mapped.table, mapped.faults
        self.unsound: Mask = np.zeros(len(self.table), dtype=bool)
        self.marks: dict[str, Objects] = {}

    def place(self, row: int, field: str) -> str:
        return self.table.place(row, next(iter(self.mapped.every(field)), None))

    def reject(self, rows: Mask, field: str, problem: str | Callable[[int], str]) -> None:
        """An error for each of these rows that has none yet."""
        for row in np.flatnonzero(rows & ~self.unsound)[: MAX_LISTED + 1].tolist():
            self.fault(row, field, problem if isinstance(problem, str) else problem(row))
        self.unsound |= rows

    def fault(self, row: int, field: str, problem: str) -> None:
        self.faults.error(self.place(row, field), problem)
        self.unsound[row] = True

    def values(self, field: str, parse: Callable[[Cell], object]) -> Objects:
        if field not in self.mapped:
            return repeated(None, len(self.table))
        return self.parsed(self.mapped[field], parse)

    def parsed(self, column: Column, parse: Callable[[Cell], object]) -> Objects:
        problems = {}

        def results() -> Iterator[object]:
            for code, cell in enumerate(column.cells):
                try:
                    if isinstance(cell, str) and "#" in cell and _SPREADSHEET_ERROR.fullmatch(cell):
                        raise NotationError(f"a formula has no value ({cell}); mend it and save")
                    yield parse(cell)
                except (NotationError, FieldError) as error:
                    problems[code] = str(error)
                    yield None

        values = column.spread(objects(results()))
        if problems:
            rows = np.isin(column.codes, list(problems))
            for row in np.flatnonzero(rows)[: MAX_LISTED + 1].tolist():
                self.faults.error(self.table.place(row, column), problems[column.codes[row]])
            self.unsound |= rows
        return values

    def names(self, field: str) -> Objects:
        plain = self.mapped[field].map_lines(plain_names) if field in self.mapped else None
        return self.values(field, partial(_name, field)) if plain is None else plain

    def marked(self, field: str, answer: bool = True) -> Mask:
        """The rows in which any column of a field of yes and no gives this answer."""
        rows = np.zeros(len(self.table), dtype=bool)
        for column in self.mapped.every(field):
            parse = partial(_flag, field, self.mapped.rules[column].negate)
            rows |= np.equal(self.parsed(self.mapped.decoded(column), parse), answer)
        return rows

    def priorities(self) -> Objects:
        if "priority" not in self.mapped:
            return repeated(BLANK_PRIORITY, len(self.table))
        column, are_codes = self.mapped["priority"], False
        padded = [text for text in column.texts if re.fullmatch("00[0-9]{2}", text)]
        if padded and not self.mapped.options.day.highest_priority:
            are_codes = all(text in _ISO_PRIORITIES or not text.isdigit() for text in column.texts)
            said = "ISO 20022 codes, and 0001 is" if are_codes else "numbers, and the largest is"
            self.faults.warn(
                f"{self.table.name}: priorities such as {padded[0]!r} are read as {said} the "
                "highest. Settle that with --highest-priority smallest or largest."
            )
        return self.parsed(column, partial(_priority, are_codes))

    @cached_property
    def date_reader(self) -> cells.DateReader:
        options = self.mapped.options
        others = (cell for c in self.table.columns if c.is_dates for cell in c.sample)
        written = (cell for cell in others if not text_of(cell).isdigit())
        own = self.mapped["date"].cells
        return cells.DateReader(own, written, options.date_order, options.day.date)

    def numbers(self, field: str, *, signed: bool = False) -> Objects:
        values = repeated(None, len(self.table))
        for index, column in enumerate(self.mapped.every(field)):
            own = self._numbers(field, column, signed)
            values = np.where(given(values), values, own) if index else own
        return values

    def _numbers(self, field: str, column: Column, signed: bool) -> Objects:
        rule, reader, marks = self.mapped.rules[column], self.number_reader, {}
        column, scale = self.mapped.decoded(column), -rule.scale if rule.negate else rule.scale
        header_unit = "%" if field == "percent_price" else words.split_unit(column.header)[1]
        # A column is often given one format whatever its currencies, so a named currency wins.
        trusts_formats = not self.mapped.every("currency", "asset")
        if trusts_formats and field in ("amount", "balance") and not self.mapped.options.currency:
            header_unit = header_unit or currency_in(" ".join(self.table.captions))
        is_unsigned = field == "balance" and scale > 0 and "sign" not in self.mapped
        is_plain = header_unit != "%" and scale == 1

        def parse(cell: Cell) -> Decimal | None:
            if not isinstance(cell, str):
                value, unit = cell if isinstance(cell, Figure) else (cell, None)
                if unit == cells.DEBIT and is_unsigned:
                    raise NotationError(f"the balance {value} is shown as a debit; give it a sign")
                unit = unit if unit == "%" or (trusts_formats and unit != cells.DEBIT) else None
            elif is_plain and "\n" not in cell and (usual := reader.usual(cell)):
                return next(usual)
            elif cell.lower() in cells.BLANKS:
                return None
            elif cell.lower() in _UNLIMITED and field.endswith("limit"):
                return UNLIMITED
            else:
                value, unit = reader.read(cell)
            if (unit or header_unit) == "%":
                if field not in mapping.SHARE_FIELDS:
                    raise NotationError(f"{field} cannot be a percentage")
                value = value.scaleb(-2)
            elif unit:
                marks[cell] = unit
            return to_decimal(value if scale == 1 else tidied(value * scale), field, signed=signed)

        earlier, reader.assumed_point = reader.assumed_point, None
        values = column.map_lines(reader.usual) if is_plain else None
        values = self.parsed(column, parse) if values is None else values
        if field not in ("amount", "balance", "quantity") or earlier:
            reader.assumed_point = earlier
        elif reader.assumed_point:
            self.faults.warn(
                f"{self.table.name}: the point in {reader.assumed_point!r} is read as a decimal "
                "mark. If it separates thousands, set the decimal option (--decimal) to ','."
            )
        if field in mapping.MONEY_FIELDS and (marks or header_unit not in (None, "%")):
            other = None if header_unit == "%" else header_unit
            self.marks[field] = column.map(lambda c: None if is_blank(c) else marks.get(c, other))
        return values

    @cached_property
    def number_reader(self) -> cells.NumberReader:
        def located() -> Iterator[tuple[Cell, int]]:
            for column in self.mapped.every(*mapping.NUMBER_FIELDS):
                rows = self.table.numbers[np.unique(column.codes, return_index=True)[1]]
                yield from zip(column.cells, map(int, rows), strict=True)

        return cells.NumberReader(located(), self.mapped.options.decimal, self.table.point_is_usual)


def plain_names(lines: str) -> list[str | None] | None:
    return [name or None for name in lines.split("\n")] if _PLAIN_NAMES.fullmatch(lines) else None


def _name(field: str, cell: Cell) -> str | None:
    if field not in ("id", "answer_id", *words.PARTY_FIELDS) and is_blank(cell):
        return None
    text = text_of(cell)
    if not (text.isascii() or field in ("id", "answer_id", "after", "replaces")):
        # The same name must match between files from systems that compose accents differently.
        text = unicodedata.normalize("NFC", text).strip("\u200b\u200e\u200f")
    return text.strip() or None


def _flag(field: str, negate: bool, cell: Cell) -> bool | None:
    if (flag := words.flag_of(field, cell)) is None and not is_blank(cell):
        raise NotationError(f"{field} must be yes or no, not {text_of(cell)[:60].lower()!r}")
    # A code such as NPAR means the same under any header.
    return not flag if negate and words.word_of(cell) in words.FLAGS else flag


def _priority(are_codes: bool, cell: Cell) -> int:
    text = text_of(cell).lower()
    if is_blank(cell):
        return BLANK_PRIORITY
    if are_codes and text in _ISO_PRIORITIES:
        return _ISO_PRIORITIES[text]
    if words.word_of(cell) in words.PRIORITIES:
        return words.PRIORITIES[words.word_of(cell)]
    whole = re.fullmatch(r"([-+]?[0-9]{1,18})([.,]0{1,2})?", text)
    if not whole:
        raise NotationError(
            f"priority must be a whole number, low, normal, high or urgent, not {text[:60]!r}"
        )
    return int(whole[1])
