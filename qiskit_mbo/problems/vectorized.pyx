"""Loops across all samples of a batch, with one sample in each column."""

import numpy as np

from libc.stdint cimport uint8_t
from libc.string cimport memset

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
                memset(total, 0, sizeof(total))
                while e < starts[line + 1]:
                    i = factors[e, 0]
                    memset(part, 0, sizeof(part))
                    while e < starts[line + 1] and factors[e, 0] == i:
                        for s in range(TILE):
                            part[s] += weights[e] * x[factors[e, 1], s]
                        e += 1
                    for s in range(TILE):
                        total[s] += x[i, s] * part[s]
                for s in range(width):
                    sums[line, at + s] = total[s]
    return np.asarray(sums)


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
