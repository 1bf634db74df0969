# cython: infer_types=True
"""Bound propagation on linear rows, and fixing integers in order under it."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, floor, fmax, fmin, isinf
from libc.stdint cimport uint8_t

from qiskit_mbo.problems.subproblem.simplex cimport Index, SparseLines

cdef double TOLERANCE = 1e-6
# A continuous bound must move by this share of its range, or two rows could trade crumbs forever.
cdef double LEAST_STEP = 0.05
# One propagation visits each row at most this often, on average.
cdef Index VISITS = 10
# Each fixing reads its rows whole. After this many entries, the rest are fixed unchecked.
cdef double MOST_READ = 2e7


@cython.final
cdef class Domain:
    """The bounds that are left to each variable. ``lower`` and ``upper`` may be written to."""

    cdef readonly object lower, upper
    cdef double[::1] low, high, kept_low, kept_high
    cdef SparseLines rows, columns
    cdef const double[::1] row_lower, row_upper
    cdef const uint8_t[::1] integral
    cdef Index[::1] queue, trail
    cdef uint8_t[::1] is_queued, is_changed
    cdef Index head, waiting, changes
    cdef double read

    def __init__(self, matrix, limits, bounds, integral):
        self.rows, self.columns = SparseLines(matrix), SparseLines(matrix.tocsc())
        (self.row_lower, self.row_upper), self.integral = limits, integral
        self.lower, self.upper, self.kept_low, self.kept_high = np.array([*bounds] * 2, float)
        self.low, self.high = self.lower, self.upper
        count, size = matrix.shape
        self.queue, self.trail = np.zeros(count + 1, np.intp), np.zeros(size, np.intp)
        self.is_queued, self.is_changed = np.zeros(count, bool), np.zeros(size, bool)

    def propagate(self):
        """Narrow the bounds by every row. If one cannot hold, change nothing and return False."""
        for row in range(self.row_lower.shape[0]):
            self.enqueue(row)
        self.changes = 0
        return self.settle()

    cpdef bint narrow(self, Index column, double lower, double upper) noexcept nogil:
        """Narrow one variable, and the others by what follows. Returns as ``propagate`` does."""
        lower, upper = fmax(lower, self.low[column]), fmin(upper, self.high[column])
        if lower > upper:
            return False
        self.changes = 0
        self.change(column, lower, upper)
        return self.settle()

    def fix(self, const Index[::1] order, const double[::1] wanted, Index leave):
        """Fix the integers in ``order`` as near to ``wanted`` as the rows allow.

        It stops when only ``leave`` of them are free, and skips one that fits nowhere nearby.
        """
        cdef Index free = 0
        cdef uint8_t[::1] is_counted = np.zeros(self.low.shape[0], np.uint8)
        self.read = 0
        with nogil:
            for index in range(order.shape[0]):
                is_counted[order[index]] = True
                free += self.low[order[index]] < self.high[order[index]]
            for index in range(order.shape[0]):
                column = order[index]
                if free <= leave:
                    break
                if self.low[column] == self.high[column]:
                    continue
                value = fmin(fmax(wanted[column], self.low[column]), self.high[column])
                if self.read > MOST_READ:
                    self.low[column] = self.high[column] = value
                    free -= 1
                elif (
                    self.narrow(column, value, value)
                    or self.narrow(column, value + 1, value + 1)
                    or self.narrow(column, value - 1, value - 1)
                ):
                    for step in range(self.changes):
                        column = self.trail[step]
                        if is_counted[column] and self.low[column] == self.high[column]:
                            free -= 1

    cdef void enqueue(self, Index row) noexcept nogil:
        if not self.is_queued[row]:
            self.is_queued[row] = True
            self.queue[(self.head + self.waiting) % self.queue.shape[0]] = row
            self.waiting += 1

    cdef void change(self, Index column, double lower, double upper) noexcept nogil:
        if not self.is_changed[column]:
            self.is_changed[column], self.trail[self.changes] = True, column
            self.kept_low[column], self.kept_high[column] = self.low[column], self.high[column]
            self.changes += 1
        self.low[column], self.high[column] = lower, upper
        for entry in range(self.columns.start[column], self.columns.start[column + 1]):
            self.enqueue(self.columns.index[entry])

    cdef bint settle(self) noexcept nogil:
        # Empties the queue, and takes all changes back if a row cannot hold.
        cdef Index visits = VISITS * self.queue.shape[0]
        cdef bint holds = True
        while self.waiting:
            row = self.queue[self.head]
            self.head, self.waiting = (self.head + 1) % self.queue.shape[0], self.waiting - 1
            self.is_queued[row], visits = False, visits - 1
            if holds and visits >= 0:
                self.read += self.rows.start[row + 1] - self.rows.start[row]
                holds = self.tighten(row, 1, self.row_upper[row])
                holds = holds and self.tighten(row, -1, -self.row_lower[row])
        for index in range(self.changes):
            column = self.trail[index]
            self.is_changed[column] = False
            if not holds:
                self.low[column], self.high[column] = self.kept_low[column], self.kept_high[column]
        return holds

    cdef bint tighten(self, Index row, double sign, double limit) noexcept nogil:
        # Applies sign * row <= limit.
        cdef Index endless = 0
        cdef double room = limit, size = 1
        if limit == INFINITY:
            return True
        for entry in range(self.rows.start[row], self.rows.start[row + 1]):
            column, weight = self.rows.index[entry], sign * self.rows.entry[entry]
            least = weight * (self.low[column] if weight > 0 else self.high[column])
            if isinf(least):
                endless += 1
            elif weight:
                room, size = room - least, size + 1e-6 * fabs(least)
        if endless > 1 or (not endless and room < -TOLERANCE * size):
            return endless > 1
        for entry in range(self.rows.start[row], self.rows.start[row + 1]):
            column, weight = self.rows.index[entry], sign * self.rows.entry[entry]
            low, high = self.low[column], self.high[column]
            if weight < 0:
                low, high = -high, -low
            if not weight or low == high or (endless and not isinf(low)):
                continue
            bound = (0 if endless else low) + room / fabs(weight)
            if self.integral[column]:
                bound, step = floor(bound + TOLERANCE * size / fmin(fabs(weight), 1)), 0.5
            else:
                step = LEAST_STEP * fmin(high - low, 1 + fabs(bound)) + 1e3 * TOLERANCE
            if bound < high - step:
                bound = fmax(bound, low)
                self.change(column, low if weight > 0 else -bound, bound if weight > 0 else -low)
        return True
