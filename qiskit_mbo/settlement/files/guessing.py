"""Choosing among rival columns and voicing doubts, and the guess at a table of accounts."""

import difflib
from collections.abc import Callable, Iterator, Sequence, Set
from decimal import Decimal
from functools import cached_property
from itertools import filterfalse, product
from operator import le
from typing import NamedTuple

import numpy as np

from qiskit_mbo._types import Mask
from qiskit_mbo.settlement.batch.currencies import is_currency
from qiskit_mbo.settlement.batch.exact import ONE, ZERO
from qiskit_mbo.settlement.files import words
from qiskit_mbo.settlement.files.cells import folded, numbers_in, text_of
from qiskit_mbo.settlement.files.mapping import NUMBER_FIELDS, ColumnRule, MappedTable
from qiskit_mbo.settlement.files.tables import Column
from qiskit_mbo.settlement.files.words import FLAGS, SIGNS, says, status_of, word_of

ROUNDING = Decimal("0.02")  # Figures that were each rounded to the cent agree to within this.
TRIED = 100  # So many rows or distinct cells show what a column is.
LONGEST_STATUS = 30  # A longer cell is a sentence, in which a word proves little.
_LONGEST_MARK = 25  # The same, for what marks a balance.
_LONGEST_CODE = 3  # A word this short may stand for anything.
_MISSPELLED = 0.8  # A header this like a field's name, by difflib's ratio, earns a remark.
_MOST_CHARGES = 6  # Each column of charges triples the sums to be tried.
_LEAST_PART = 10  # Numbers that all stay below this are more likely grades than money.
_ADVICE = "To explain these files once and for all, draft a mapping: qiskit-mbo map FILE..."

# A plain debit is an overdraft on a statement, but money in hand in the holder's own books.
_CERTAIN_SIGNS = frozenset(("crdt", "dbit", "long", "short", "shor"))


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
        return self.vocabulary.meaning(column.header)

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

    def assign(self, column: Column, field: str) -> None:
        scale = words.split_scale(column.header)[1] if field in NUMBER_FIELDS else None
        self.doubts.pop(column, None)
        self.rules[column] = ColumnRule(field, scale=scale or ONE)
        if scale:
            self.faults.warn(f"{self.table.name}: {column.label!r} is multiplied by {scale:,}.")

    def release(self, field: str) -> None:
        """Take back the field's columns, which are then judged like any other."""
        self.rules = {column: rule for column, rule in self.rules.items() if rule.field != field}

    def choose(self, field: str, rivals: Sequence[Column], known: Set[str] | None = None) -> None:
        """Give a field that has no column the likeliest one.

        Of columns of names, one that has some of the ``known`` names comes first. Two that
        name the same things in other words are as good as each other.
        """

        def standing(column: Column) -> tuple[bool, int]:
            is_strange = bool(known and known.isdisjoint(map(text_of, column.cells)))
            meaning = self.meaning(column)
            return is_strange, (meaning if meaning.field == field else words.Meaning()).rank

        if field not in self and rivals:
            self.assign(best := min(rivals, key=lambda c: (standing(c), not c.is_isins)), field)
            for rival in (c for c in rivals if c is not best and standing(c) == standing(best)):
                if rival.differs(best).any() and (known is None or not _is_alias(rival, best)):
                    problem = f"{best.label!r} and {rival.label!r} could each be the {field}"
                    self.doubts[rival] = Doubt(problem, field)

    def voice_doubts(self) -> None:
        for column in self.spare():
            self.doubts[column] = next(self.suspect(column), HARMLESS)
        for column in self.every("amount", "balance", "quantity"):
            for text in (column.header, *self.table.captions):
                if words.split_scale(text)[1] and self.rules[column].scale == 1:
                    said = f"{text[:80]!r} is not acted on; a mapping can give the column a scale"
                    self.doubts.setdefault(column, remark(said))
        for column in filter(self.doubts.__contains__, self.table.columns):
            (problem, field, refuses), label = self.doubts[column], column.label[:80]
            place, is_used = f"{self.table.name}, column {label!r} ({column})", column in self.rules
            if refuses and not self.table.is_ours:
                read = f' If so, read it with --column "{field}={label}".'
                skip = f' If it has no bearing, pass over it with --ignore-column "{label}"'
                cures = (read if field else "") + ("" if is_used else skip)
                self.faults.error(place, f"{problem}.{cures}", is_doubt=True)
            elif problem and (refuses or is_used):
                self.faults.warn(f"{place}{' is not used' if refuses else ''}: {problem}.")
            elif problem:
                said = f"{self.table.name}: column {label!r} {problem} but is not used."
                cure = "" if self.table.is_ours else " A mapping or --ignore-column settles this."
                self.faults.warn(said + cure)
        if self.faults.errors:
            self.faults.advice = _ADVICE

    def suspect(self, column: Column) -> Iterator[Doubt]:
        """Reasons to doubt a spare column, or ``HARMLESS``. The first one counts."""
        if column.says("free_text", "aside") or self.meaning(column).field:
            return
        fields = [folded(field) for field in self.vocabulary.sure if len(field) > _LONGEST_CODE]
        is_misspelled = difflib.get_close_matches(folded(column.header), fields, 1, _MISSPELLED)
        is_rule = column.says("rule") or (is_misspelled and not column.says("money"))
        if is_rule and column.says_something:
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
    for row in np.flatnonzero(rows)[:TRIED].tolist():
        readings = product(*(numbers_in(column[row]) or {ZERO} for column in columns))
        if not any(test(*map(abs, sizes)) for sizes in readings):
            return False
    return True


