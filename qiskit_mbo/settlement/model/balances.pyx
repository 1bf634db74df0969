"""Running balances in exact decimals, for asking whether a change still fits the limits."""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals

from qiskit_mbo.settlement.batch.exact import ZERO as _ZERO

cdef object ZERO = _ZERO


@cython.final
cdef class Balances:
    """The level of every limit, beside the lowest that it may close at.

    The limits are numbered: the accounts, then the facilities. What opens below ``allowed`` has
    its opening level as its ``floor``, so settling nothing always fits. Use the class inside a
    function marked ``@exactly``.
    """

    cdef readonly list level, floor, allowed
    cdef readonly dict facility_of
    cdef dict factors
    cdef list amounts, quantities
    cdef const int[:, :] legs
    cdef object batch

    def __init__(self, batch, answer=None, closing=None):
        """Open the batch. Then book ``answer``, or go straight to the ``closing`` balances."""
        accounts, items = batch.accounts, batch.transactions
        self.batch, self.legs, self.facility_of, self.factors = batch, batch.legs, {}, {}
        self.amounts, self.quantities = items.amount.tolist(), items.quantity.tolist()
        for number, pool in enumerate(batch.facilities, start=len(accounts)):
            for account in pool.accounts:
                factor = accounts.exchange_factor[account]
                self.facility_of[account] = number
                self.factors[account] = factor, factor * (1 - accounts.haircut[account])
        limits = accounts.credit_limit.tolist() + [pool.pool_limit for pool in batch.facilities]
        self.allowed = [-limit if limit else ZERO for limit in limits]
        opening = self.with_facilities(accounts.balance.tolist())
        self.floor = [min(allowed, level) for allowed, level in zip(self.allowed, opening)]
        self.level = (accounts.balance if closing is None else closing).tolist()
        if answer is not None:
            for position in np.flatnonzero(answer.whole).tolist():
                self.transfer(position, self.amounts[position], self.quantities[position])
            for position, part in answer.parts.items():
                self.transfer(position, part[0], part[1])
        self.level = self.with_facilities(self.level)

    cdef list with_facilities(self, list balances):
        return balances + [
            sum([self.worth(account, balances[account]) for account in pool.accounts], ZERO)
            for pool in self.batch.facilities
        ]

    cdef transfer(self, Py_ssize_t position, amount, quantity):
        if amount:
            self.level[self.legs[position, 0]] -= amount
            self.level[self.legs[position, 1]] += amount
        if quantity:
            self.level[self.legs[position, 2]] -= quantity
            self.level[self.legs[position, 3]] += quantity

    cpdef worth(self, account, balance):
        """What a balance counts for in the account's facility."""
        return balance * self.factors[account][balance > ZERO]

    cpdef dict moves(self, Py_ssize_t position, part=None):
        """What settling ``part`` of a transaction, by default all of it, adds to each account."""
        cdef dict moves = {}
        self.add_moves(moves, position, part)
        return moves

    cpdef dict net_moves(self, positions, answer):
        """What settling all that an answer leaves of these transactions adds to each account."""
        cdef dict moves = {}, parts = answer.parts
        for position in positions:
            self.add_moves(moves, position, answer.rest(position) if position in parts else None)
        return moves

    cdef add_moves(self, dict moves, Py_ssize_t position, part):
        cdef const int[:, :] legs = self.legs
        amount = self.amounts[position] if part is None else part[0]
        quantity = self.quantities[position] if part is None else part[1]
        if amount and legs[position, 0] != legs[position, 1]:
            add(moves, legs[position, 0], -amount)
            add(moves, legs[position, 1], amount)
        if quantity and legs[position, 2] != legs[position, 3]:
            add(moves, legs[position, 2], -quantity)
            add(moves, legs[position, 3], quantity)

    cpdef dict effects(self, dict moves):
        """The moves, and what they add to each facility."""
        cdef dict effects = moves
        for account, change in moves.items():
            if (pool := self.facility_of.get(account)) is not None:
                old, effects = self.level[account], dict(moves) if effects is moves else effects
                add(effects, pool, self.worth(account, old + change) - self.worth(account, old))
        return effects

    def overdrawn(self):
        """The limits that stand below their floor."""
        return [limit for limit in range(len(self.level)) if self.level[limit] < self.floor[limit]]

    def shortfall(self, Py_ssize_t limit):
        """How far a limit stands below its floor; negative when it has room."""
        return self.floor[limit] - self.level[limit]

    def shortfalls(self, dict moves):
        """The limits that the moves would take too low, and by how much."""
        return {
            limit: missing
            for limit, change in self.effects(moves).items()
            if change < ZERO and (missing := self.floor[limit] - self.level[limit] - change) > ZERO
        }

    def book(self, dict moves):
        for limit, change in self.effects(moves).items():
            self.level[limit] += change

    cpdef Py_ssize_t try_booking(self, dict moves) except -2:
        """Book the moves and return -1, or else return a limit that they would take too low."""
        cdef dict effects = self.effects(moves)
        for limit, change in effects.items():
            if change < ZERO and self.level[limit] + change < self.floor[limit]:
                return limit
        for limit, change in effects.items():
            self.level[limit] += change
        return -1

    cdef Py_ssize_t try_plain(self, Py_ssize_t position) except -2:
        """The same, and quicker, for a whole transaction among distinct accounts in no facility."""
        cdef Py_ssize_t payer = self.legs[position, 0], seller = self.legs[position, 2]
        amount, quantity = self.amounts[position], self.quantities[position]
        if amount and self.level[payer] - amount < self.floor[payer]:
            return payer
        if quantity and self.level[seller] - quantity < self.floor[seller]:
            return seller
        self.transfer(position, amount, quantity)
        return -1

    cdef level_needed(self, dict moves, limit):
        """A level below which the limit cannot cover the moves, whatever else changes."""
        if limit in moves:
            return self.floor[limit] - moves[limit]
        return self.floor[limit] - sum([
            change * self.factors[account][change < ZERO]
            for account, change in moves.items() if self.facility_of.get(account) == limit
        ])

    cdef plain_transactions(self):
        legs = np.asarray(self.legs)
        same = (np.diff(np.sort(legs), prepend=-1) == 0) & (np.sort(legs) >= 0)
        is_plain = ~(same | np.isin(legs, list(self.facility_of))).any(axis=1)
        is_plain[[*self.batch.units, *self.batch.leaders]] = False
        return is_plain

    def settle_in_turn(self, answer, const Py_ssize_t[::1] candidates, double max_looks):
        """Settle in full each candidate or group that is covered at its turn, pass after pass.

        Passes go on until one settles nothing, or until ``max_looks`` candidates have had a turn.
        Returns the pass, from 1, in which each transaction settles, and whether none could follow.
        """
        cdef dict units = self.batch.units, leaders = self.batch.leaders, moves
        cdef int[::1] passes = np.zeros(self.legs.shape[0], dtype=np.intc)
        cdef unsigned char[::1] whole = answer.whole.copy(), queued = answer.moving()
        cdef const unsigned char[::1] live = self.batch.live, is_plain = self.plain_transactions()
        # Each entry holds a transaction, and the limit and leader that it last waited for, or -1.
        cdef Py_ssize_t[:, ::1] queue = np.full((candidates.shape[0], 3), -1, dtype=np.intp)
        cdef list need = [None] * self.legs.shape[0]
        cdef Py_ssize_t at, position, member, other, limit, leader, kept, count = 0, turn = 0
        for at in range(candidates.shape[0]):
            position = candidates[at]
            if not queued[position]:
                queue[count, 0], is_free = position, True
                for member in units.get(position) or (position,):
                    queued[member], is_free = True, is_free and live[member]
                count += is_free
        while True:
            turn, kept = turn + 1, 0
            for at in range(count):
                position, limit, leader = queue[at, 0], queue[at, 1], queue[at, 2]
                if not whole[leader] if leader >= 0 else (
                    limit >= 0 and self.level[limit] < need[position]
                ):
                    pass
                elif is_plain[position]:
                    if (limit := self.try_plain(position)) < 0:
                        whole[position], passes[position] = True, turn
                        continue
                    sizes = self.amounts if limit == self.legs[position, 0] else self.quantities
                    need[position] = self.floor[limit] + sizes[position]
                else:
                    unit, leader = units.get(position) or (position,), -1
                    for member in unit:
                        for other in leaders.get(member, ()):
                            leader = leader if whole[other] or other in unit else other
                    if leader < 0:
                        moves = self.net_moves(unit, answer)
                        if (limit := self.try_booking(moves)) < 0:
                            for member in unit:
                                whole[member], passes[member] = True, turn
                            continue
                        need[position] = self.level_needed(moves, limit)
                queue[kept, 0], queue[kept, 1], queue[kept, 2] = position, limit, leader
                kept += 1
            max_looks -= count
            if kept == count or max_looks <= 0:
                return np.asarray(passes), kept in (0, count)
            count = kept
            PyErr_CheckSignals()


cdef inline add(dict moves, limit, change):
    earlier = moves.get(limit)
    moves[limit] = change if earlier is None else earlier + change
