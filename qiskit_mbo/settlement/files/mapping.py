"""Mappings: what each column of a source holds. They are saved as TOML, and run no code."""

import tomllib
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fnmatch import fnmatch
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from qiskit_mbo._input_error import Faults, InputError, some
from qiskit_mbo._text import printable
from qiskit_mbo._types import FilePath
from qiskit_mbo.settlement.batch.batch import Day, Reading
from qiskit_mbo.settlement.batch.columns import objects, repeated
from qiskit_mbo.settlement.batch.exact import ONE, to_decimal
from qiskit_mbo.settlement.files import sources, words
from qiskit_mbo.settlement.files.cells import DATE_ORDERS, Cell, folded, is_blank, text_of
from qiskit_mbo.settlement.files.tables import Column, Table, row_ranges
from qiskit_mbo.settlement.files.words import ANSWERS, VOCABULARIES, Vocabulary

IGNORE = "ignore"
UNEXPLAINED = "?"  # What a draft gives as the meaning of a code that it does not know.

MONEY_FIELDS = {"amount", "settled_amount", "price", "accrued", "balance", "credit_limit"}
SHARE_FIELDS = {"haircut", "price", "percent_price", "exchange_factor", "weight"}
_SIZE_FIELDS = {"quantity", "settled_quantity", "original_quantity", "lot_size", "minimum_part"}
NUMBER_FIELDS = {*MONEY_FIELDS, *SHARE_FIELDS, *_SIZE_FIELDS, "pool_limit"}
_LEG_FIELDS = "currency", "security", "amount", "quantity"
STATED_FIELDS = *words.TRADER_FIELDS, "side", *_LEG_FIELDS, "payment_type"
"""What an answer may state of a transaction, which is then checked."""

Names = str | Iterable[str] | None  # One name or several.
MappingSource = FilePath | Mapping[str, object] | None  # A TOML file, or what it holds.


@dataclass(frozen=True)
class ColumnRule:
    """How to read one column. The attributes are the keys of its entry in a mapping."""

    field: str = IGNORE
    codes: Mapping[str, Cell] | None = None  # What each cell stands for. Any other is an error.
    scale: Decimal = ONE  # The factor by which its numbers are multiplied.
    negate: bool = False  # Turns yes into no, and the sign of a number.
    keep: Sequence[str] | None = None  # The cells whose rows are read.
    drop: Sequence[str] | None = None  # With both lists, a cell in neither is an error.
    unsure: bool = False  # It was guessed, and nobody has confirmed it.


@dataclass(frozen=True)
class Source:
    """The part of a mapping for one system's files."""

    name: str
    kind: str
    columns: Mapping[str, ColumnRule]
    constants: Mapping[str, Cell]  # The value of a field in rows that give none.
    same_trade: Sequence[str] = ()  # The columns in which the instructions of one trade agree.
    files: str = ""  # A pattern for the files' names, where headers do not tell sources apart.
    sheet: Sequence[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None


@dataclass(frozen=True)
class ReadingOptions:
    """What the user has said about the input, under the names of the public keywords."""

    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    currency: str | None = None
    day: Day = field(default_factory=Day)
    update_carried: bool = False
    columns: Mapping[str, str] = field(default_factory=dict)
    ignore_columns: Sequence[str] = ()
    sheet: Sequence[str] = ()
    mapping: Sequence[Source] = ()

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
        if (order := self.date_order) not in (None, *DATE_ORDERS):
            raise InputError(f"date_order must be {' or '.join(DATE_ORDERS)}, not {order!r}")

    def naming(
        self, columns: Mapping[str, str] | None, ignored: Names, sheet: Names, saved: MappingSource
    ) -> "ReadingOptions":
        """With the keywords that name columns, sheets and a mapping, as the user gave them."""
        fields = {folded(name): name for kind in VOCABULARIES.values() for name in kind.fields}
        if unknown := [name for name in columns or () if folded(name) not in fields]:
            problem = f"a column is mapped as field=header, and there is no field {some(unknown)}"
            raise InputError(f"{problem}. The fields are {', '.join(fields.values())}")
        chosen = {fields[folded(name)]: str(to).strip() for name, to in (columns or {}).items()}
        own = replace(self, columns=chosen, ignore_columns=_several(ignored), sheet=_several(sheet))
        return own if saved is None else replace(own, mapping=load_mapping(saved))

    def sources_for(self, vocabulary: Vocabulary, path: Path | None) -> list[Source]:
        own = [source for source in self.mapping if source.kind == vocabulary.kind]
        named = [s for s in own if path and fnmatch(path.name.lower(), s.files.lower())]
        return named or sorted(own, key=lambda source: bool(source.files))

    def finder(self, vocabulary: Vocabulary) -> words.HeaderFinder:
        mapped = [
            (s.kind, {folded(name) for name, rule in s.columns.items() if rule.field != IGNORE})
            for s in self.mapping
            if (s.kind == ANSWERS.kind) == (vocabulary is ANSWERS)
        ]
        return words.HeaderFinder(vocabulary, self.columns, mapped)

    def opening(self, vocabulary: Vocabulary, path: FilePath) -> tuple[str | None, list[str]]:
        """The encoding of a file, and the sheets to read."""
        own = self.sources_for(vocabulary, Path(str(path)))
        encoding = next(filter(None, (source.encoding for source in own)), self.encoding)
        return encoding, [*self.sheet, *(name for source in own for name in source.sheet)]


def _several(names: Names) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, names or ()))


