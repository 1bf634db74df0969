"""Which variables are tied together by rows and products."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qiskit_mbo._types import Indices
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


def group_labels(tied: Any) -> Indices:
    """For each column of a sparse matrix, the number of the group that its lines tie it to."""
    blocks: Any = [[None, tied.T], [tied, None]]
    return connected_components(sparse.block_array(blocks))[1][: tied.shape[1]].astype(np.intp)
