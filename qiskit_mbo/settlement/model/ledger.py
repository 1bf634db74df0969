"""Running balances, for asking whether a change to an answer still fits the limits."""

from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Self

import numpy as np

from qiskit_mbo._types import Indices
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import NO_ACCOUNT, Batch
from qiskit_mbo.settlement.batch.columns import Objects, filled, mapped, numbered, objects
from qiskit_mbo.settlement.batch.exact import ZERO
from qiskit_mbo.settlement.batch.records import Part

Moves = dict[int, Decimal]
"""What is added to each limit. The limits are numbered: the accounts, then the facilities."""

Entries = tuple[Indices, Indices, Objects]
"""Those of a sparse matrix of decimals."""

Step = tuple[int, bool, bool, int, int, int, int, Decimal, Decimal]


def postings(batch: Batch, positions: Indices, amounts: Objects, quantities: Objects) -> Entries:
    """What moving these sizes of these transactions does: index, account and change of each leg."""
    legs, found = batch.legs[positions], []
    for sizes, giver, taker in ((amounts, 0, 1), (quantities, 2, 3)):
        moving = np.flatnonzero(filled(sizes) & (legs[:, giver] != legs[:, taker]))
        found += [(moving, legs[moving, giver], -sizes[moving])]
        found += [(moving, legs[moving, taker], sizes[moving])]
    return joined(found)


def joined(parts: Sequence[Entries]) -> Entries:
    first, second, values = map(np.concatenate, zip(*parts, strict=True))
    return first.astype(np.intp), second.astype(np.intp), values


