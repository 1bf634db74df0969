"""A batch whose records have been checked against each other, and an answer to it."""

import datetime
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from itertools import chain, pairwise
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from qiskit_mbo._input_error import InputError
from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.settlement.batch import records
from qiskit_mbo.settlement.batch.columns import Columns, Objects, filled, grouped
from qiskit_mbo.settlement.batch.currencies import is_currency
from qiskit_mbo.settlement.batch.exact import ZERO, exactly
from qiskit_mbo.settlement.batch.records import Account, AccountKey, Division, Part, Transaction

NO_ACCOUNT = -1

LEFT_OUT = {
    "hold": "on hold",
    "not_due": "not yet due",
    "unmatched": "unmatched",
    "cancelled": "cancelled",
    "settled": "already settled",
}
"""Why a transaction takes no part in a batch, and the words for that."""


@dataclass(frozen=True)
class Day:
    """The rules of one run: its business date, and what outranks what."""

    date: datetime.date | None = None
    oldest_first: bool = False
    highest_priority: str | None = None

    @classmethod
    def of(
        cls, date: datetime.date | str | None, oldest_first: bool, highest_priority: str | None
    ) -> Self:
        """From the keywords as the user gave them."""
        if highest_priority not in (None, "largest", "smallest"):
            problem = f"must be 'largest' or 'smallest', not {highest_priority!r}"
            raise InputError(f"highest_priority {problem}")
        return cls(records.to_date(date, "date"), oldest_first, highest_priority)

    @property
    def uses_dates(self) -> bool:
        return self.oldest_first or self.date is not None


@dataclass(frozen=True)
class Reading:
    """What was made of one table.

    Attributes:
        name: The file, with its sheet or first row where it has several tables.
        path: Where it is, so that no output replaces it.
        holds: ``"transactions"``, ``"accounts"`` or ``"answer"``.
        rows: How many were read.
        totals: The amounts or cash balances, by currency.
        used: What each column was read as, by header.
        ignored: The other headers.
        skipped: A sentence on each kind of row, and each sheet, that was left out.
    """

    name: str
    path: Path | None
    holds: str
    rows: int
    totals: dict[str, Decimal]
    used: dict[str, str]
    ignored: tuple[str, ...]
    skipped: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Facility:
    """The accounts, by position, that one party has pooled."""

    party: str
    name: str
    accounts: tuple[int, ...]
    pool_limit: Decimal


@dataclass(frozen=True, eq=False)
class Batch:
    """Transactions and accounts, with every currency named and every touched account present.

    Attributes:
        legs: For each transaction, the positions of the accounts that give the cash, get it, give
            the securities and get them; ``NO_ACCOUNT`` where it has no such leg.
        groups: The members of each group that has several.
        leaders: For each transaction that has any, those that it comes after.
        left_out: For each transaction, a key of ``LEFT_OUT`` or ``None``.
    """

    transactions: Columns[Transaction]
    accounts: Columns[Account]
    legs: NDArray[np.int32]
    facilities: tuple[Facility, ...]
    groups: dict[str, list[int]]
    leaders: dict[int, list[int]]
    left_out: Objects
    day: Day
    default_currency: str | None
    warnings: tuple[str, ...] = ()
    readings: tuple[Reading, ...] = ()

    @cached_property
    def live(self) -> Mask:
        """Which transactions are due and free to settle."""
        return ~filled(self.left_out)

    @cached_property
    def units(self) -> dict[int, list[int]]:
        """For each member of a group, all that stand or fall with it, itself included."""
        return {member: members for members in self.groups.values() for member in members}

    def followers(self, position: int) -> list[int]:
        """The transactions that settle no larger a share than this one does."""
        leaders, followers = self._links
        return followers[slice(*leaders.searchsorted((position, position + 1)))].tolist()

    @cached_property
    def _links(self) -> Indices:
        pairs = ((leader, own) for own, leaders in self.leaders.items() for leader in leaders)
        # A ring passes one member's fall on to all the others.
        rings = (pairwise([*members, members[0]]) for members in self.groups.values())
        links = np.fromiter(chain(pairs, chain.from_iterable(rings)), (np.intp, 2))
        return links[np.argsort(links[:, 0], kind="stable")].T.copy()

    @cached_property
    @exactly
    def divisible(self) -> dict[int, Division]:
        """The transactions that can settle in part, in order."""
        marked = np.flatnonzero(filled(self.transactions.partial) & self.live).tolist()
        divisions = ((i, Division.of(self.transactions[i])) for i in marked if i not in self.units)
        return {position: parts for position, parts in divisions if parts.least <= parts.most}

    @cached_property
    def is_divisible(self) -> Mask:
        return np.isin(np.arange(len(self.transactions)), list(self.divisible))

    @cached_property
    def paying(self) -> dict[str, Indices]:
        """The transactions that move cash, by currency."""
        paid = np.flatnonzero(filled(self.transactions.amount))
        return {name: paid[at] for name, at in grouped(self.transactions.currency[paid]).items()}

    @property
    def inputs(self) -> list[Path]:
        return [reading.path for reading in self.readings if reading.path]

    def is_cash(self, asset: str) -> bool:
        return asset in self.paying or is_currency(asset)

    def account_keys(self) -> list[AccountKey]:
        return list(zip(self.accounts.party, self.accounts.asset, strict=True))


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
        if not isinstance(other, Answer):
            return NotImplemented
        return self.parts == other.parts and np.array_equal(self.whole, other.whole)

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

    def only(self, kept: Mask) -> Self:
        """A copy, in which nothing settles of the transactions that are not marked."""
        parts = {position: part for position, part in self.parts.items() if kept[position]}
        return type(self)(self.transactions, self.whole & kept, parts)

    def moving(self) -> Mask:
        """Which transactions settle, in full or in part."""
        moving = self.whole.copy()
        moving[list(self.parts)] = True
        return moving

    def sizes(self) -> tuple[Objects, Objects]:
        """The amount and the quantity that settle of each transaction."""
        amounts = np.where(self.whole, self.transactions.amount, np.array(ZERO))
        quantities = np.where(self.whole, self.transactions.quantity, np.array(ZERO))
        for position, part in self.parts.items():
            amounts[position], quantities[position] = part
        return amounts, quantities

    def rest(self, position: int) -> Part:
        """What is left of a transaction that does not settle in full."""
        whole, part = self._all_of(position), self.parts.get(position)
        return Part(whole[0] - part[0], whole[1] - part[1]) if part else whole

    def share(self, position: int) -> Fraction:
        return records.share_of(self._all_of(position), self[position])

    def shares(self) -> Floats:
        shares = self.whole.astype(float)
        shares[list(self.parts)] = [float(self.share(position)) for position in self.parts]
        return shares

    def _all_of(self, position: int) -> Part:
        return Part(self.transactions.amount[position], self.transactions.quantity[position])
