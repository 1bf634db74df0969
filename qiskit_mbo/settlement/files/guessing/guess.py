"""What all guesses share: choosing among rival columns, and voicing doubts."""

import difflib
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from decimal import Decimal
from functools import cached_property
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from qiskit_mbo._types import Mask
from qiskit_mbo.settlement.batch.exact import ONE, ZERO
from qiskit_mbo.settlement.batch.faults import printable
from qiskit_mbo.settlement.files.cells import folded, possible_values, text_of
from qiskit_mbo.settlement.files.headers import (
    LIKELY,
    REASON_COLUMN,
    SET_ASIDE,
    Meaning,
    split_scale,
)
from qiskit_mbo.settlement.files.mapping import NUMBER_FIELDS, ColumnRule, MappedTable
from qiskit_mbo.settlement.files.tables import Column
from qiskit_mbo.settlement.files.words import FLAGS

ADVICE = "To explain these files once and for all, draft a mapping: qiskit-mbo map FILE..."
ROUNDING = Decimal("0.02")
_ROWS_TRIED = 100


class Doubt(NamedTuple):
    """Why a column that is not read may matter.

    Attributes:
        field: One that the column's cells have been found to fit, as they stand.
        refuses: Whether it stops the reading, or is only a warning.
    """

    problem: str
    field: str | None = None
    refuses: bool = True


HARMLESS = Doubt("", refuses=False)


def remark(problem: str) -> Doubt:
    return Doubt(problem, refuses=False)


class Guess(MappedTable):
    """A table whose rules are guessed. Each column is read, found harmless, or in ``doubts``."""

    @cached_property
    def doubts(self) -> dict[Column, Doubt]:
        return {}

    def meaning(self, column: Column) -> Meaning:
        return self.vocabulary.meaning(column.header) or Meaning("", 2 * LIKELY)

    def spare(self, *fields: str) -> list[Column]:
        """The columns with cells that have no rule so far; or those whose header names a field."""
        return [
            column
            for column in self.table.columns
            if column not in self.rules and column not in self.doubts
            if folded(column.header) != folded(REASON_COLUMN)
            if not column.header.startswith(SET_ASIDE)
            if (self.meaning(column).field in fields if fields else column.sample)
        ]

    def sure(self, field: str) -> list[Column]:
        """Those whose header is enough, whatever their cells."""
        return [column for column in self.spare(field) if self.meaning(column).rank < LIKELY]

    def candidates(self, *fields: str) -> list[Column]:
        return self.every(*fields) + self.spare(*fields)

    def assign(self, column: Column, field: str) -> None:
        scale = split_scale(column.header)[1] if field in NUMBER_FIELDS else None
        self.doubts.pop(column, None)
        self.rules[column] = ColumnRule(field, scale=scale or ONE)
        if scale:
            self.faults.warn(f"{self.table.name}: {column.label!r} is multiplied by {scale:,}.")

    def release(self, field: str) -> list[Column]:
        """Take back the field's columns, which are then judged like any other."""
        return [column for column in self.every(field) if self.rules.pop(column)]

    def has_values(self, field: str) -> bool:
        return any(column.sample for column in self.every(field))

    def choose(self, field: str, rivals: Sequence[Column], known: Set[str] | None = None) -> None:
        """Give a field that has no column the likeliest one.

        Of columns of names, one that has some of the ``known`` names comes first. Two that
        name the same things in other words are as good as each other.
        """

        def standing(column: Column) -> tuple[bool, int]:
            is_strange = bool(known and known.isdisjoint(map(text_of, column.cells)))
            named, rank = self.meaning(column)
            return is_strange, rank if named == field else 2 * LIKELY

        if field in self or not rivals:
            return
        self.assign(best := min(rivals, key=lambda c: (standing(c), not c.is_isins)), field)
        for rival in rivals:
            if (
                rival is not best
                and standing(rival) == standing(best)
                and rival.differs(best).any()
            ):
                if known is None or not _is_alias(rival, best):
                    problem = f"{best.label!r} and {rival.label!r} could each be the {field}"
                    self.doubts[rival] = Doubt(problem, field)

    def suspect(self, column: Column) -> Iterable[Doubt]:
        """Reasons to doubt a spare column, or ``HARMLESS``. The first one counts."""
        return ()

    def voice_doubts(self) -> None:
        for column in self.spare():
            if column not in self.rules:
                doubts = chain(self.suspect(column), self._oddities(column))
                self.doubts[column] = next(doubts, HARMLESS)
        for column in self.every("amount", "balance", "quantity"):
            for text in (
                [column.header, *self.table.captions] if self.rules[column].scale == 1 else ()
            ):
                if split_scale(text)[1]:
                    said = f"{text[:80]!r} is not acted on; a mapping can give the column a scale"
                    self.doubts.setdefault(column, remark(said))
        for column in self.table.columns:
            problem, field, refuses = self.doubts.get(column, HARMLESS)
            label = printable(column.label, 80)
            if refuses and not self.is_ours:
                cure = f"If so, read it with --column {_quoted(f'{field}={label}')}. " * bool(field)
                if column not in self.rules:
                    cure += (
                        f"If it has no bearing, pass over it with --ignore-column {_quoted(label)}"
                    )
                place = f"{self.table.name}, column {label!r} ({column})"
                self.faults.error(place, f"{problem}. {cure}".rstrip(), is_doubt=True)
            elif problem and column in self.rules:
                self.faults.warn(f"{self.table.name}, column {label!r}: {problem}.")
            elif problem:
                said = f"is not used, though {problem}" if refuses else f"{problem} but is not used"
                cure = "" if self.is_ours else " A mapping or --ignore-column settles this."
                self.faults.warn(f"{self.table.name}: column {label!r} {said}.{cure}")
        if self.faults.errors and not self.is_ours:
            self.faults.advice = ADVICE

    def _oddities(self, column: Column) -> Iterator[Doubt]:
        if column.says("free_text", "aside") or self.meaning(column).field:
            return
        fields = [folded(field) for field in self.vocabulary.sure if len(field) > 3]
        is_misspelled = difflib.get_close_matches(folded(column.header), fields, 1, 0.8)
        if column.says_something and (column.says("rule") or is_misspelled):
            yield remark("looks like a rule")
        elif is_unknown(column) and column.is_among(FLAGS) and column.varies:
            yield remark("says yes or no of each row")
        elif is_unknown(column) and column.header and has_figures(column):
            yield remark("holds numbers")


