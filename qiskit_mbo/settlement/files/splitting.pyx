"""Splitting CSV into rows and cells, and numbering the distinct cells in a hash table."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport uint32_t
from libc.string cimport memcmp, strncmp


cdef inline bint ends_line(const char* text) noexcept nogil:
    return text[0] == b"\n" or (text[0] == b"\r" and text[1] != b"\n")


def split(bytes data, bytes separator):
    cdef const char* text = data
    cdef const char* mark = separator
    cdef Py_ssize_t most = data.count(separator) + data.count(b"\n") + data.count(b"\r") + 2
    cdef Py_ssize_t size = 1 << (most // 8).bit_length(), width = len(separator)
    # Each bucket has the code of its latest cell, and each cell that of the one before, or -1.
    cdef int[::1] latest = np.full(size, -1, np.intc), codes = np.empty(most, np.intc)
    cdef int[::1] earlier, offsets, lengths, columns, starts, lines
    earlier, offsets, lengths, columns, starts, lines = np.zeros((6, most), np.intc)
    cdef int at = 0, start, index, code, cell = 0, distinct = 0, row = 0, line = 0
    cdef uint32_t bucket
    with nogil:
        while text[at]:
            while text[at] == b" ":
                at += 1
            start = at
            # A doubled quote closes the quotes and opens them again.
            while text[at] == b'"':
                at += 1
                while text[at] and text[at] != b'"':
                    line += ends_line(text + at)
                    at += 1
                at += text[at] != 0
            while text[at] and not ends_line(text + at):
                if text[at] == mark[0] and (width == 1 or not strncmp(text + at, mark, width)):
                    break
                at += 1
            bucket = <uint32_t>2166136261U  # The hash is FNV-1a.
            for index in range(start, at):
                bucket = (bucket ^ <unsigned char>text[index]) * 16777619U
            bucket &= size - 1
            code = latest[bucket]
            while code >= 0:
                if lengths[code] == at - start:
                    if at == start or not memcmp(text + offsets[code], text + start, at - start):
                        break
                code = earlier[code]
            else:
                code, distinct = distinct, distinct + 1
                offsets[code], lengths[code], columns[code] = start, at - start, cell - starts[row]
                earlier[code], latest[bucket] = latest[bucket], code
            codes[cell] = code
            cell += 1
            if not cell % 1_000_000:
                with gil:
                    PyErr_CheckSignals()
            if text[at] and not ends_line(text + at):
                at += width
            else:
                at, row, line = at + (text[at] != 0), row + 1, line + 1
                starts[row], lines[row] = cell, line
    # Column by column, or the ids, which stay, would pin the memory of the amounts, which go.
    cells = [""] * distinct
    for code in np.argsort(columns[:distinct], kind="stable"):
        cells[code] = text[offsets[code]:offsets[code] + lengths[code]].decode()
    return cells, np.asarray(codes[:cell]), np.array(starts[:row + 1]), np.array(lines[:row + 1])
