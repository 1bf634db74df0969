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
    cdef list amounts, quantities, factors
    cdef int[::1] pool_of
    cdef const int[:, :] legs
    cdef object batch

    def __init__(self, batch, answer=None, closing=None):
        """Open the batch. Go straight to the ``closing`` balances if given, and book ``answer``."""
        cdef Py_ssize_t account
        accounts, items = batch.accounts, batch.transactions
        self.batch, self.legs, self.facility_of = batch, batch.legs, {}
        count = len(accounts) + len(batch.facilities)
        self.factors, self.pool_of = [None] * count, np.full(count, -1, np.intc)
        self.amounts, self.quantities = items.amount.tolist(), items.quantity.tolist()
        for number, pool in enumerate(batch.facilities, start=len(accounts)):
            for account in pool.accounts:
                factor = accounts.exchange_factor[account]
                self.facility_of[account] = self.pool_of[account] = number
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

    cpdef worth(self, Py_ssize_t account, balance):
        """What a balance counts for in the account's facility."""
        return balance * self.factors[account][balance > ZERO]

    cdef gain(self, Py_ssize_t account, change):
        """What a change to an account adds to its facility."""
        old = self.level[account]
        new = old + change
        cdef bint is_positive = new > ZERO
        if is_positive == (old > ZERO):
            return change * (<tuple>self.factors[account])[is_positive]
        return self.worth(account, new) - self.worth(account, old)

    cpdef dict moves(self, Py_ssize_t position, part=None, dict earlier=None):
        """What settling ``part``, by default all, adds to each account, on top of ``earlier``."""
        cdef dict moves = {} if earlier is None else earlier
        cdef const int[:, :] legs = self.legs
        amount = self.amounts[position] if part is None else part[0]
        quantity = self.quantities[position] if part is None else part[1]
        if amount and legs[position, 0] != legs[position, 1]:
            add(moves, legs[position, 0], -amount)
            add(moves, legs[position, 1], amount)
        if quantity and legs[position, 2] != legs[position, 3]:
            add(moves, legs[position, 2], -quantity)
            add(moves, legs[position, 3], quantity)
        return moves

    cpdef dict net_moves(self, positions, answer):
        """What settling all that an answer leaves of these transactions adds to each account."""
        cdef dict moves = {}, parts = answer.parts
        for position in positions:
            self.moves(position, answer.rest(position) if position in parts else None, moves)
        return moves

    cpdef dict effects(self, dict moves):
        """The moves, and what they add to each facility."""
        cdef dict effects = moves
        cdef Py_ssize_t account
        for account, change in moves.items():
            if self.pool_of[account] >= 0:
                effects = dict(moves) if effects is moves else effects
                add(effects, self.pool_of[account], self.gain(account, change))
        return effects

    def overdrawn(self):
        """The limits that stand below their floor."""
        return [limit for limit in range(len(self.level)) if self.level[limit] < self.floor[limit]]

    def shortfall(self, Py_ssize_t limit):
        """How far a limit stands below its floor; negative when it has room."""
        return self.floor[limit] - self.level[limit]

    cpdef dict shortfalls(self, dict moves):
        """The limits that the moves would take too low, and by how much."""
        cdef dict found = {}
        for limit, change in self.effects(moves).items():
            if change < ZERO and (after := self.level[limit] + change) < self.floor[limit]:
                found[limit] = self.floor[limit] - after
        return found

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
        """The same, and quicker, for a whole transaction among distinct accounts."""
        cdef Py_ssize_t leg, account
        cdef dict gains = None
        sizes = self.amounts[position], self.quantities[position]
        for leg in range(0, 4, 2):
            account = self.legs[position, leg]
            if sizes[leg // 2] and self.level[account] - sizes[leg // 2] < self.floor[account]:
                return account
        for leg in range(4):
            account, size = self.legs[position, leg], sizes[leg // 2]
            if account >= 0 and self.pool_of[account] >= 0:
                gains = gains or {}
                add(gains, self.pool_of[account], self.gain(account, size if leg % 2 else -size))
        if gains and (account := self.try_booking(gains)) >= 0:
            return account
        self.transfer(position, sizes[0], sizes[1])
        return -1

    cdef level_needed(self, dict moves, limit):
        """A level below which the limit cannot cover the moves, whatever else changes."""
        if limit in moves:
            return self.floor[limit] - moves[limit]
        needed = self.floor[limit]
        for account, change in moves.items():
            if self.facility_of.get(account) == limit:
                needed -= change * self.factors[account][change < ZERO]
        return needed

    cdef plain_transactions(self):
        legs = np.sort(self.legs)
        is_plain = ((legs[:, 1:] != legs[:, :3]) | (legs[:, :3] < 0)).all(axis=1)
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
                    need[position] = self.level_needed(self.moves(position), limit)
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
