"""Loops across all samples of a batch, with one sample in each column."""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.stdint cimport uint8_t

# This many samples are summed together, in the processor's registers.
cdef enum:
    TILE = 16


def sum_terms(
    const uint8_t[:, ::1] bits,
    const Py_ssize_t[::1] starts,
    const Py_ssize_t[:, ::1] factors,
    const double[::1] weights,
):
    """For each line of a sparse matrix, Σ weight·xᵢxⱼ. A factor ``len(bits)`` stands for 1."""
    cdef Py_ssize_t size = bits.shape[0], count = bits.shape[1], tile, at, line, e, s, i, width
    cdef double[:, ::1] sums = np.empty((starts.shape[0] - 1, count)), x = np.ones((size + 1, TILE))
    cdef double[TILE] total, part
    with nogil:
        for tile in range((count + TILE - 1) // TILE):
            at = tile * TILE
            width = min(<Py_ssize_t>TILE, count - at)
            for i in range(size):
                for s in range(width):
                    x[i, s] = bits[i, at + s]
            for line in range(sums.shape[0]):
                e = starts[line]
                for s in range(TILE):
                    total[s] = 0.0
                while e < starts[line + 1]:
                    i = factors[e, 0]
                    for s in range(TILE):
                        part[s] = 0.0
                    while e < starts[line + 1] and factors[e, 0] == i:
                        add_scaled(part, &x[factors[e, 1], 0], weights[e])
                        e += 1
                    for s in range(TILE):
                        total[s] += x[i, s] * part[s]
                for s in range(width):
                    sums[line, at + s] = total[s]
    return np.asarray(sums)


cdef inline void add_scaled(double* total, const double* values, double weight) noexcept nogil:
    cdef Py_ssize_t s
    for s in range(TILE):
        total[s] += weight * values[s]


def keep_excess(double[:, ::1] sums, const double[:, ::1] limits):
    """Turn sums into violations of each row's floor, ceiling and tolerance. Returns their totals."""
    cdef Py_ssize_t row, s
    cdef double excess, floor, ceiling, allowed
    cdef double[::1] total = np.zeros(sums.shape[1])
    with nogil:
        for row in range(sums.shape[0]):
            floor, ceiling, allowed = limits[0, row], limits[1, row], limits[2, row]
            for s in range(sums.shape[1]):
                excess = max(floor - sums[row, s], sums[row, s] - ceiling)
                sums[row, s] = excess = excess if excess > allowed else 0.0
                total[s] += excess
    return np.asarray(total)


def add_penalties(const double[:, ::1] violations, const double[:, ::1] prices, double[::1] costs):
    """For each violation v > 0, add a + b·v + c·v² with its row's three ``prices``."""
    cdef Py_ssize_t row, s
    cdef double step, slope, curve, v
    with nogil:
        for row in range(violations.shape[0]):
            step, slope, curve = prices[0, row], prices[1, row], prices[2, row]
            for s in range(costs.shape[0]):
                v = violations[row, s]
                costs[s] += v * (slope + curve * v) + (step if v > 0 else 0.0)


class ClosedForm:
    """For variables that share no row: minimizes ``q·y² + c(x)·y`` over each one's interval."""

    def __init__(self, block):
        self.block, self._slopes = block, block.sloped_rows.tocsr()
        owner = block.sloped_variable[self._slopes.indices[self._slopes.indptr[: len(block.rows)]]]
        self._order = np.argsort(owner, kind="stable")
        self._starts = np.searchsorted(owner[self._order], np.arange(len(block.variables) + 1))

    def solve(self, bits, activities, starts):
        """``y`` and unboundedness for each sample, given the rows' activities at ``y = 0``."""
        block, factors = self.block, self.block.factors(bits)
        costs = factors * block.sloped_costs[:, None]
        np.add.at(costs, block.sloped_variable[len(block.variables):], costs[len(block.variables):])
        cdef const Py_ssize_t[::1] first = self._starts
        cdef const double[:, :] slopes = (self._slopes @ factors)[self._order], cost = costs
        cdef const double[:, :] floor = (block.row_lower[:, None] - activities)[self._order]
        cdef const double[:, :] ceiling = (block.row_upper[:, None] - activities)[self._order]
        cdef const double[:] bend = block.hessian.diagonal(), lower = block.lower, upper = block.upper
        cdef double[:, ::1] y = np.empty((len(block.variables), bits.shape[1]))
        cdef uint8_t[::1] is_unbounded = np.zeros(bits.shape[1], np.uint8)
        cdef Py_ssize_t j, s, row, kink
        cdef double low, high, one, other, least, total
        with nogil:
            for j in range(y.shape[0]):
                for s in range(y.shape[1]):
                    low, high, least = lower[j], upper[j], INFINITY
                    for row in range(first[j], first[j + 1]):
                        if slopes[row, s] != 0:
                            one, other = floor[row, s] / slopes[row, s], ceiling[row, s] / slopes[row, s]
                            low, high = max(low, min(one, other)), min(high, max(one, other))
                    y[j, s] = lowest(bend[j], cost[j, s], low, high)
                    if low <= high and fabs(y[j, s]) == INFINITY:
                        y[j, s], is_unbounded[s] = lowest(0, 0, low, high), True
                    # The total violation is convex and piecewise linear, so it is least at a kink.
                    for kink in range(2 * first[j], 2 * first[j + 1] if low > high else 0):
                        one = ceiling[kink // 2, s] if kink % 2 else floor[kink // 2, s]
                        if slopes[kink // 2, s] != 0 and fabs(one) < INFINITY:
                            one, total = min(max(one / slopes[kink // 2, s], lower[j]), upper[j]), 0
                            for row in range(first[j], first[j + 1]):
                                other = slopes[row, s] * one
                                total += max(0, floor[row, s] - other, other - ceiling[row, s])
                            if total < least:
                                least, y[j, s] = total, one
        return np.asarray(y), np.asarray(is_unbounded, bool)


cdef inline double lowest(double bend, double slope, double low, double high) noexcept nogil:
    if bend < 0:
        return low if -slope / bend - low > high + slope / bend else high
    if bend > 0 or slope == 0:
        return min(max(-slope / bend if bend else 0.0, low), high)
    return low if slope > 0 else high
