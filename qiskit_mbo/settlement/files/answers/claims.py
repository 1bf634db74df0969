"""What an answer says settles."""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from itertools import count, repeat
from pathlib import Path

import numpy as np

from qiskit_mbo._types import Indices
from qiskit_mbo.settlement.audit.check import audit
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch, Reading
from qiskit_mbo.settlement.batch.currencies import minor_digits
from qiskit_mbo.settlement.batch.exact import ZERO, FieldError, Number, plain, rounded, to_decimal
from qiskit_mbo.settlement.batch.faults import MAX_LISTED, Faults, some
from qiskit_mbo.settlement.batch.records import Part, Transaction
from qiskit_mbo.settlement.files.cells.numbers import possible_values
from qiskit_mbo.settlement.files.tables.frames import to_cell

UNKNOWN = -1

Place = Callable[[int], str]
"""Says where a row of the answer is."""


class Claims:
    """Collects an answer.

    Attributes:
        violations: Where it states something else of a transaction than the batch does.
    """

    def __init__(self, batch: Batch) -> None:
        self.batch, self.faults = batch, Faults()
        self.answer = Answer.nothing(batch.transactions)
        self.violations: list[str] = []
        self.readings: list[Reading] = []
        self.path: Path | None = None
        self._listed = np.zeros(len(batch.transactions), dtype=bool)

    def index(self) -> dict[str, int]:
        """The position of each id. It is large, so it is not kept."""
        return dict(zip(self.batch.transactions.id, count()))

    def find(self, place: Place, ids: Sequence[str], index: Mapping[str, int]) -> Indices:
        """The position of each id, or ``UNKNOWN``, which is an error."""
        positions = np.fromiter(map(index.get, ids, repeat(UNKNOWN)), np.intp)
        self.refuse_unknown(place, positions, ids.__getitem__)
        return positions

    def refuse_unknown(self, place: Place, positions: Indices, id: Callable[[int], str]) -> None:
        for row in np.flatnonzero(positions == UNKNOWN)[: MAX_LISTED + 1].tolist():
            self.faults.error(place(row), f"{id(row)!r} is not a transaction of the batch")

    def add(
        self,
        place: Place,
        positions: Indices,
        parts: Mapping[int, tuple[Number | None, Number | None]] | None = None,
    ) -> None:
        """These settle: in full, but for the amount and quantity that ``parts`` has by row."""
        items, known = self.batch.transactions, positions != UNKNOWN
        again = np.ones(len(positions), dtype=bool)
        again[np.unique(positions, return_index=True)[1]] = False
        again[known] |= self._listed[positions[known]]
        for row in np.flatnonzero(again & known)[: MAX_LISTED + 1].tolist():
            self.faults.error(place(row), f"{items.id[positions[row]]!r} is listed twice")
        self._listed[positions[known]] = self.answer.whole[positions[known]] = True
        for row, sizes in (parts or {}).items():
            if known[row]:
                item = items[position := int(positions[row])]
                try:
                    part = _part(item, *sizes)
                    self.answer[position] = part if any(part) or not any(item.whole) else None
                except FieldError as error:
                    self.faults.error(place(row), f"{error} for {item.id!r}")

    def add_ids(self, place: Place, ids: Sequence[str], index: Mapping[str, int]) -> None:
        self.add(place, self.find(place, ids, index))

    def check_closing(self, name: str, accounts: Sequence[Mapping[str, object]]) -> None:
        """Warn where a report's own closing balances do not follow from what it settles."""
        booked = audit(self.batch, self.answer).closing
        closing = dict(zip(self.batch.account_keys(), booked, strict=True))
        wrong = [
            f"{key[0]} {key[1]} ({plain(closing[key])})"
            for entry in accounts
            if (key := (str(entry.get("party")), str(entry.get("asset")))) in closing
            and entry.get("closing") not in (None, plain(closing[key]))
            and closing[key] not in possible_values(to_cell(entry["closing"]))
        ]
        if wrong:
            self.faults.warn(
                f"{name} states other closing balances than it leads to: {some(wrong)}."
            )


def _part(item: Transaction, amount: Number | None, quantity: Number | None) -> Part:
    """What is not stated follows pro rata from what is."""
    paid = None if amount is None else to_decimal(amount, "amount")
    delivered = None if quantity is None else to_decimal(quantity, "quantity")
    if paid in (None, item.amount) and delivered in (None, item.quantity):
        return item.whole
    if paid is None:
        ratio = Fraction(delivered or ZERO) / Fraction(item.quantity or 1)
        paid = rounded(Fraction(item.amount) * ratio, minor_digits(item.currency))
    if delivered is None:
        step = item.lot_size if item.lot_size and item.lot_size % 1 else 1
        ratio = Fraction(paid) / Fraction(item.amount or 1)
        delivered = step * rounded(Fraction(item.quantity) * ratio / Fraction(step), 0)
    return Part(paid, delivered)