def load_mapping(saved: FilePath | Mapping[str, object]) -> list[Source]:
    """Raises ``InputError``, with the key at fault, for anything that is not understood."""
    name = "the mapping" if isinstance(saved, Mapping) else str(saved)
    try:
        if not isinstance(saved, Mapping):
            text, _ = sources.decode(name, sources.read_bytes(saved), None, Faults())
            saved = tomllib.loads(text)
        parts = _entries(saved, "the top level", dict.fromkeys(VOCABULARIES, dict))
        found = [_source(kind, own, parts[kind][own]) for kind in parts for own in parts[kind]]
    except (ValueError, RecursionError) as error:
        raise InputError(printable(f"{name}: {error}", 600)) from None
    if not found:
        raise InputError(printable(f"{name} describes no source; draft one with qiskit-mbo map"))
    return found


def _entries(table: object, place: str, types: Mapping[str, type]) -> dict[str, Any]:
    """A table of TOML, if each of its keys is known and has a value of its type."""
    if not isinstance(table, Mapping):
        raise InputError(f"{place} must be a table")
    entries = {}
    for key, value in table.items():
        if key not in types:
            raise InputError(f"{place} has no key {key!r}; the keys are {', '.join(types)}")
        if types[key] is list:
            value = list(map(str, value if isinstance(value, list | tuple) else [value]))
        elif types[key] is object:
            value = sources.to_cell(value)
        elif types[key] is Decimal:
            value = to_decimal(value, f"{place}: {key}", signed=True)
        elif not isinstance(value, types[key]):
            kind = {str: "text in quotes", bool: "true or false", dict: "a table"}[types[key]]
            raise InputError(f"{place}: {key} must be {kind}, not {value!r}")
        entries[key] = value
    return entries


def _source(kind: str, source: str, table: object) -> Source:
    place, fields = f"[{kind}.{source}]", VOCABULARIES[kind].fields
    fields += STATED_FIELDS if kind == ANSWERS.kind else ()
    types: dict[str, type] = {"columns": dict, "constants": dict, "same_trade": list, "sheet": list}
    types |= dict.fromkeys(("files", "decimal", "encoding", "date_order"), str)
    entries = _entries(table, place, types)
    ReadingOptions(entries.get("decimal"), date_order=entries.get("date_order"))  # Checks them.
    given = _entries(entries.pop("constants", {}), place, dict.fromkeys(fields, object))
    listed = entries.pop("columns", {})
    columns = {name: _rule(listed[name], f"{place} column {name!r}", fields) for name in listed}
    if absent := [header for header in entries.get("same_trade", ()) if header not in columns]:
        raise InputError(f"{place}: same_trade names {absent[0]!r}, which is none of its columns")
    return Source(source, kind, columns, given, **entries)


