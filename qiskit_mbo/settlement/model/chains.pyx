# cython: infer_types=True
"""Ejection chains, which lead from one feasible answer to another.

A chain changes one item, repairs each row that this overdraws by cutting a debit or adding a
credit, and fills the room that is left. Rows hold whole numbers, so undoing leaves no trace.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, ceil, fabs, floor, log, rint, sqrt
from libc.stdint cimport uint64_t

from qiskit_mbo._runtime cimport Deadline, uniform

cdef enum:
    MAX_LENGTH = 64
    # How many entries of a long row are candidates to repair it, and to fill it.
    REPAIRS = 12
    FILLS = 24
    # Adding credits could go round in circles, and cuts alone cannot.
    PASSES_THAT_ADD = 6
    MAX_REPAIRS_PER_ITEM = 1000

# For variety, each chain draws its penalty on overdrafts and its noise, in units of a row's price.
cdef double MIN_PENALTY = 1.0, MAX_PENALTY = 4.0, MAX_NOISE = 1.5
# A chain is given up when it has lost this many times what its first item is worth.
cdef double MAX_LOSS = 3.0
# Most items are settled, and few chains that start by cutting one pay off.
cdef double SHARE_OF_CUTS = 0.25
cdef double TIE = 1e-11


cdef struct Move:
    Py_ssize_t item
    double steps, score


@cython.final
cdef class EjectionChains:
    """The current answer on a ``Network``, whose arrays it reads, and the best one seen."""

    cdef const int[::1] move_start, move_row, side_start, side_item, worth_start, worth_class
    cdef const double[::1] move, side_size, worth, size, least, most, price, grain
    cdef const double[::1] empty, debt_slope, credit_slope
    cdef const Py_ssize_t[::1] pool_of, shortest_rows_first
    cdef const unsigned char[::1] is_pool
    cdef readonly double[::1] steps, best
    cdef public double[::1] weight
    cdef public unsigned char[::1] is_above
    cdef double[::1] room, lead  # The lead is the current worth less the best, in each class.
    cdef unsigned char[::1] in_chain, has_changed
    cdef int[::1] changed  # The items in which the current answer may differ from the best.
    cdef Py_ssize_t num_changed, length
    cdef Py_ssize_t chain[MAX_LENGTH]
    cdef double before[MAX_LENGTH]
    cdef uint64_t random

    def __init__(self, network, uint64_t seed):
        def lists(matrix):
            return matrix.indptr.astype(np.intc), matrix.indices.astype(np.intc), matrix.data

        count, classes = network.worth.shape
        self.move_start, self.move_row, self.move = lists(network.moves)
        self.side_start, self.side_item, self.side_size = lists(network.sides())
        self.worth_start, self.worth_class, self.worth = lists(network.worth)
        self.size, self.least, self.most = network.size, network.least, network.most
        self.price, self.grain, self.empty = network.price, network.grain, network.empty
        self.debt_slope, self.credit_slope = network.slopes
        self.pool_of, self.is_pool = network.pool_of, network.is_pool
        self.shortest_rows_first = np.argsort(np.diff(self.side_start[::2]), kind="stable")
        self.steps, self.best, self.weight = np.zeros((3, count))
        self.is_above, self.in_chain, self.has_changed = np.zeros((3, count), dtype=bool)
        self.room, self.lead = network.room.copy(), np.zeros(classes)
        self.changed, self.random = np.zeros(count, dtype=np.intc), seed

    def restart(self, const double[::1] steps):
        """Go to ``steps``, repair the rows, and call the outcome the best."""
        with nogil:
            for item in range(steps.shape[0]):
                if steps[item] != self.steps[item]:
                    self.apply(item, steps[item])
            if not self.repair_all():
                for item in range(steps.shape[0]):
                    self.apply(item, 0)
        self.best[:] = self.steps
        self.lead[:], self.has_changed[:], self.num_changed = 0, 0, 0

    def sweep(
        self, const Py_ssize_t[::1] roots, int place, double temperature, double usual_length,
        Deadline deadline not None,
    ):
        """Start a chain at each root, and accept it by Metropolis's rule. Returns the moves tried.

        No class above number ``place`` loses anything. Chains may have ``usual_length`` moves, and
        now and then far more.
        """
        cdef Py_ssize_t work = 0
        with deadline, nogil:
            for at in range(roots.shape[0]):
                if at % 256 == 255 and deadline.passed():
                    break
                item = roots[at]
                if self.steps[item] == self.size[item] and uniform(&self.random) > SHARE_OF_CUTS:
                    continue
                move = Move(item, self.first_move(item), 0)
                longest = <Py_ssize_t>(usual_length / sqrt(1 - uniform(&self.random))) + 1
                threshold = temperature * log(1 - uniform(&self.random))
                kept = self.follow(move, threshold, longest)
                work += self.length
                self.undo(kept)
                if kept and not self.accept(place):
                    self.undo(0)
        return work

    cdef double first_move(self, Py_ssize_t item) noexcept nogil:
        cdef double old = self.steps[item], size = self.size[item]
        cdef double draw = uniform(&self.random) if self.most[item] else 1
        if draw < 0.5:
            return self.at_most(item, 2 * draw * size)
        if draw < 0.75 and old < size:
            return max(self.most_that_fits(item), self.at_least(item, old + 1))
        return size if old < size else 0

    cdef Py_ssize_t follow(self, Move move, double threshold, Py_ssize_t longest) noexcept nogil:
        """Returns the length of the best feasible prefix that gains at least ``threshold``."""
        cdef double noise = MAX_NOISE * uniform(&self.random), draw = uniform(&self.random)
        cdef double penalty = MIN_PENALTY + (MAX_PENALTY - MIN_PENALTY) * draw * draw
        cdef double gain = 0, hopeless = threshold - MAX_LOSS * self.weight[move.item]
        cdef Py_ssize_t kept = 0, sound = 0, filled = 0
        self.length = 0
        while move.item >= 0:
            item = move.item
            gain += (move.steps - self.steps[item]) / self.size[item] * self.weight[item]
            self.chain[self.length], self.before[self.length] = item, self.steps[item]
            self.length += 1
            self.in_chain[item] = True
            self.apply(item, move.steps)
            row = self.overdrawn_row(&sound)
            if row < 0 and gain >= threshold:
                kept, threshold = self.length, gain
            if self.length >= min(longest, MAX_LENGTH) or gain < hopeless:
                break
            if row >= 0:
                move = self.best_repair(row, 2, penalty, noise)
            else:
                move = self.best_fill(&filled, 2 * penalty)
        return kept

    cdef void undo(self, Py_ssize_t kept) noexcept nogil:
        while self.length > kept:
            self.length -= 1
            self.apply(self.chain[self.length], self.before[self.length])
            self.in_chain[self.chain[self.length]] = False

    cdef bint accept(self, int place) noexcept nogil:
        """Take the chain unless a class above ``place`` loses by it, and keep track of the best."""
        cdef Py_ssize_t first = 0
        self.add_to_lead(1)
        while first < self.lead.shape[0] - 1 and fabs(self.lead[first]) <= TIE:
            first += 1
        if first < place and self.lead[first] < 0:
            self.add_to_lead(-1)
            return False
        for at in range(self.length):
            item = self.chain[at]
            if not self.has_changed[item]:
                self.changed[self.num_changed], self.has_changed[item] = item, True
                self.num_changed += 1
        if self.lead[first] > TIE:
            for at in range(self.num_changed):
                item = self.changed[at]
                self.best[item], self.has_changed[item] = self.steps[item], False
            self.num_changed = 0
            self.lead[:] = 0
        return True

    cdef void add_to_lead(self, double sign) noexcept nogil:
        """Each item counts once, though it may have moved twice, and then leaves the chain."""
        for at in range(self.length):
            self.in_chain[self.chain[at]] = True
        for at in range(self.length):
            item = self.chain[at]
            if self.in_chain[item]:
                share = sign * (self.steps[item] - self.before[at]) / self.size[item]
                for entry in range(self.worth_start[item], self.worth_start[item + 1]):
                    self.lead[self.worth_class[entry]] += share * self.worth[entry]
            self.in_chain[item] = False

    cdef bint repair_all(self) noexcept nogil:
        cdef Py_ssize_t passes = 0, left = MAX_REPAIRS_PER_ITEM * self.steps.shape[0]
        cdef bint fits = False
        while not fits:
            passes, fits = passes + 1, True
            for at in range(self.room.shape[0]):
                row = self.shortest_rows_first[at]
                while self.room[row] < 0:
                    move = self.best_repair(row, 1 + (passes <= PASSES_THAT_ADD), 1.5, 0)
                    if move.item < 0 or not left:
                        return False
                    self.apply(move.item, move.steps)
                    fits, left = False, left - 1
        return True

    cdef Py_ssize_t overdrawn_row(self, Py_ssize_t* sound) noexcept nogil:
        """The one with the fewest entries, or -1. The chain's first ``sound`` moves have none."""
        cdef Py_ssize_t found = -1, fewest = 0
        for at in range(sound[0], self.length):
            item = self.chain[at]
            for entry in range(self.move_start[item], self.move_start[item + 1]):
                row = self.move_row[entry]
                if self.room[row] >= 0 and self.pool_of[row] >= 0:
                    row = self.pool_of[row]
                if self.room[row] < 0:
                    entries = self.side_start[2 * row + 2] - self.side_start[2 * row]
                    if found < 0 or entries < fewest:
                        found, fewest = row, entries
            if found < 0:
                sound[0] = at + 1
        return found

    cdef Move best_repair(
        self, Py_ssize_t row, int sides, double penalty, double noise
    ) noexcept nogil:
        """A debit of the row to cut or, with two ``sides``, a credit to add."""
        cdef Move best = Move(-1, 0, -INFINITY)
        cdef double missing = -self.room[row]
        noise *= self.price[row] * missing
        for side in range(sides):
            low, high = self.side_start[2 * row + side], self.side_start[2 * row + side + 1]
            entry, left = low, high - low
            if left > 2 * REPAIRS:
                # A long row is tried only around the size that is missing.
                draw = uniform(&self.random)
                entry = self.first_above(low, high, missing * (1 + 2 * draw * draw * draw)) - 2
                entry, left = max(low, min(entry, high - REPAIRS)), REPAIRS
            for seen in range(high - low):
                if not left or (seen > 4 * REPAIRS and best.item >= 0):
                    break
                item, whole = self.side_item[entry], self.side_size[entry]
                entry = entry + 1 if entry + 1 < high else low
                old, size = self.steps[item], self.size[item]
                steps = side * size
                if old == steps or (self.in_chain[item] and (size == 1 or item == self.chain[0])):
                    continue
                if self.most[item] and side:
                    steps = self.at_least(item, old + max(missing / whole * size, 1.0))
                elif self.most[item]:
                    steps = self.at_most(item, old - max(missing / whole * size, 1e-3))
                left -= 1
                score = self.score(item, steps, penalty) + noise * uniform(&self.random)
                if score > best.score:
                    best = Move(item, steps, score)
        return best

    cdef Move best_fill(self, Py_ssize_t* filled, double penalty) noexcept nogil:
        """A debit for the room that the chain has made, past its first ``filled`` moves."""
        cdef Move best = Move(-1, 0, 0)
        while best.item < 0 and filled[0] < self.length:
            item = self.chain[filled[0]]
            for entry in range(self.move_start[item], self.move_start[item + 1]):
                if (self.steps[item] - self.before[filled[0]]) * self.move[entry] > 0:
                    best = self.better_debit(self.move_row[entry], penalty, best)
            filled[0] += best.item < 0
        return best

    cdef Move better_debit(self, Py_ssize_t row, double penalty, Move best) noexcept nogil:
        cdef Py_ssize_t low = self.side_start[2 * row], high = self.side_start[2 * row + 1]
        if high - low > FILLS:
            high = self.first_above(low, high, self.room[row])
        for entry in range(max(low, high - FILLS), high):
            item = self.side_item[entry]
            if self.steps[item] == self.size[item] or item == self.chain[0]:
                continue
            steps = self.most_that_fits(item) if self.most[item] else self.size[item]
            if steps > self.steps[item]:
                # What a higher class has left out is not worth a gamble.
                score = self.score(item, steps, 1e12 if self.is_above[item] else penalty)
                if score > best.score:
                    best = Move(item, steps, score)
        return best

    cdef inline double score(self, Py_ssize_t item, double steps, double penalty) noexcept nogil:
        """What a move gains, less the likely cost of repairing the rows after it."""
        cdef double share = (steps - self.steps[item]) / self.size[item], relief = 0
        for entry in range(self.move_start[item], self.move_start[item + 1]):
            row = self.move_row[entry]
            room = self.room[row]
            relief += self.price[row] * (min(room + share * self.move[entry], 0.0) - min(room, 0.0))
        return share * self.weight[item] + penalty * relief

    cdef void apply(self, Py_ssize_t item, double steps) noexcept nogil:
        cdef double size = self.size[item], old = self.steps[item]
        self.steps[item] = steps
        for entry in range(self.move_start[item], self.move_start[item + 1]):
            row, whole = self.move_row[entry], self.move[entry]
            if self.is_pool[row]:
                continue
            room = self.room[row]
            self.room[row] += (
                pro_rata(whole, steps, size, self.grain[row])
                - pro_rata(whole, old, size, self.grain[row])
            )
            if self.pool_of[row] >= 0:
                self.room[self.pool_of[row]] += (
                    self.pledged(row, self.room[row]) - self.pledged(row, room)
                )

    cdef inline double pledged(self, Py_ssize_t row, double room) noexcept nogil:
        cdef double balance = room - self.empty[row]
        return rint(balance * (self.credit_slope[row] if balance > 0 else self.debt_slope[row]))

    cdef inline double most_that_fits(self, Py_ssize_t item) noexcept nogil:
        cdef double share = 1
        for entry in range(self.move_start[item], self.move_start[item + 1]):
            if self.move[entry] < 0:
                share = min(share, (self.room[self.move_row[entry]] + 0.49) / -self.move[entry])
        return self.at_most(item, self.steps[item] + share * self.size[item])

    cdef inline double at_most(self, Py_ssize_t item, double steps) noexcept nogil:
        if steps >= self.size[item]:
            return self.size[item]
        steps = min(floor(steps), self.most[item])
        return steps if steps >= self.least[item] else 0

    cdef inline double at_least(self, Py_ssize_t item, double steps) noexcept nogil:
        steps = max(ceil(steps), self.least[item])
        return steps if steps <= self.most[item] else self.size[item]

    cdef Py_ssize_t first_above(self, Py_ssize_t low, Py_ssize_t high, double size) noexcept nogil:
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if self.side_size[middle] > size else (middle + 1, high)
        return low


cdef inline double pro_rata(double whole, double steps, double size, double grain) noexcept nogil:
    if steps == size:
        return whole
    return grain * rint(whole * steps / (size * grain)) if steps else 0
