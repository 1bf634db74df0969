"""Bound propagation on linear rows, and fixing integers in order under it."""

import numpy as np

from libc.math cimport INFINITY, fabs, floor, fmax, fmin, isinf

cdef double TOLERANCE = 1e-6
# A continuous bound must move by this share of its range, or two rows could trade crumbs forever.
cdef double LEAST_STEP = 0.05
# One propagation visits each row at most this often, on average.
cdef Py_ssize_t VISITS = 10
# Each fixing reads its rows whole. After this many entries, the rest are fixed unchecked.
cdef double MOST_READ = 2e7


cdef class Domain:
    """The bounds that are left to each variable. ``lower`` and ``upper`` may be written to."""

    cdef readonly object lower, upper
    cdef double[::1] low, high, kept_low, kept_high
    cdef const double[::1] values, row_lower, row_upper
    cdef const Py_ssize_t[::1] row_starts, columns, column_starts, rows
    cdef const unsigned char[::1] integral
    cdef Py_ssize_t[::1] queue, trail
    cdef unsigned char[::1] is_queued, is_changed
    cdef Py_ssize_t head, waiting, changes
    cdef double read

    def __init__(self, matrix, row_lower, row_upper, lower, upper, integral):
        by_column = matrix.tocsc()
        self.values, self.row_lower, self.row_upper = matrix.data, row_lower, row_upper
        self.row_starts = matrix.indptr.astype(np.intp)
        self.columns = matrix.indices.astype(np.intp)
        self.column_starts = by_column.indptr.astype(np.intp)
        self.rows = by_column.indices.astype(np.intp)
        self.integral = integral.astype(np.uint8)
        self.low = self.lower = lower.copy()
        self.high = self.upper = upper.copy()
        self.kept_low, self.kept_high = lower.copy(), upper.copy()
        self.queue = np.zeros(len(row_lower) + 1, np.intp)
        self.is_queued = np.zeros(len(row_lower), np.uint8)
        self.trail = np.zeros(len(lower), np.intp)
        self.is_changed = np.zeros(len(lower), np.uint8)

    def propagate(self):
        """Narrow the bounds by every row. If one cannot hold, change nothing and return False."""
        cdef Py_ssize_t row
        for row in range(self.row_lower.shape[0]):
            self.enqueue(row)
        self.changes = 0
        return self.settle()

    def narrow(self, Py_ssize_t column, double lower, double upper):
        """Narrow one variable, and the others by what follows. Returns as ``propagate`` does."""
        return self.attempt(column, lower, upper)

    def fix(self, const Py_ssize_t[::1] order, const double[::1] wanted, Py_ssize_t leave):
        """Fix the integers in ``order`` as near to ``wanted`` as the rows allow.

        It stops when only ``leave`` of them are free, and skips one that fits nowhere nearby.
        """
        cdef Py_ssize_t column, index, step, free = 0
        cdef double value
        cdef unsigned char[::1] is_counted = np.zeros(self.low.shape[0], np.uint8)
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
                    self.attempt(column, value, value)
                    or self.attempt(column, value + 1, value + 1)
                    or self.attempt(column, value - 1, value - 1)
                ):
                    for step in range(self.changes):
                        column = self.trail[step]
                        if is_counted[column] and self.low[column] == self.high[column]:
                            free -= 1

    cdef bint attempt(self, Py_ssize_t column, double lower, double upper) noexcept nogil:
        lower, upper = fmax(lower, self.low[column]), fmin(upper, self.high[column])
        if lower > upper:
            return False
        self.changes = 0
        self.change(column, lower, upper)
        return self.settle()

    cdef void enqueue(self, Py_ssize_t row) noexcept nogil:
        if not self.is_queued[row]:
            self.is_queued[row] = True
            self.queue[(self.head + self.waiting) % self.queue.shape[0]] = row
            self.waiting += 1

    cdef void change(self, Py_ssize_t column, double lower, double upper) noexcept nogil:
        cdef Py_ssize_t entry
        if not self.is_changed[column]:
            self.is_changed[column], self.trail[self.changes] = True, column
            self.kept_low[column], self.kept_high[column] = self.low[column], self.high[column]
            self.changes += 1
        self.low[column], self.high[column] = lower, upper
        for entry in range(self.column_starts[column], self.column_starts[column + 1]):
            self.enqueue(self.rows[entry])

    cdef bint settle(self) noexcept nogil:
        # Empties the queue, and takes all changes back if a row cannot hold.
        cdef Py_ssize_t row, index, column, visits = VISITS * self.queue.shape[0]
        cdef bint holds = True
        while self.waiting:
            row = self.queue[self.head]
            self.head, self.waiting = (self.head + 1) % self.queue.shape[0], self.waiting - 1
            self.is_queued[row], visits = False, visits - 1
            if holds and visits >= 0:
                self.read += self.row_starts[row + 1] - self.row_starts[row]
                holds = self.tighten(row, 1, self.row_upper[row])
                holds = holds and self.tighten(row, -1, -self.row_lower[row])
        for index in range(self.changes):
            column = self.trail[index]
            self.is_changed[column] = False
            if not holds:
                self.low[column], self.high[column] = self.kept_low[column], self.kept_high[column]
        return holds

    cdef bint tighten(self, Py_ssize_t row, double sign, double limit) noexcept nogil:
        # Applies sign * row <= limit.
        cdef Py_ssize_t entry, column, endless = 0
        cdef double weight, least, room = limit, size = 1, low, high, bound, step
        if limit == INFINITY:
            return True
        for entry in range(self.row_starts[row], self.row_starts[row + 1]):
            column, weight = self.columns[entry], sign * self.values[entry]
            least = weight * (self.low[column] if weight > 0 else self.high[column])
            if isinf(least):
                endless += 1
            elif weight:
                room, size = room - least, size + 1e-6 * fabs(least)
        if endless > 1 or (not endless and room < -TOLERANCE * size):
            return endless > 1
        for entry in range(self.row_starts[row], self.row_starts[row + 1]):
            column, weight = self.columns[entry], sign * self.values[entry]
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
