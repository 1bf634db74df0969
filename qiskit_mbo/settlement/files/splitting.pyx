"""Splitting a column off lines of CSV, and numbering its distinct cells in a hash table."""

import numpy as np

from libc.stdint cimport uint32_t
from libc.string cimport memcmp


def next_column(const unsigned char[::1] data, int[::1] cursors, unsigned char end):
    cdef Py_ssize_t rows = cursors.shape[0], row, size = 1 << (2 * rows).bit_length()
    cdef int[::1] slots = np.zeros(size, np.intc), codes = np.empty(rows, np.intc)
    cdef int[::1] starts = np.empty(rows, np.intc), lengths = np.empty(rows, np.intc)
    cdef int distinct = 0, start, at = 0, code
    cdef uint32_t slot
    with nogil:
        for row in range(rows):
            start = at = cursors[row]
            slot = <uint32_t>2166136261U  # The hash is FNV-1a.
            while data[at] != end and data[at] != b"\n":
                slot = (slot ^ data[at]) * 16777619U
                at += 1
            if data[at] != end:
                break
            cursors[row] = at + 1
            slot &= size - 1
            # A slot holds a code plus one, so that 0 is free.
            while slots[slot]:
                code = slots[slot] - 1
                if lengths[code] == at - start:
                    if not memcmp(&data[starts[code]], &data[start], at - start):
                        break
                slot = (slot + 1) & (size - 1)
            if not slots[slot]:
                starts[distinct], lengths[distinct] = start, at - start
                distinct += 1
                slots[slot] = distinct
            codes[row] = slots[slot] - 1
    if rows and data[at] != end:
        return None
    cdef const char* text = <const char*>&data[0]
    cells = [text[starts[code]:starts[code] + lengths[code]].decode() for code in range(distinct)]
    return cells, np.asarray(codes)
