"""Loops across all samples of a batch, with one sample in each column."""

import numpy as np

from libc.stdint cimport uint8_t

# This many terms are added in one look-up, from a table of all their sums.
cdef enum:
    GROUP = 6


def sum_terms(
    const uint8_t[:, ::1] bits,
    const Py_ssize_t[::1] starts,
    const Py_ssize_t[:, ::1] factors,
    const double[::1] weights,
):
    """For each line of a sparse matrix, Σ weight·xᵢxⱼ over its entries' pairs of ``factors``."""
    cdef Py_ssize_t count = bits.shape[1], line, e, s, size
    cdef double[:, ::1] sums = np.zeros((starts.shape[0] - 1, count))
    cdef uint8_t[::1] patterns = np.zeros(count, np.uint8)
    cdef double[1 << GROUP] table
    table[0], size = 0.0, 1
    with nogil:
        for line in range(sums.shape[0] if count else 0):
            for e in range(starts[line], starts[line + 1]):
                append(&patterns[0], &bits[factors[e, 0], 0], &bits[factors[e, 1], 0], count)
                for s in range(size - 1, -1, -1):
                    table[2 * s + 1], table[2 * s] = table[s] + weights[e], table[s]
                size *= 2
                if size == 1 << GROUP or e + 1 == starts[line + 1]:
                    for s in range(count):
                        sums[line, s] += table[patterns[s] & (size - 1)]
                    size = 1
    return np.asarray(sums)


cdef void append(uint8_t* patterns, const uint8_t* x, const uint8_t* y, int count) noexcept nogil:
    cdef int s
    for s in range(count):
        patterns[s] = 2 * patterns[s] + (x[s] & y[s])


def keep_excess(double[:, ::1] sums, const double[:, ::1] limits):
    """Turn sums into violations, given each row's floor, ceiling and tolerance. Returns totals."""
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
