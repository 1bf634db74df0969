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
from qiskit_mbo.settlement.files import words
from qiskit_mbo.settlement.files.cells import folded, possible_values, text_of
from qiskit_mbo.settlement.files.mapping import NUMBER_FIELDS, ColumnRule, MappedTable
from qiskit_mbo.settlement.files.tables import Column

ROUNDING = Decimal("0.02")
_ADVICE = "To explain these files once and for all, draft a mapping: qiskit-mbo map FILE..."
_ROWS_TRIED = 100
_UNNAMED = words.Meaning("", 2 * words.LIKELY)


class Doubt(NamedTuple):
    """Why a column may matter. ``field`` is one that its cells have been found to fit."""

    problem: str
    field: str = ""
    refuses: bool = True


HARMLESS = Doubt("", refuses=False)


def remark(problem: str) -> Doubt:
    return Doubt(problem, refuses=False)


class Guess(MappedTable):
    """A table whose rules are guessed. Each column is read, found harmless, or in ``doubts``."""

    @cached_property
    def doubts(self) -> dict[Column, Doubt]:
        return {}

    def meaning(self, column: Column) -> words.Meaning:
        return self.vocabulary.meaning(column.header) or _UNNAMED

    def spare(self, *fields: str) -> list[Column]:
        """The columns with cells that have no rule so far; or those whose header names a field."""
        return [
            column
            for column in self.table.columns
            if column not in self.rules and column not in self.doubts
            if folded(column.header) != folded(words.REASON_COLUMN)
            if not column.header.startswith(words.SET_ASIDE)
            if (self.meaning(column).field in fields if fields else column.sample)
        ]

    def named(self, field: str, fits: Callable[[Column], object] = lambda _: False) -> list[Column]:
        """Those whose header is enough to name the field, or suggests it and whose cells fit."""
        return [c for c in self.spare(field) if self.meaning(c).rank < words.LIKELY or fits(c)]

    def candidates(self, *fields: str) -> list[Column]:
        return self.every(*fields) + self.spare(*fields)

    def has_values(self, field: str) -> bool:
        return any(column.sample for column in self.every(field))

    def assign(self, column: Column, field: str) -> None:
        scale = words.split_scale(column.header)[1] if field in NUMBER_FIELDS else None
        self.doubts.pop(column, None)
        self.rules[column] = ColumnRule(field, scale=scale or ONE)
        if scale:
            self.faults.warn(f"{self.table.name}: {column.label!r} is multiplied by {scale:,}.")

    def release(self, field: str) -> list[Column]:
        """Take back the field's columns, which are then judged like any other."""
        return [column for column in self.every(field) if self.rules.pop(column)]

    def choose(self, field: str, rivals: Sequence[Column], known: Set[str] | None = None) -> None:
        """Give a field that has no column the likeliest one.

        Of columns of names, one that has some of the ``known`` names comes first. Two that
        name the same things in other words are as good as each other.
        """

        def standing(column: Column) -> tuple[bool, int]:
            is_strange = bool(known and known.isdisjoint(map(text_of, column.cells)))
            meaning = self.meaning(column)
            return is_strange, (meaning if meaning.field == field else _UNNAMED).rank

        if field not in self and rivals:
            self.assign(best := min(rivals, key=lambda c: (standing(c), not c.is_isins)), field)
            for rival in (c for c in rivals if c is not best and standing(c) == standing(best)):
                if rival.differs(best).any() and (known is None or not _is_alias(rival, best)):
                    problem = f"{best.label!r} and {rival.label!r} could each be the {field}"
                    self.doubts[rival] = Doubt(problem, field)

    def suspect(self, column: Column) -> Iterable[Doubt]:
        """Reasons to doubt a spare column, or ``HARMLESS``. The first one counts."""
        return ()

    def voice_doubts(self) -> None:
        for column in self.spare():
            self.doubts[column] = next(chain(self.suspect(column), self._odd(column)), HARMLESS)
        for column in self.every("amount", "balance", "quantity"):
            for text in (column.header, *self.table.captions):
                if words.split_scale(text)[1] and self.rules[column].scale == 1:
                    said = f"{text[:80]!r} is not acted on; a mapping can give the column a scale"
                    self.doubts.setdefault(column, remark(said))
        for column in filter(self.doubts.__contains__, self.table.columns):
            (problem, field, refuses), label = self.doubts[column], column.label[:80]
            place = f"{self.table.name}, column {label!r} ({column})"
            if refuses and not self.is_ours:
                flag = f" If so, read it with --column {_quoted(f'{field}={label}')}." * bool(field)
                other = f" If it has no bearing, pass over it with --ignore-column {_quoted(label)}"
                cures = flag + other * (column not in self.rules)
                self.faults.error(place, f"{problem}.{cures}", is_doubt=True)
            elif problem and (refuses or column in self.rules):
                self.faults.warn(f"{place}{' is not used' * refuses}: {problem}.")
            elif problem:
                said = f"{self.table.name}: column {label!r} {problem} but is not used."
                cure = "" if self.is_ours else " A mapping or --ignore-column settles this."
                self.faults.warn(said + cure)
        if self.faults.errors:
            self.faults.advice = _ADVICE

    def _odd(self, column: Column) -> Iterator[Doubt]:
        if column.says("free_text", "aside") or self.meaning(column).field:
            return
        fields = [folded(field) for field in self.vocabulary.sure if len(field) > 3]
        is_misspelled = difflib.get_close_matches(folded(column.header), fields, 1, 0.8)
        if column.says_something and (
            column.says("rule") or (is_misspelled and not column.says("money"))
        ):
            yield remark("looks like a rule")
        elif is_unknown(column) and column.is_flags and column.varies:
            yield remark("says yes or no of each row")
        elif is_unknown(column) and column.header and column.is_numbers and column.says_something:
            yield remark("holds numbers")


def is_unknown(column: Column) -> bool:
    """Whether the header gives no reason to think the column harmless."""
    return not column.says("free_text", "label", "statistic", "charges", "accrued", "aside")


def holds(test: Callable[..., object], columns: Sequence[Column], rows: Mask) -> bool:
    """Whether in the first of these rows the columns' sizes pass, under some decimal mark."""
    for row in np.flatnonzero(rows)[:_ROWS_TRIED].tolist():
        readings = product(*(possible_values(column[row]) or {ZERO} for column in columns))
        if not any(test(*map(abs, sizes)) for sizes in readings):
            return False
    return True


def is_net_of(net: Column, gross: Column, charges: Sequence[Column]) -> bool:
    """Whether the charges, each added, taken off or left out, make up the difference."""

    def adds_up(one: Decimal, other: Decimal, *extras: Decimal) -> bool:
        sums = map(sum, product(*({extra, -extra, ZERO} for extra in extras)))
        return any(abs(one - other - extra) < ROUNDING for extra in sums)

    is_whole = bool(charges) and not (gross.filled > net.filled).any()
    return is_whole and holds(adds_up, [net, gross, *charges[:6]], net.differs(gross))


def _is_alias(one: Column, other: Column) -> bool:
    pairs = set(zip(one.map(text_of)[one.filled], other.map(text_of)[one.filled], strict=True))
    firsts, seconds = map(set, zip(*pairs, strict=True))
    is_paired = len(firsts) == len(seconds) == len(pairs) and firsts.isdisjoint(seconds)
    return is_paired and not (one.filled > other.filled).any()


def _quoted(text: str) -> str:
    return text if text.replace("=", "").replace("_", "").isalnum() else f'"{text}"'
