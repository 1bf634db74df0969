"""The general local search: weighted tabu search and annealing on a model's own variables.

The row weights and the moves to a row's limit follow Feasibility Jump (Luteberget and Sartor,
2023) and Local-MIP (Lin, Zou and Cai, 2024). The annealing moves by ejection chains.
"""

from dataclasses import asdict, dataclass

import numpy as np
from scipy import sparse

from qiskit_mbo._runtime import Deadline
from qiskit_mbo._types import Clock, Floats, Indices, Mask
from qiskit_mbo.algorithms.heuristics._walk import Walk
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows
from qiskit_mbo.problems.form.sparse_lists import SparseLists


@dataclass(frozen=True)
class WalkTuning:
    tenure: float = 5
    tenure_share: float = 0.0
    increment: float = 0.05
    growth: float = 0.01
    pressure: float = 0.01
    relief: float = 0.05
    hinge: float = 0.0
    scan_work: float = 4000
    rows_sampled: float = 0
    soft_growth: float = 0.01
    soft_relief: float = 0.01
    chain: float = 6
    tries: float = 60
    response: float = 100


_WORK_PER_SECOND = 4.5e8


class Incidence:
    """A model as the kernel reads it. An *entry* is a variable's place in a row.

    Attributes:
        columns: Each variable's rows and linear coefficients. Entries are numbered in this order.
        rows: Each row's variables, with the cached ones first, up to ``cached_ends``.
        links: For each variable, the entries whose slope changes with it, and how fast.
        couplings: The objective's Hessian, which is also in ``dense`` where that is quicker.
        is_cached: The bits whose penalties the tabu search updates instead of working them out.
        follower: The variable that each row defines, or -1. It keeps the row at ``target``.
        leads: The variables that have followers.
    """

    def __init__(self, arrays: ProgramArrays) -> None:
        size, count = arrays.num_variables, arrays.num_rows
        self.lower = np.where(arrays.integral, np.ceil(arrays.lower - 1e-9), arrays.lower)
        self.upper = np.where(arrays.integral, np.floor(arrays.upper + 1e-9), arrays.upper)
        self.integral = arrays.integral.astype(np.uint8)
        self.row_tolerance = arrays.row_tolerance
        self.row_lower = arrays.row_lower - arrays.row_tolerance
        self.row_upper = arrays.row_upper + arrays.row_tolerance
        # Each term is the product of two factors, of which the second is -1 in a linear term.
        first = np.r_[np.arange(size), arrays.pairs[:, 0]]
        second = np.r_[np.full(size, -1), arrays.pairs[:, 1]]
        second[(first == second) & arrays.binary[first]] = -1
        is_curved = self._read_rows(arrays.rows, first, second)
        self._read_objective(arrays.costs, first, second)

        _, row, linear = self.columns
        variable = np.repeat(np.arange(size), np.diff(self.columns.starts))
        self._define(arrays, variable, is_curved)
        is_slow = is_curved | (self.follower[row] >= 0) | (np.bincount(row)[row] > 4000)
        is_cached = (self.lower == 0) & (self.upper == 1) & arrays.integral
        is_cached[variable[is_slow]] = False
        self.is_cached = is_cached.astype(np.uint8)
        self.row_entry = np.argsort(2 * row + ~is_cached[variable], kind="stable")
        starts = np.r_[0, np.cumsum(np.bincount(row, minlength=count))]
        self.rows = SparseLists(starts, variable[self.row_entry], linear[self.row_entry])
        self.cached_ends = starts[:-1] + np.bincount(row[is_cached[variable]], minlength=count)
        self.reach = np.zeros(count)
        np.maximum.at(self.reach, row, np.abs(linear))
        logs = np.bincount(entry_rows(arrays.rows), np.log(abs(arrays.rows.data) + 1e-300), count)
        self.row_unit = np.exp(-logs / np.maximum(np.diff(arrays.rows.indptr), 1))
        is_dense = size <= 2500 and len(self.couplings.others) > 12 * size
        self.dense = np.zeros((0, 0))
        if is_dense and not self.leads.any() and count:
            starts, others, values = self.couplings
            self.dense = sparse.csr_array((values, others, starts), (size, size)).toarray()

    def _read_rows(self, rows: sparse.csr_array, first: Indices, second: Indices) -> Mask:
        """Lay out the entries, and return which of them have a slope that can change."""
        size, count = len(self.lower), max(rows.shape[0], 1)
        row, one, other, values = (
            entry_rows(rows),
            first[rows.indices],
            second[rows.indices],
            rows.data,
        )
        is_product = other >= 0
        keys = np.r_[one * count + row, (other * count + row)[is_product]]
        keys, entry = np.unique(keys, return_inverse=True)
        own, partner = entry[: len(row)], entry[len(row) :]
        linear = np.bincount(own, values * ~is_product, len(keys)).astype(float)
        self.square = np.bincount(own, values * (one == other), len(keys)).astype(float)
        starts = np.searchsorted(keys, np.arange(size + 1) * count)
        self.columns = SparseLists(starts, keys % count, linear)
        places = np.r_[one[is_product], other[is_product]], np.r_[partner, own[is_product]]
        links = sparse.csr_array((np.tile(values[is_product], 2), places), (size, len(keys)))
        self.links = SparseLists.of(links)
        return np.bincount(self.links.others, minlength=len(keys)) > 0

    def _read_objective(self, costs: Floats, first: Indices, second: Indices) -> None:
        size, is_product = len(self.lower), (second >= 0) & (costs != 0)
        self.costs = np.bincount(first, costs * (second < 0), size).astype(float)
        places = first[is_product], second[is_product]
        half = sparse.csr_array((costs[is_product], places), (size, size))
        self.couplings, self.curvature = SparseLists.of(half + half.T), half.diagonal()
        sizes = np.abs(costs[costs != 0])
        self.cost_unit = float(sizes.sum() / min(len(sizes), size)) if len(sizes) else 1.0
        self.resolution = 1e-9 * float(sizes.min(initial=self.cost_unit))

    def _define(self, arrays: ProgramArrays, variable: Indices, is_curved: Mask) -> None:
        """Let equalities define variables, so that no definition goes round in a circle."""
        _, row, linear = self.columns
        size, count = arrays.num_variables, arrays.num_rows
        self.follower, self.defining_entry = np.full((2, count), -1)
        self.target = np.where(np.isfinite(arrays.row_lower), arrays.row_lower, arrays.row_upper)
        span = self.upper - self.lower
        has_continuous = np.bincount(row, ~arrays.integral[variable], count) > 0
        is_unit = np.abs(linear) <= 1
        suits = ~is_curved & (linear != 0) & (span[variable] > 0) & ~arrays.binary[variable]
        suits &= ~arrays.integral[variable] | (is_unit & ~has_continuous[row])
        is_open = arrays.row_lower == arrays.row_upper
        for _ in range(100):
            uses = np.bincount(variable[is_open[row]], minlength=size)
            entries = np.flatnonzero(suits & is_open[row] & (uses[variable] == 1))
            if not len(entries):
                break
            entries = entries[np.argsort(span[variable[entries]] * np.abs(linear[entries]))]
            self.defining_entry[row[entries]] = entries
            is_open[row[entries]] = False
        is_defining = self.defining_entry >= 0
        self.follower[is_defining] = variable[self.defining_entry[is_defining]]
        is_input = is_defining[row] & (self.follower[row] != variable)
        self.leads = (np.bincount(variable[is_input], minlength=size) > 0).astype(np.uint8)


class LocalSearch:
    """A :class:`Heuristic` for any model without Python functions. Its weights outlive a call.

    Args:
        arrays: The model.
        until_feasible: Return the first feasible point.
    """

    def __init__(self, arrays: ProgramArrays, *, until_feasible: bool = False) -> None:
        self._model = Incidence(arrays)
        self._walk = Walk(self._model, asdict(WalkTuning()))
        self._walk.until_feasible = until_feasible

    def search(
        self, start: Floats, work: float, rng: np.random.Generator, seconds_left: Clock
    ) -> Floats:
        model, walk, steps = self._model, self._walk, int(work * _WORK_PER_SECOND)
        point = np.clip(np.where(model.integral, np.round(start), start), model.lower, model.upper)
        if not len(point):
            return point
        walk.restart(point, int(rng.integers(2**63)))
        with Deadline(seconds_left()) as deadline:
            walk.tabu_search(steps // 2, 5, deadline)
            walk.restart(np.array(walk.best), int(rng.integers(2**63)))
            first = np.exp(rng.uniform(np.log(0.003), np.log(0.2)))
            walk.anneal(steps // 2, first, first / 50, rng.random() < 0.5, deadline)
        return np.clip(walk.best, model.lower, model.upper)
