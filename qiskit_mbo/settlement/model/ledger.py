"""Running balances, for asking whether a change to an answer still fits the limits."""

from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from qiskit_mbo._types import Indices
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.columns import Objects, filled, mapped, objects
from qiskit_mbo.settlement.batch.exact import ZERO
from qiskit_mbo.settlement.batch.records import Part

Moves = dict[int, Decimal]
"""What is added to each limit. The limits are numbered: the accounts, then the facilities."""


def postings(
    batch: Batch, positions: Indices, amounts: Objects, quantities: Objects
) -> tuple[Indices, Indices, Objects]:
    """What moving these sizes of these transactions does: index, account and change of each leg."""
    legs, found = batch.legs[positions], []
    for sizes, giver, taker in ((amounts, 0, 1), (quantities, 2, 3)):
        moving = np.flatnonzero(filled(sizes) & (legs[:, giver] != legs[:, taker]))
        found += [(moving, legs[moving, giver], -sizes[moving])]
        found += [(moving, legs[moving, taker], sizes[moving])]
    index, accounts, changes = map(np.concatenate, zip(*found, strict=True))
    return index, accounts.astype(np.intp), changes


class Ledger:
    """The level of every account and facility, beside the lowest that it may close at.

    Whatever opens below its limit has its opening level as its floor, so settling nothing always
    fits. Use a ledger inside a function marked ``@exactly``.
    """

    def __init__(self, batch: Batch, answer: Answer | None = None) -> None:
        accounts, self._batch = batch.accounts, batch
        self._amounts, self._quantities = batch.transactions.amount, batch.transactions.quantity
        self.facility_of: dict[int, int] = {}
        self._factors: dict[int, tuple[Decimal, Decimal]] = {}
        for number, pool in enumerate(batch.facilities, start=len(accounts)):
            for account in pool.accounts:
                factor = accounts.exchange_factor[account]
                self.facility_of[account] = number
                self._factors[account] = factor, factor * (1 - accounts.haircut[account])
        self.level = self._with_facilities(accounts.balance)
        limits = [*accounts.credit_limit, *(pool.pool_limit for pool in batch.facilities)]
        self.allowed = mapped(Decimal.__neg__, limits)
        self.floor: list[Decimal] = np.minimum(self.allowed, objects(self.level)).tolist()
        if answer is not None:
            balances = accounts.balance.copy()
            sizes, moving = answer.sizes(), np.flatnonzero(answer.moving())
            # A slice at a time, as every debit is a new decimal.
            for some in np.array_split(moving, len(moving) // 50_000 + 1):
                np.add.at(balances, *postings(batch, some, sizes[0][some], sizes[1][some])[1:])
            self.level = self._with_facilities(balances)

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

    def net_moves(self, positions: Iterable[int]) -> Moves:
        """What settling all of these in full adds to each account."""
        total: Moves = {}
        for position in positions:
            for account, change in self.moves(position).items():
                total[account] = total.get(account, ZERO) + change
        return total

    def limits_of(self, moves: Moves) -> list[int]:
        """The accounts that move, and their facilities."""
        return [*moves, *(self.facility_of[at] for at in moves if at in self.facility_of)]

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

    def book_if_covered(self, moves: Moves, unlimited: int | None = None) -> bool:
        """Book the moves unless they would take any limit too low, other than ``unlimited``."""
        level, floor, effects = self.level, self.floor, self.effects(moves)
        for limit, change in effects.items():
            if change < ZERO and level[limit] + change < floor[limit] and limit != unlimited:
                return False
        for limit, change in effects.items():
            level[limit] += change
        return True

    def book(self, moves: Moves) -> None:
        for limit, change in self.effects(moves).items():
            self.level[limit] += change