def is_unknown(column: Column) -> bool:
    """Whether the header gives no reason to think the column harmless."""
    return not column.says("free_text", "label", "statistic", "charges", "accrued", "aside")


def has_figures(column: Column) -> bool:
    return column.is_numbers and column.says_something


def holds(test: Callable[..., object], columns: Sequence[Column], rows: Mask) -> bool:
    """Whether in the first of these rows the columns' sizes pass, under some decimal mark."""
    return all(
        any(
            test(*map(abs, sizes))
            for sizes in product(*(possible_values(c[row]) or {ZERO} for c in columns))
        )
        for row in np.flatnonzero(rows)[:_ROWS_TRIED].tolist()
    )


def is_net_of(net: Column, gross: Column, charges: Sequence[Column]) -> bool:
    """Whether the charges, each added, taken off or left out, make up the difference."""

    def adds_up(one: Decimal, other: Decimal, *extras: Decimal) -> bool:
        sums = map(sum, product(*((extra, -extra, ZERO) for extra in extras)))
        return any(abs(one - other - extra) < ROUNDING for extra in sums)

    is_whole = bool(charges) and not (gross.filled > net.filled).any()
    return is_whole and holds(adds_up, [net, gross, *charges[:6]], net.differs(gross))


def _is_alias(one: Column, other: Column) -> bool:
    pairs = set(zip(one.map(text_of)[one.filled], other.map(text_of)[one.filled], strict=True))
    return all(len({pair[side] for pair in pairs}) == len(pairs) for side in (0, 1)) and (
        not (one.filled > other.filled).any() and set(one.texts).isdisjoint(other.texts)
    )


def _quoted(text: str) -> str:
    return text if text.replace("=", "").replace("_", "").isalnum() else f'"{text}"'