def is_net_of(net: Column, gross: Column, charges: Sequence[Column]) -> bool:
    """Whether the charges, each added, taken off or left out, make up the difference."""

    def adds_up(one: Decimal, other: Decimal, *extras: Decimal) -> bool:
        sums = map(sum, product(*({extra, -extra, ZERO} for extra in extras)))
        return any(abs(one - other - extra) < ROUNDING for extra in sums)

    is_whole = bool(charges) and not (gross.filled & ~net.filled).any()
    return is_whole and holds(adds_up, [net, gross, *charges[:_MOST_CHARGES]], net.differs(gross))


def _is_alias(one: Column, other: Column) -> bool:
    pairs = set(zip(one.map(text_of)[one.filled], other.map(text_of)[one.filled], strict=True))
    firsts, seconds = map(set, zip(*pairs, strict=True))
    is_paired = len(firsts) == len(seconds) == len(pairs) and firsts.isdisjoint(seconds)
    return is_paired and not (one.filled & ~other.filled).any()


class AccountGuess(Guess):
    """The transactions help to tell which columns hold the parties and the assets."""

    vocabulary = words.ACCOUNTS

    def find_parties(self, parties: Set[str]) -> None:
        self.choose("party", self.spare("party"), parties)
        sizes = self.named("balance", lambda column: column.is_numbers)
        if "balance" not in self and len(sizes) == 2 and (sizes[0].filled ^ sizes[1].filled).all():
            # One is for cash, and the other for securities.
            for column in sizes:
                self.assign(column, "balance")
        for field in self.vocabulary.sure[2:]:
            self.choose(field, self.named(field, lambda c: c.is_numbers or not c.sample))
        self.require("party", "balance")

    def find_fields(self, assets: Set[str]) -> None:
        securities = set(filterfalse(is_currency, assets))
        others = [column for column in self.spare() if not column.says("statistic")]
        evident = [c for c in others if (c.is_currencies or c.is_isins) and not c.says("free_text")]
        evident = evident or [c for c in others if c.names(assets) and not c.is_numbers]
        named = [column for column in self.spare("asset") if column.sample and not column.is_dates]
        needed = named if "party" in self and self["party"].has_repeats else []
        # A holding is often listed with the currency that it is priced in, and cash with no ISIN.
        held = [c for c in named if c.is_isins or not securities.isdisjoint(c.texts)]
        self.choose("asset", held or self.named("asset") or evident or needed, securities)
        if "asset" in self and "asset" not in self.chosen and not self["asset"].filled.all():
            for column in [c for c in self.spare("asset") if c.is_currencies][:1]:
                self.assign(column, "asset")
        for column in self.spare("sign") + self.spare():
            signs = self._signs(column)
            is_bare = self.meaning(column).field == "sign" and not any(map(str.isalpha, signs))
            if signs and signs <= (SIGNS.keys() if is_bare else _CERTAIN_SIGNS):
                self.choose("sign", [column])

    def check(self, assets: Set[str], ids: Sequence[Column]) -> None:
        self._traded = assets
        blocked = [c for c in self.spare() if c.is_numbers and c.says("encumbrances")]
        is_guessed = "balance" in self and "balance" not in self.chosen
        for free in self.spare("balance") if is_guessed else ():
            if free.says("free_balance") and is_net_of(free, self["balance"], blocked):
                self.release("balance")
                self.assign(free, "balance")
        self.voice_doubts()

    def suspect(self, column: Column) -> Iterator[Doubt]:
        signs, is_named = self._signs(column), self.meaning(column).field == "sign"
        is_signs = bool(signs) and signs <= SIGNS.keys() and (is_named or is_unknown(column))
        for word in sorted(word for word in signs if SIGNS.get(word) == -1):
            if is_signs or is_named or len(word) > _LONGEST_CODE:
                yield Doubt(f"{word!r} may make a balance negative", "sign" if is_signs else "")
        if not column.is_numbers:
            yield from self._of_assets(column)
        elif column.says_something and column.header in self._traded:
            yield Doubt("each asset's balance needs a row of its own")
        if is_signs or column.says("free_text"):
            yield HARMLESS
        is_for_others = column.says("eligible") and not column.says("final")
        if column.is_flags and not column.says("aside") and not is_for_others:
            said = {FLAGS[word] for word in column.words}
            bars = column.says("encumbrances", "bars", "closed", "negative")
            opens = column.says("gate", "weak_gate", "free_balance")
            if True in said if bars else opens and False in said:
                yield Doubt("some balances may be negative, or not free to use")
        if column.is_numbers and "balance" in self:
            yield from self._of_balances(column)
        for text in () if column.is_numbers else column.texts:
            is_marked = len(text) < _LONGEST_MARK and says(text, "encumbrances", "closed")
            if is_marked or status_of(text) == "hold":
                yield Doubt(f"a balance marked {text!r} may not be free to use")
        if column.says("status") and column.varies and not all(map(status_of, column.sample)):
            yield remark("has statuses that may bar an account")
        yield from super().suspect(column)

    def _signs(self, column: Column) -> set[str]:
        if column.says("free_text", "term"):
            return set()
        signs = {word_of(cell) for cell in column.cells[:TRIED] if cell != ""}
        return signs if "+" in signs or self.meaning(column).field == "sign" else signs - {"-"}

    def _of_assets(self, column: Column) -> Iterator[Doubt]:
        if "asset" not in self:
            is_money = column.says("currency") or (column.is_currencies and is_unknown(column))
            if is_money and len(column.texts) > 1:
                yield Doubt("it may be the currency of the balances", "asset")
        elif "asset" not in self.chosen and (column.is_isins or column.names(self._traded)):
            names = (own.map(text_of)[column.filled] for own in (self["asset"], column))
            for own, other in dict.fromkeys(zip(*names, strict=True)):
                is_hidden = is_currency(own) or (other in self._traded and own not in self._traded)
                if own != other and (not own or (is_hidden and not is_currency(other))):
                    yield Doubt(f"{other!r} may be what is held, and not {own or 'cash'!r}")

    def _of_balances(self, column: Column) -> Iterator[Doubt]:
        own, field = self["balance"], self.meaning(column).field
        is_free = own.says("free_balance")
        if column.says("limits") or field in ("credit_limit", "pool_limit"):
            if column.says_something and "credit_limit" not in self.chosen:
                is_sum = not (column.is_flags or column.says("statistic", "of_a_pool"))
                yield Doubt("it may be credit that can be drawn", "credit_limit" if is_sum else "")
        elif column.says("encumbrances") and not column.says("label"):
            is_moot = is_free or not column.says_something
            yield HARMLESS if is_moot else Doubt(f"so much of {own.label!r} may not be free to use")
        elif column.says("free_balance") or field == "balance":
            if "balance" in self.chosen or is_free or not column.differs(own).any():
                yield HARMLESS
            if column.says("another_time"):
                yield remark("holds balances")
            yield Doubt(f"it differs from {own.label!r}, and may be what can be used", "balance")
        elif column.header and is_unknown(column) and not column.says("rule", "another_time"):
            sizes = [size for cell in column.sample for size in numbers_in(cell)]
            is_part = min(sizes) >= 0 and max(sizes) >= _LEAST_PART and column.differs(own).any()
            if is_part and not is_free and holds(le, [column, own], column.filled):
                yield Doubt("it may be the blocked or the free part of the balance")