def _rule(entry: object, place: str, fields: Sequence[str]) -> ColumnRule:
    types: dict[str, type] = {"field": str, "codes": dict, "scale": Decimal, "negate": bool}
    types |= {"keep": list, "drop": list, "unsure": bool}
    entry = {"field": entry} if isinstance(entry, str) else entry
    rule = ColumnRule(**_entries(entry, place, types))
    if rule.field not in (IGNORE, *fields):
        raise InputError(f"{place}: {rule.field!r} is not {IGNORE} nor any of {', '.join(fields)}")
    if not rule.scale or (rule.scale != 1 and rule.field not in NUMBER_FIELDS):
        raise InputError(f"{place}: scale needs a field of numbers, and cannot be 0")
    if rule.negate and rule.field not in NUMBER_FIELDS.union(words.FLAG_FIELDS):
        raise InputError(f"{place}: negate needs a field of numbers, or of yes and no")
    if rule.codes and rule.field == IGNORE and not rule.unsure:
        raise InputError(f"{place}: codes need a field; to choose rows, use keep or drop")
    codes = {str(code): sources.to_cell(to) for code, to in (rule.codes or {}).items()}
    return replace(rule, codes=codes or None)


class MappedTable:
    """A table with a rule for each column, which is all that the reader goes by.

    The rules are completed in three steps, between which the other tables take theirs. Each step
    is given the names that those know.

    Of several columns with one field, the first that is not blank counts in each row. Any of them
    may stop a row, if the field is a status or a flag.
    """

    vocabulary: Vocabulary

    def __init__(self, table: Table, options: ReadingOptions) -> None:
        self.table, self.options, self.faults = table, options, table.faults
        self.same_trade: list[Column] = []  # As in a Source.
        self.chosen: set[str] = set()  # The fields that the user has assigned.
        ignored = set(map(folded, options.ignore_columns))
        self.rules = {
            c: ColumnRule() for c in table.columns if ignored & {folded(c.label), folded(c.header)}
        }
        for name, header in options.columns.items():
            alike = [c for c in table.columns if folded(c.label) == folded(header)]
            alike = [column for column in alike if column.label == header] or alike
            if alike and name in self.vocabulary.fields and self.field_of(alike[0]) == IGNORE:
                self.rules[alike[0]] = ColumnRule(name)
                self.chosen.add(name)

    def find_parties(self, parties: Set[str]) -> None:
        """The first step, after which rows that are no records can be set aside."""
        self.require(*(("party", "balance") if self.vocabulary is words.ACCOUNTS else self.sides))

    def find_fields(self, assets: Set[str]) -> None:
        """The second step."""

    def check(self, assets: Set[str], ids: Sequence[Column]) -> None:
        """The last step: an error for each column or code that is left in doubt."""

    def field_of(self, column: Column) -> str:
        return self.rules[column].field if column in self.rules else IGNORE

    def every(self, *fields: str) -> list[Column]:
        return [column for column, rule in self.rules.items() if rule.field in fields]

    def candidates(self, *fields: str) -> list[Column]:
        """The columns that hold these fields, or may yet turn out to."""
        return self.every(*fields)

    def __contains__(self, field: str) -> bool:
        return bool(self.every(field))

    def __getitem__(self, field: str) -> Column:
        first, *others = map(self.decoded, self.every(field))
        for other in others:
            first = Column.of(first.header, np.where(first.filled, first.rows(), other.rows()))
        return first

    def decoded(self, column: Column) -> Column:
        """The column with each code that the mapping explains replaced by its meaning."""
        if not (codes := self.rules.get(column, ColumnRule()).codes):
            return column
        cells = objects(codes.get(text_of(cell), cell) for cell in column.cells)
        return Column(column.header, cells, column.codes, column.label)

    @property
    def sides(self) -> list[str]:
        """The fields that name a transaction's two parties."""
        if "counterparty" in self and "side" in self:
            return ["account", "counterparty"]
        return ["payer", "deliverer" if "deliverer" in self and "payee" not in self else "payee"]

    def is_vague(self, field: str) -> bool:
        """Beside securities a sender or a receiver does not say who pays: each sends something."""
        is_told = self.chosen & {"payer", "payee"}
        return field in self and not is_told and self[field].says("vague")

    def require(self, *fields: str) -> None:
        headers = some([repr(header) for header in self.table.header], 12)
        for name in fields:
            if name not in self:
                cure = f"name one {name!r}, or say which it is in a mapping or with --column"
                self.faults.error(self.table.name, f"no {name} column among {headers}; {cure}")

    def summary(self, totals: dict[str, Decimal]) -> Reading:
        """How the table was read."""
        table = self.table
        fields = {c.label: self.field_of(c) for c in table.columns if c.header or c.sample}
        used = {label: f.removeprefix("answer_") for label, f in fields.items() if f != IGNORE}
        ignored, kind = tuple(label for label in fields if label not in used), self.vocabulary.kind
        rows = (f"{row_ranges(numbers)} ({why})" for why, numbers in table.skipped.items())
        skipped = (*rows, *table.notes)
        return Reading(table.name, table.path, kind, len(table), totals, used, ignored, skipped)