class Ledger:
    """The level of every account and facility, beside the lowest that it may close at.

    Whatever opens below its limit has its opening level as its floor, so settling nothing always
    fits. Use a ledger inside a function marked ``@exactly``.
    """

    def __init__(self, batch: Batch, balances: Objects) -> None:
        accounts, self._batch = batch.accounts, batch
        self._amounts, self._quantities = batch.transactions.amount, batch.transactions.quantity
        self.facility_of: dict[int, int] = {}
        self._factors: dict[int, tuple[Decimal, Decimal]] = {}
        for number, pool in enumerate(batch.facilities, start=len(accounts)):
            for account in pool.accounts:
                factor = accounts.exchange_factor[account]
                self.facility_of[account] = number
                self._factors[account] = factor, factor * (1 - accounts.haircut[account])
        # The last entry is that of NO_ACCOUNT.
        self._is_pooled = np.isin(np.arange(len(accounts) + 1), list(self.facility_of))
        limits = [*accounts.credit_limit, *(pool.pool_limit for pool in batch.facilities)]
        self.allowed = mapped(Decimal.__neg__, limits)
        opening = objects(self._with_facilities(accounts.balance))
        self.floor: list[Decimal] = np.minimum(self.allowed, opening).tolist()
        self.level = self._with_facilities(balances)

    @classmethod
    def after(cls, batch: Batch, answer: Answer) -> Self:
        balances, (amounts, quantities) = batch.accounts.balance.copy(), answer.sizes()
        for some in slices(np.flatnonzero(answer.moving())):
            np.add.at(balances, *postings(batch, some, amounts[some], quantities[some])[1:])
        return cls(batch, balances)

    def _with_facilities(self, balances: Objects) -> list[Decimal]:
        return balances.tolist() + [
            sum((self.worth(account, balances[account]) for account in pool.accounts), ZERO)
            for pool in self._batch.facilities
        ]

    def worth(self, account: int, balance: Decimal) -> Decimal:
        """What a balance counts for in the account's facility."""
        return balance * self._factors[account][balance > ZERO]

    def moves(self, position: int, part: Part | None = None) -> Moves:
        """What settling ``part`` of a transaction, by default all of it, adds to each account."""
        payer, payee, seller, buyer = self._batch.legs[position].tolist()
        amount, quantity = part or (self._amounts[position], self._quantities[position])
        moves = {payer: -amount, payee: amount} if amount and payer != payee else {}
        if quantity and buyer != seller:
            moves[buyer] = moves[buyer] + quantity if buyer in moves else quantity
            moves[seller] = moves[seller] - quantity if seller in moves else -quantity
        return moves

    def net_moves(self, positions: Iterable[int], answer: Answer) -> Moves:
        """What settling all that an answer leaves of these adds to each account."""
        total: Moves = {}
        for position in positions:
            rest = answer.rest(position) if position in answer.parts else None
            for account, change in self.moves(position, rest).items():
                total[account] = total.get(account, ZERO) + change
        return total

    def effects(self, moves: Moves) -> Moves:
        """The moves, and what they add to each facility."""
        if self._factors.keys().isdisjoint(moves):
            return moves
        effects = moves.copy()
        for account, change in moves.items():
            if pool := self.facility_of.get(account):
                before = self.level[account]
                gain = self.worth(account, before + change) - self.worth(account, before)
                effects[pool] = effects.get(pool, ZERO) + gain
        return effects

    def overdrawn(self) -> list[int]:
        """The accounts and facilities that stand below their floor."""
        return np.flatnonzero(objects(self.level) < objects(self.floor)).tolist()

    def shortfall(self, limit: int) -> Decimal:
        """How far an account or facility stands below its floor; negative when it has room."""
        return self.floor[limit] - self.level[limit]

    def shortfalls(self, moves: Moves) -> Moves:
        """The accounts and facilities that the moves would take too low, and by how much."""
        return {
            limit: missing
            for limit, change in self.effects(moves).items()
            if change < ZERO and (missing := self.floor[limit] - self.level[limit] - change) > ZERO
        }

    def steps(self, positions: Indices) -> Iterator[Step]:
        """These transactions in full, in the form that :meth:`settle_if_covered` takes."""
        for some in slices(positions):
            legs = self._batch.legs[some]
            # Where accounts coincide, a credit may cover a debit.
            tangled = (legs[:, 0] == legs[:, 1]) & (legs[:, 0] != NO_ACCOUNT)
            tangled |= (legs[:, 2] != NO_ACCOUNT) & (legs[:, [0, 1, 3]] == legs[:, [2]]).any(axis=1)
            pooled = self._is_pooled[legs].any(axis=1)
            columns = some, tangled, pooled, *legs.T, self._amounts[some], self._quantities[some]
            yield from zip(*(column.tolist() for column in columns), strict=True)

    def settle_if_covered(self, step: Step) -> bool:
        """As :meth:`book_if_covered`, and several times as quick for a plain transaction."""
        position, tangled, pooled, payer, payee, seller, buyer, amount, quantity = step
        level, floor = self.level, self.floor
        if not tangled and (
            (amount and (cash := level[payer] - amount) < floor[payer])
            or (quantity and (held := level[seller] - quantity) < floor[seller])
        ):
            return False
        if tangled or pooled:
            return self.book_if_covered(self.moves(position))
        if amount:
            level[payer] = cash
            level[payee] += amount
        if quantity:
            level[seller] = held
            level[buyer] += quantity
        return True

    def book_if_covered(self, moves: Moves) -> bool:
        """Book the moves unless they would take an account or facility too low."""
        level, floor, effects = self.level, self.floor, self.effects(moves)
        for limit, change in effects.items():
            if change < ZERO and level[limit] + change < floor[limit]:
                return False
        for limit, change in effects.items():
            level[limit] += change
        return True

    def shortfalls_of_each(self, trials: Indices, accounts: Indices, changes: Objects) -> Entries:
        """:meth:`shortfalls` of many trials at once, as the trial, limit and size of each."""
        level, floor, zero = objects(self.level), objects(self.floor), np.array(ZERO)
        trials, accounts, changes = _netted(trials, accounts, changes)
        pooled = self._is_pooled[accounts]
        inside, before = accounts[pooled].tolist(), level[accounts[pooled]]
        after = objects(map(self.worth, inside, before + changes[pooled]))
        gains = after - mapped(lambda account: self.worth(account, level[account]), inside)
        pools = _netted(trials[pooled], numbered(inside, self.facility_of), gains)
        trials, limits, changes = joined([(trials, accounts, changes), pools])
        debits = np.flatnonzero(changes < zero)
        missing = floor[limits[debits]] - level[limits[debits]] - changes[debits]
        short = missing > zero
        return trials[debits[short]], limits[debits[short]], missing[short]

    def book(self, moves: Moves) -> None:
        for limit, change in self.effects(moves).items():
            self.level[limit] += change


def slices(positions: Indices) -> list[Indices]:
    """A few at a time, as working on them takes several times their memory."""
    return np.array_split(positions, len(positions) // 50_000 + 1)


def _netted(trials: Indices, limits: Indices, changes: Objects) -> Entries:
    """One change for each pair of a trial and a limit, in the order of their first appearance."""
    keys = trials * (limits.max(initial=0) + 1) + limits
    _, first, same = np.unique(keys, return_index=True, return_inverse=True)
    again = first[same] != np.arange(len(keys))
    changes = changes.copy()
    np.add.at(changes, first[same[again]], changes[again])
    return trials[~again], limits[~again], changes[~again]
