"""Guessing the columns of an answer: each is checked, known to be harmless, or spoken of."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qiskit_mbo._types import Indices
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.columns import filled
from qiskit_mbo.settlement.batch.faults import Faults
from qiskit_mbo.settlement.files import words
from qiskit_mbo.settlement.files.cells import text_of
from qiskit_mbo.settlement.files.guessing.guess import HARMLESS, Doubt, Guess, is_unknown, remark
from qiskit_mbo.settlement.files.guessing.transactions import TransactionGuess
from qiskit_mbo.settlement.files.mapping import STATED_FIELDS, ColumnRule
from qiskit_mbo.settlement.files.tables import Column

_DECIDING = "settled", "settled_amount", "settled_quantity"


class AnswerGuess(Guess):
    """The batch helps to tell what an answer's columns state."""

    def compare(self, batch: Batch, positions: Indices) -> None:
        """Complete the rules. ``positions`` has the transaction of each row."""
        self._batch, self._positions, details = batch, positions, batch.transactions.details
        # A settled.csv carries other columns along, the instructions' old statuses too.
        for column in self.spare() * (self.table.header[:5] == words.OUR_HEADER):
            own = details.get(column.header)
            if own is not None and (column.map(text_of) == own[positions]).all():
                self.rules[column] = ColumnRule()
                if self.meaning(column).field and False in map(words.outcome_of, column.cells):
                    problem = "it only repeats the batch's, so every row is read as settled"
                    self.doubts[column] = remark(problem)
        for field in _DECIDING[1:]:
            self.choose(field, self.named(field, lambda column: column.is_numbers))
        self._find_terms(batch)
        for column in filter(self._is_outcome, self.spare("settled") + self.spare()):
            self.assign(column, "settled")
        for text in self.table.captions * ("settled" not in self):
            if words.says(text, "failure"):
                problem = f"it is headed {text[:60]!r}, so it may list what did not settle"
                self.faults.error(self.table.name, f"{problem}; add a status")
        self.voice_doubts()

    def _find_terms(self, batch: Batch) -> None:
        # No column of a transaction is required, so what their guess objects to does not count.
        options = replace(self.options, ignore_columns=[column.label for column in self.rules])
        trades = TransactionGuess(self.table, words.TRANSACTIONS, options, Faults(limit=None))
        trades.find_parties(set(batch.accounts.party))
        trades.find_fields(set(batch.accounts.asset))
        if not trades.every("payer", "payee", "deliverer"):
            trades.choose("account", trades.spare("account"))
        if "account" not in trades or "counterparty" not in trades:
            trades.release("side")
        # Here a security is checked without its quantity, and a quantity without its security.
        own = [c for c in trades.spare() if c.header not in batch.transactions.details]
        trades.choose("security", [c for c in trades.spare("security") if c in own and c.is_isins])
        trades.choose("quantity", [c for c in own if c in trades.spare("quantity") if c.is_numbers])
        self.chosen |= trades.chosen
        for column, rule in trades.rules.items():
            if rule.field in STATED_FIELDS:
                self.rules.setdefault(column, rule)
            elif rule.field not in ("status", "cancelled", "price", "percent_price", "date"):
                self.doubts.setdefault(column, HARMLESS)

    def _is_outcome(self, column: Column) -> bool:
        outcomes = _outcomes(column)
        is_status = column.says("status", "maybe_status") and is_unknown(column)
        if is_status or self.meaning(column).field == "settled":
            return True in outcomes or set(map(words.status_of, column.sample)) != {"sound"}
        if self.every(*_DECIDING):
            is_told = not column.says("free_text")
        else:
            is_told = True in outcomes or bool(column.filled.all())
        is_words = bool(outcomes) and None not in outcomes and not column.says("kind")
        return is_words and is_told and column.header not in self._batch.transactions.details

    def suspect(self, column: Column) -> Iterator[Doubt]:
        items, is_decided = self._batch.transactions, bool(self.every(*_DECIDING))
        has_gaps = not column.filled.all()

        def repeats(*fields: str) -> bool:
            own = (Column.of("", items.arrays[field][self._positions]) for field in fields)
            return not all(column.differs(values).any() for values in own)

        if column.header in items.details:
            yield HARMLESS
        if not is_decided:
            is_failure = column.says("failure") or (has_gaps and column.says("reason"))
            is_flag = column.is_flags and is_unknown(column)
            is_marked = column.says_something if is_failure else is_flag
            if is_marked or False in _outcomes(column):
                yield Doubt("it may say that some rows did not settle, which takes a 'status'")
            if column.is_numbers and column.says_something and column.says("remainders", "done"):
                yield Doubt("it may say how much settled")
        if column.says("free_text", "remainders"):
            yield HARMLESS
        if column.is_dates and column.says("settled_on"):
            is_copy = np.array_equal(column.filled, filled(items.date[self._positions]))
            if has_gaps and not (is_decided or is_copy):
                yield Doubt("the rows that have no date may not have settled")
        elif column.is_numbers:
            if column.says("label") or not column.says_something or repeats("amount", "quantity"):
                yield HARMLESS
            has_cash = self.every("amount", "settled_amount")
            if words.TRANSACTIONS.meaning(column.header) and not has_cash:
                yield remark("may say what was paid")
            if is_unknown(column) and column.says("money", "sizes", "share"):
                field = "settled_quantity" if column.says("sizes") else "settled_amount"
                yield Doubt("it may be how much settled", "" if column.says("share") else field)
            yield remark("holds numbers") if is_unknown(column) else HARMLESS
        elif column.names(set(self._batch.accounts.party)):
            if not (("payer" in self and "payee" in self) or repeats("payer", "payee")):
                yield Doubt("it names other parties than the batch's payers or payees")
        elif column.varies and is_unknown(column) and not (is_decided or column.is_dates):
            yield remark("may say what became of each row")
        yield HARMLESS


def _outcomes(column: Column) -> set[bool | None]:
    return {words.outcome_of(c) for c in column.sample if words.word_of(c) not in words.FLAGS}
