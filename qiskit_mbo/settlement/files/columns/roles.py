"""Which column of a table holds which field, and what is said of the others."""

import difflib
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from qiskit_mbo._types import Mask
from qiskit_mbo.settlement.batch.batch import Reading
from qiskit_mbo.settlement.batch.faults import Faults, printable, some
from qiskit_mbo.settlement.files.cells.text import folded
from qiskit_mbo.settlement.files.columns import hints
from qiskit_mbo.settlement.files.columns.content import Content
from qiskit_mbo.settlement.files.columns.headers import CHOSEN, LIKELY, Meaning, Vocabulary
from qiskit_mbo.settlement.files.columns.options import Options
from qiskit_mbo.settlement.files.columns.vocabularies import REASON_COLUMN, SET_ASIDE
from qiskit_mbo.settlement.files.tables.table import Column, Table


class Spare(NamedTuple):
    """A column that holds no field so far. ``field`` is what its header may name."""

    at: int
    header: str
    field: str | None
    content: Content


class Roles:
    """Starts from the headers that are enough by themselves.

    Attributes:
        fields: The column of each field.
        statuses: The columns of status words, of which there may be several.
        refused: The columns that have an error.
    """

    def __init__(
        self, table: Table, vocabulary: Vocabulary, options: Options, faults: Faults
    ) -> None:
        self.table, self.vocabulary, self.options, self.faults = table, vocabulary, options, faults
        self.fields: dict[str, int] = {}
        self.statuses: list[int] = []
        self.refused: set[int] = set()
        self._contents = [Content(column) for column in table.columns]
        self._meanings: dict[int, Meaning] = {}
        self._closed: set[int] = set()
        ignored = {folded(header) for header in options.ignored}
        for index, header in enumerate(table.header):
            meaning = vocabulary.meaning(header, options.columns)
            is_inert = folded(header) == folded(REASON_COLUMN) or header.startswith(SET_ASIDE)
            is_chosen = meaning is not None and meaning.rank == CHOSEN
            if not is_chosen and (is_inert or folded(self.label(index)) in ignored):
                self._closed.add(index)
            elif meaning:
                self._meanings[index] = meaning
        for field in vocabulary.fields:
            self._take_best(field, [i for i in self._named(field) if self._rank(i) < LIKELY])

    def __contains__(self, field: str) -> bool:
        return field in self.fields

    def __getitem__(self, field: str) -> Column:
        return self.table.columns[self.fields[field]]

    def content(self, field: str) -> Content:
        return self._contents[self.fields[field]]

    def has_values(self, field: str) -> bool:
        return field in self and bool(self.content(field).cells)

    def is_chosen(self, field: str) -> bool:
        """Whether the user has mapped the field's column."""
        return field in self and self._meanings.get(self.fields[field]) == (field, CHOSEN)

    def label(self, index: int) -> str:
        return self.table.columns[index].header or f"column {index + 1}"

    def keep_rows(self, kept: Mask) -> None:
        self.table = self.table.take(kept)
        self._contents = [Content(column) for column in self.table.columns]

    def spare(self, field: str | None = None) -> Iterator[Spare]:
        """The columns still to be judged; or those that may name ``field``, the likeliest first."""
        for index in self._named(field) if field else range(len(self._contents)):
            if index not in {*self.fields.values(), *self.statuses, *self._closed}:
                meaning, content = self._meanings.get(index), self._contents[index]
                if content.cells or field:
                    yield Spare(index, content.column.header, meaning and meaning.field, content)

    def adopt(self, field: str, candidates: list[Spare]) -> None:
        """Take the likeliest candidate, unless the field has a column already."""
        if field not in self:
            self._take_best(field, [spare.at for spare in candidates])

    def close(self, spare: Spare) -> None:
        """Pass over a column that is known to be harmless."""
        self._closed.add(spare.at)

    def pass_over(self, index: int) -> None:
        """The same for any column, even one that its header gave a field."""
        self._closed.add(index)
        self.fields = {field: at for field, at in self.fields.items() if at != index}

    def refuse(self, spare: Spare, problem: str, field: str | None = None) -> None:
        """``field`` is what the column could be mapped to."""
        label = self.label(spare.at)
        cure = f"Read it with --column {_quoted(f'{field}={label}')}" if field else "Mend the file"
        self.faults.error(
            f"{self.table.name}, column {printable(label, 60)!r} ({spare.content})",
            f"{problem}. {cure}, or pass over it with --ignore-column {_quoted(label)}",
        )
        self.refused.add(spare.at)
        self.close(spare)

    def warn(self, spare: Spare, doubt: str) -> None:
        self.faults.warn(
            f"{self.table.name}: column {printable(self.label(spare.at), 60)!r} {doubt} but is "
            "not used. Read it with --column, or silence this with --ignore-column."
        )
        self.close(spare)

    def warn_of_the_rest(self) -> None:
        """Point out each column that nothing shows to be harmless."""
        fields = [folded(field) for field in self.vocabulary.aliases if len(field) > 3]
        for spare in self.spare():
            header, content = spare.header, spare.content
            if hints.FREE_TEXT(header) or spare.field or not content.says_something:
                continue
            if hints.RULE(header) or difflib.get_close_matches(folded(header), fields, 1, 0.8):
                self.warn(spare, "looks like a rule")
            elif is_unknown(spare) and content.is_flags and content.varies:
                self.warn(spare, "says yes or no of each row")
            elif is_unknown(spare) and header and content.is_numbers:
                self.warn(spare, "holds numbers")

    def require(self, *fields: str) -> None:
        headers = some([repr(header) for header in self.table.header], 12)
        for field in fields:
            if field not in self:
                self.faults.error(
                    self.table.name,
                    f"no {field} column among {headers}; name one {field!r}, or give the column "
                    f"mapping {field}=HEADER (--column)",
                )

    def used(self) -> dict[int, str]:
        used = dict.fromkeys(self.statuses, "status") | {i: f for f, i in self.fields.items()}
        return dict(sorted(used.items()))

    def account(self, path: Path | None, totals: dict[str, Decimal]) -> Reading:
        """How the table was read."""
        used, table = self.used(), self.table
        ignored = [
            self.label(index)
            for index, column in enumerate(table.columns)
            if index not in used and (column.header or column.filled.any())
        ]
        fields = {self.label(index): field.removeprefix("answer_") for index, field in used.items()}
        kind = self.vocabulary.kind
        return Reading(
            table.name, path, kind, len(table), totals, fields, (*ignored,), table.skips()
        )

    def _rank(self, index: int) -> int:
        return self._meanings[index].rank if index in self._meanings else 2 * LIKELY

    def _named(self, field: str) -> list[int]:
        return sorted((i for i, m in self._meanings.items() if m.field == field), key=self._rank)

    def _take_best(self, field: str, indices: list[int]) -> None:
        if not indices:
            return
        best = self.fields[field] = min(indices, key=self._rank)
        rivals = [index for index in indices if self._rank(index) == self._rank(best)]
        first = self._contents[best]
        if any(self._contents[index].differs_from(first.column) for index in rivals[1:]):
            self.faults.error(
                self.table.name,
                f"columns {some([repr(self.label(index)) for index in rivals])} could each be the "
                f"{field}; rename one, or choose with the column mapping {field}=HEADER (--column)",
            )
            self._closed.update(rivals)


def is_unknown(spare: Spare) -> bool:
    """Whether the header gives no reason to think the column harmless."""
    known = hints.FREE_TEXT, hints.LABEL, hints.STATISTIC, hints.CHARGES, hints.ACCRUED
    return not any(hint(spare.header) for hint in known)


def _quoted(text: str) -> str:
    return text if text.replace("=", "").replace("_", "").isalnum() else f'"{printable(text, 80)}"'
