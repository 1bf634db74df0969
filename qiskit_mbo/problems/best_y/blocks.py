"""Groups of continuous variables that can be chosen independently of each other."""

from functools import cached_property

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.products import bends_up
from qiskit_mbo.problems.form.structure import independent_groups


class Block:
    """Some continuous variables, with every term and row that holds one of them.

    A *sloped* term is ``y`` or ``x·y``: linear once the bits are known. A *curved* term is ``y·y``.
    """

    def __init__(self, arrays: ProgramArrays, variables: Indices) -> None:
        self.variables = variables
        self.lower, self.upper = arrays.lower[variables], arrays.upper[variables]
        self.functions = arrays.functions
        self.num_program_variables = size = arrays.num_variables
        local = np.full(size, -1)
        local[variables] = np.arange(len(variables))
        # Pairs are in order and binaries come first, so a mixed product is (bit, y).
        first, second = local[arrays.pairs].T
        mixed = np.flatnonzero((first < 0) & (second >= 0))
        curved = np.flatnonzero(first >= 0)
        sloped = np.r_[variables, size + mixed]
        self.rows = np.unique(arrays.columns[:, np.r_[sloped, size + curved]].indices)
        rows = arrays.rows[self.rows]
        self.row_lower, self.row_upper = arrays.row_lower[self.rows], arrays.row_upper[self.rows]
        self.row_tolerance = arrays.row_tolerance[self.rows]

        self.sloped_variable = np.r_[np.arange(len(variables)), second[mixed]]
        self.mixed_bit = arrays.pairs[mixed, 0]
        self.sloped_rows = sparse.coo_array(rows[:, sloped])
        self.sloped_costs = arrays.costs[sloped]
        self.curved_pairs = np.column_stack([first[curved], second[curved]])
        self.curved_rows = rows[:, size + curved]
        self.curved_costs = arrays.costs[size + curved]

        terms = np.unique(rows.indices)
        held = np.r_[terms[terms < size], arrays.pairs[terms[terms >= size] - size].ravel()]
        held = np.arange(size) if self.functions else np.unique(np.r_[held, self.mixed_bit])
        self.bits = held[arrays.integral[held]]

    def factors(self, x: Floats) -> Floats:
        """What the bits multiply each sloped term by. ``x`` may hold a sample per column."""
        return np.concatenate([np.ones((len(self.variables), *x.shape[1:])), x[self.mixed_bit]])

    def costs_at(self, x: Floats) -> Floats:
        """The cost of a unit of each variable."""
        weights = self.sloped_costs * self.factors(x)
        return np.bincount(self.sloped_variable, weights, len(self.variables)).astype(float)

    def rows_at(self, x: Floats) -> sparse.csr_array:
        """The linear coefficients of the variables in the rows."""
        entries = self.sloped_rows
        values = entries.data * self.factors(x)[entries.col]
        places = (entries.row, self.sloped_variable[entries.col])
        return sparse.csr_array((values, places), shape=(len(self.rows), len(self.variables)))

    @cached_property
    def has_fixed_rows(self) -> bool:
        """Whether the bits move only the limits of the rows."""
        return bool((self.sloped_rows.col < len(self.variables)).all())

    @cached_property
    def hessian(self) -> sparse.csr_array:
        size = len(self.variables)
        half = sparse.csr_array((self.curved_costs, tuple(self.curved_pairs.T)), shape=(size, size))
        return sparse.csr_array(half + half.T)

    def is_convex(self) -> bool:
        """Whether the block is a linear or convex quadratic program at any bits."""
        return not (self.functions or self.curved_rows.nnz) and bends_up(
            self.curved_pairs, self.curved_costs
        )


def split_blocks(arrays: ProgramArrays) -> tuple[Indices, list[Indices]]:
    """The variables that have a closed form, and each group of the others."""
    squares = arrays.pairs[:, 0] == arrays.pairs[:, 1]
    in_rows = np.diff(arrays.columns.indptr)[arrays.num_variables :] > 0
    curved = set(arrays.pairs[squares & in_rows, 0].tolist())
    lone, coupled = [], []
    for group in independent_groups(arrays, np.flatnonzero(~arrays.integral)):
        if len(group) == 1 and group[0] not in curved and not arrays.functions:
            lone.append(group[0])
        else:
            coupled.append(group)
    return np.array(lone, dtype=np.intp), coupled