class SavedTable(MappedTable):
    """A table that is read as a saved mapping says, with no guessing."""

    def __init__(self, table: Table, source: Source, options: ReadingOptions) -> None:
        decimal, order = source.decimal or options.decimal, source.date_order or options.date_order
        self.vocabulary = VOCABULARIES[source.kind]
        super().__init__(table, replace(options, decimal=decimal, date_order=order))
        self._part, faults = f"[{source.kind}.{source.name}] of the mapping", table.faults
        columns = {_key(column.label): column for column in table.columns}
        for header, rule in source.columns.items():
            column = columns.get(_key(header))
            if column is not None:
                self.rules.setdefault(column, ColumnRule() if rule.field in self.chosen else rule)
            elif rule != ColumnRule() or header in source.same_trade:
                faults.error(table.name, f"there is no column {header!r}, which {self._part} reads")
            else:
                faults.warn(f"{table.name} no longer has the column {header!r} of {self._part}.")
        self.same_trade = [columns[key] for key in map(_key, source.same_trade) if key in columns]
        for column, rule in self.rules.items():
            listed = rule.keep if rule.drop is None else rule.drop
            if listed is not None:
                rows = np.isin(column.map(text_of), listed) == (rule.drop is not None)
                table.drop_rows(rows, f"the mapping does not keep their {column.label!r}")
        for name, value in source.constants.items():
            constant = Column(name, repeated(value, 1), np.zeros(len(table), np.uint8), name)
            table.constants.append(constant)
            self.rules[constant] = ColumnRule(name)
        self.chosen |= {rule.field for rule in self.rules.values()} - {"side"}

    def check(self, assets: Set[str], ids: Sequence[Column]) -> None:
        for column in self.table.columns:
            if problem := self._news_in(column):
                place = f"{self.table.name}, column {printable(column.label, 60)!r} ({column})"
                self.faults.error(place, problem, is_doubt=True)
        # One name may stand in for another, but two figures or parties contradict each other.
        for name in sorted(NUMBER_FIELDS.union(words.PARTY_FIELDS)):
            own = [column for column in self.every(name) if column in self.table.columns]
            for one, other in combinations(own, 2):
                if (one.differs(other) & other.filled).any():
                    problem = f"{one.label!r} and {other.label!r} both give the {name}"
                    self.faults.error(self.table.name, problem)

    def _news_in(self, column: Column) -> str | None:
        """What the mapping does not account for in a column, if anything."""
        rule = self.rules.get(column, ColumnRule())
        if column not in self.rules and (column.header or column.sample):
            return f'it is new to {self._part}; give it a field there, or "{IGNORE}"'
        if rule.unsure:
            return f"{self._part} is unsure of it; check its entry and delete unsure = true"
        if known := rule.codes or (rule.drop is not None and rule.keep):
            texts = {text_of(c) for c in column.cells if not (rule.codes and is_blank(c))}
            open_codes = {c for c, to in (rule.codes or {}).items() if to == UNEXPLAINED}
            if new := sorted(texts - (set(known) - open_codes)):
                return f"{self._part} does not say what {some(list(map(repr, new)))} means"
        return None


def _key(header: str) -> str:
    return " ".join(header.casefold().split())


def saved_table(table: Table, vocabulary: Vocabulary, options: ReadingOptions) -> SavedTable | None:
    """The table under the source whose columns are most like its own, if the mapping has any."""
    own = {_key(column.label) for column in table.columns if column.header or column.sample}
    if not (listed := options.sources_for(vocabulary, table.path)):
        return None
    misfits = [len(own ^ set(map(_key, source.columns))) for source in listed]
    best, *rivals = [s for s, misfit in zip(listed, misfits, strict=True) if misfit == min(misfits)]
    if not min(misfits) and any(bool(rival.files) == bool(best.files) for rival in rivals):
        problem = f"it fits {best.name} and {rivals[0].name} of the mapping; give each its files"
        table.faults.error(table.name, problem)
    # Columns that all bear the names of fields need no mapping.
    is_plain = 2 * min(misfits) > len(own) and own <= set(vocabulary.sure)
    return None if is_plain else SavedTable(table, best, options)
