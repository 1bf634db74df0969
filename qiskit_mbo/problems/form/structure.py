"""Which variables are tied together, which samples repeat, and sparse lists for kernels."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qiskit_mbo._types import Bits, Floats, Indices
from qiskit_mbo.problems.form.arrays import ProgramArrays


def ties(arrays: ProgramArrays) -> sparse.csr_array:
    """A line for each row and then for each product, marking the variables in it."""
    members = arrays.term_members
    tied = sparse.vstack([abs(arrays.rows) @ members, members[arrays.num_variables :]])
    return sparse.csr_array(tied)


def independent_groups(arrays: ProgramArrays, variables: Indices) -> list[Indices]:
    """Split ``variables`` into groups that do not affect each other while the rest stay fixed."""
    if not len(variables):
        return []
    if arrays.functions:
        return [variables]
    labels = group_labels(ties(arrays)[:, variables])
    order = np.argsort(labels, kind="stable")
    return np.split(variables[order], np.flatnonzero(np.diff(labels[order])) + 1)


def group_labels(tied: sparse.csr_array) -> Indices:
    """For each column of a sparse matrix, the number of the group that its lines tie it to."""
    entries, (height, width) = sparse.coo_array(tied), tied.shape
    links = entries.data, (entries.col, width + entries.row)
    graph = sparse.csr_array(links, shape=(width + height,) * 2)
    return connected_components(graph, directed=False)[1][:width].astype(np.intp)


def distinct_columns(bits: Bits) -> tuple[Indices, Indices]:
    """Where each distinct string first stands, in sorted order, and which of them each one is."""
    if not len(bits):
        return np.zeros(1, dtype=np.intp), np.zeros(bits.shape[1], dtype=np.intp)
    packed = np.ascontiguousarray(np.packbits(bits, axis=0).T)
    width = packed.shape[1]
    keys = packed.view(f">u{width}" if width in (1, 2, 4, 8) else f"V{width}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


class SparseLists(NamedTuple):
    """Line i holds ``others[starts[i]:starts[i + 1]]``, with their ``values``."""

    starts: Indices
    others: Indices
    values: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array | sparse.csc_array | sparse.coo_array) -> "SparseLists":
        lines = sparse.csr_array(matrix)
        return cls(
            lines.indptr.astype(np.intp), lines.indices.astype(np.intp), lines.data.astype(float)
        )
