"""Running balances, for asking whether a change to an answer still fits the limits."""

from collections.abc import Iterable
from decimal import Decimal

from qiskit_mbo.settlement.batch.assembly import Answer, Batch, Facility
from qiskit_mbo.settlement.batch.exact import ZERO
from qiskit_mbo.settlement.batch.records import AccountKey, Part, Transaction

Limit = AccountKey | Facility
Moves = dict[AccountKey, Decimal]


def moves_of(item: Transaction, part: Part | None = None) -> Moves:
    """What settling ``part`` of a transaction, by default all of it, adds to each account."""
    amount, quantity = (item.amount, item.quantity) if part is None else part
    moves: Moves = {}
    if item.payer == item.payee:
        return moves
    if amount and item.currency is not None:
        moves[item.payer, item.currency] = -amount
        moves[item.payee, item.currency] = amount
    if quantity and item.security is not None:
        buyer, seller = (item.payer, item.security), (item.payee, item.security)
        moves[buyer] = moves.get(buyer, ZERO) + quantity
        moves[seller] = moves.get(seller, ZERO) - quantity
    return moves


def net_moves(items: Iterable[Transaction]) -> Moves:
    """What settling all of these in full adds to each account."""
    total: Moves = {}
    for item in items:
        for key, change in moves_of(item).items():
            total[key] = total.get(key, ZERO) + change
    return total


class Ledger:
    """The level of every account and facility, beside the lowest that it may close at.

    Whatever opens below its limit has its opening level as its floor, so settling nothing always
    fits. Use a ledger inside a function marked ``@exactly``.
    """

    def __init__(self, batch: Batch, answer: Answer | None = None) -> None:
        self._accounts = batch.accounts
        self.facility_of = {key: pool for pool in batch.facilities for key in pool.accounts}
        self.level: dict[Limit, Decimal] = {}
        self.floor: dict[Limit, Decimal] = {}
        for key, account in batch.accounts.items():
            self.level[key] = account.balance
            self.floor[key] = min(-account.credit_limit, account.balance)
        for pool in batch.facilities:
            value = sum((self.worth(key, self.level[key]) for key in pool.accounts), ZERO)
            self.level[pool] = value
            self.floor[pool] = min(-pool.pool_limit, value)
        for position, part in (answer or {}).items():
            self.book(moves_of(batch.transactions[position], part))

    def worth(self, key: AccountKey, balance: Decimal) -> Decimal:
        """What a balance counts for in the account's facility."""
        account = self._accounts[key]
        return (account.exchange_factor or ZERO) * min(balance, balance * (1 - account.haircut))

    def effects(self, moves: Moves) -> dict[Limit, Decimal]:
        """The moves, and what they add to each facility."""
        effects: dict[Limit, Decimal] = dict(moves.items())
        for key, change in moves.items():
            if pool := self.facility_of.get(key):
                before = self.level[key]
                gain = self.worth(key, before + change) - self.worth(key, before)
                effects[pool] = effects.get(pool, ZERO) + gain
        return effects

    def shortfall(self, limit: Limit) -> Decimal:
        """How far an account or facility stands below its floor; negative when it has room."""
        return self.floor[limit] - self.level[limit]

    def shortfalls(self, moves: Moves) -> dict[Limit, Decimal]:
        """The accounts and facilities that the moves would take too low, and by how much."""
        return {
            limit: missing
            for limit, change in self.effects(moves).items()
            if change < 0 and (missing := self.floor[limit] - self.level[limit] - change) > 0
        }

    def book(self, moves: Moves) -> None:
        for limit, change in self.effects(moves).items():
            self.level[limit] += change

    def unbook(self, moves: Moves) -> None:
        self.book({key: -change for key, change in moves.items()})
