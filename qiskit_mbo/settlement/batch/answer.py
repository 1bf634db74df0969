"""What settles."""

from dataclasses import dataclass, field
from fractions import Fraction
from typing import Self

import numpy as np

from qiskit_mbo._types import Floats, Mask
from qiskit_mbo.settlement.batch.columns import Columns, Objects
from qiskit_mbo.settlement.batch.exact import ZERO
from qiskit_mbo.settlement.batch.parts import share_of
from qiskit_mbo.settlement.batch.records import Part, Transaction


@dataclass(eq=False)
class Answer:
    """Which transactions settle in full, and by position what settles of those in part."""

    transactions: Columns[Transaction]
    whole: Mask
    parts: dict[int, Part] = field(default_factory=dict)

    @classmethod
    def nothing(cls, transactions: Columns[Transaction]) -> Self:
        return cls(transactions, np.zeros(len(transactions), dtype=bool))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Answer)
            and self.parts == other.parts
            and np.array_equal(self.whole, other.whole)
        )

    def __contains__(self, position: int) -> bool:
        return bool(self.whole[position]) or position in self.parts

    def __getitem__(self, position: int) -> Part | None:
        return self._all_of(position) if self.whole[position] else self.parts.get(position)

    def __setitem__(self, position: int, part: Part | None) -> None:
        self.whole[position] = in_full = part == self._all_of(position)
        if part is None or in_full:
            self.parts.pop(position, None)
        else:
            self.parts[position] = part

    def only(self, kept: Mask | bool = True) -> Self:
        """A copy, in which nothing settles of the transactions that are not marked."""
        kept = np.broadcast_to(kept, len(self.whole))
        parts = {position: part for position, part in self.parts.items() if kept[position]}
        return type(self)(self.transactions, self.whole & kept, parts)

    def moving(self) -> Mask:
        """Which transactions settle, in full or in part."""
        moving = self.whole.copy()
        moving[list(self.parts)] = True
        return moving

    def sizes(self) -> tuple[Objects, Objects]:
        """The amount and the quantity that settle of each transaction."""
        amounts, quantities = (
            np.where(self.whole, sizes, np.array(ZERO))
            for sizes in (self.transactions.amount, self.transactions.quantity)
        )
        for position, part in self.parts.items():
            amounts[position], quantities[position] = part
        return amounts, quantities

    def rest(self, position: int) -> Part:
        """What is left of a transaction that does not settle in full."""
        whole, part = self._all_of(position), self.parts.get(position)
        return Part(whole[0] - part[0], whole[1] - part[1]) if part else whole

    def share(self, position: int) -> Fraction:
        return share_of(self._all_of(position), self[position])

    def shares(self) -> Floats:
        shares = self.whole.astype(float)
        shares[list(self.parts)] = [float(self.share(position)) for position in self.parts]
        return shares

    def _all_of(self, position: int) -> Part:
        fields = self.transactions.arrays
        return Part(fields["amount"][position], fields["quantity"][position])
