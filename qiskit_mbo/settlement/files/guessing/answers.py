"""Guessing the columns of an answer: each is checked, known to be harmless, or spoken of."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qiskit_mbo._types import Indices
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.columns import filled
from qiskit_mbo.settlement.batch.faults import Faults
from qiskit_mbo.settlement.files.cells import text_of
from qiskit_mbo.settlement.files.guessing.guess import (
    HARMLESS,
    Doubt,
    Guess,
    has_figures,
    is_unknown,
    remark,
)
from qiskit_mbo.settlement.files.guessing.transactions import TransactionGuess
from qiskit_mbo.settlement.files.headers import OUR_HEADER, TRANSACTIONS
from qiskit_mbo.settlement.files.mapping import STATED_FIELDS, ColumnRule
from qiskit_mbo.settlement.files.tables import Column
from qiskit_mbo.settlement.files.words import FLAGS, outcome_of, says, status_of, word_of

_DECIDING = "settled", "settled_amount", "settled_quantity"


class AnswerGuess(Guess):
    """The batch helps to tell what an answer's columns state."""

    def compare(self, batch: Batch, positions: Indices) -> None:
        """Complete the rules. ``positions`` has the transaction of each row."""
        self._batch, self._positions, details = batch, positions, batch.transactions.details
        # A settled.csv carries other columns along, the instructions' old statuses too.
        for column in self.spare() if self.table.header[: len(OUR_HEADER)] == OUR_HEADER else ():
            if (
                column.header in details
                and (column.map(text_of) == details[column.header][positions]).all()
            ):
                self.rules[column] = ColumnRule()
                if self.meaning(column).field and False in map(outcome_of, column.cells):
                    self.doubts[column] = remark(
                        "it only repeats the batch's, so every row is read as settled"
                    )
        for field in _DECIDING[1:]:
            self.choose(field, self.sure(field) or [c for c in self.spare(field) if c.is_numbers])
        # No column of a transaction is required here, so what their guess objects to does not count.
        options = replace(self.options, ignore_columns=[column.label for column in self.rules])
        trades = TransactionGuess(self.table, TRANSACTIONS, options, Faults(limit=None))
        trades.find_parties(set(batch.accounts.party))
        trades.find_fields(set(batch.accounts.asset))
        for field in (
            ("account", "counterparty") if not trades.every("payer", "payee", "deliverer") else ()
        ):
            trades.choose(field, trades.spare(field))
        if "account" not in trades or "counterparty" not in trades:
            trades.release("side")
        # Here a security is checked without its quantity, and a quantity without its security.
        trades.choose(
            "security",
            [c for c in trades.spare("security") if c.is_isins and c.header not in details],
        )
        trades.choose(
            "quantity",
            [c for c in trades.spare("quantity") if c.is_numbers and c.header not in details],
        )
        self.chosen |= trades.chosen
        for column, rule in trades.rules.items():
            if rule.field in STATED_FIELDS:
                self.rules.setdefault(column, rule)
            elif rule.field not in ("status", "cancelled", "price", "percent_price", "date"):
                self.doubts.setdefault(column, HARMLESS)
        for column in self.spare("settled") + self.spare():
            if self._is_outcome(column):
                self.assign(column, "settled")
        if "settled" not in self and (
            said := [t for t in self.table.captions if says(t, "failure")]
        ):
            problem = (
                f"it is headed {said[0][:60]!r}, so it may list what did not settle; add a status"
            )
            self.faults.error(self.table.name, problem)
        self.voice_doubts()

    def _is_outcome(self, column: Column) -> bool:
        outcomes = [outcome_of(cell) for cell in column.sample if word_of(cell) not in FLAGS]
        if self.meaning(column).field == "settled" or (
            column.says("status", "maybe_status") and is_unknown(column)
        ):
            return (
                True in outcomes
                or not all(status_of(c) == "sound" for c in column.sample)
                or not column.sample
            )
        is_words = bool(outcomes) and None not in outcomes and not column.says("kind")
        is_told = (
            not column.says("free_text")
            if self.every(*_DECIDING)
            else True in outcomes or column.filled.all()
        )
        return is_words and bool(is_told) and column.header not in self._batch.transactions.details

    def suspect(self, column: Column) -> Iterator[Doubt]:
        items, is_decided = self._batch.transactions, bool(self.every(*_DECIDING))
        has_gaps = not column.filled.all()

        def repeats(*fields: str) -> bool:
            own = (Column.of("", items.arrays[field][self._positions]) for field in fields)
            return not all(column.differs(values).any() for values in own)

        if column.header in items.details:
            yield HARMLESS
        if not is_decided:
            outcomes = {outcome_of(cell) for cell in column.sample if word_of(cell) not in FLAGS}
            is_failure = column.says("failure") or (has_gaps and column.says("reason"))
            is_flags = column.is_among(FLAGS) and is_unknown(column) and not is_failure
            if (is_failure and column.says_something) or False in outcomes or is_flags:
                yield Doubt("it may say that some rows did not settle, which takes a 'status'")
            if has_figures(column) and column.says("remainders", "done"):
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
            if TRANSACTIONS.meaning(column.header) and not self.every("amount", "settled_amount"):
                yield remark("may say what was paid")
            if is_unknown(column) and column.says("money", "sizes", "share"):
                field = "settled_quantity" if column.says("sizes") else "settled_amount"
                yield Doubt("it may be how much settled", None if column.says("share") else field)
            yield remark("holds numbers") if is_unknown(column) else HARMLESS
        elif column.names(set(self._batch.accounts.party)):
            if not (("payer" in self and "payee" in self) or repeats("payer", "payee")):
                yield Doubt("it names other parties than the batch's payers or payees")
        elif column.varies and is_unknown(column) and not (is_decided or column.is_dates):
            yield remark("may say what became of each row")
        yield HARMLESS
