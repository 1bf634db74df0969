"""Convex quadratic rows as their tangents, of which more are added where a solution breaks one."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.products import bends_up

_MOST_TANGENTS = 400
_NEW_AT_ONCE = 24
# A row passed by less than this share of its quadratic part's change gets no new tangent.
_CLOSE_ENOUGH = 1e-4


class Tangents:
    """``outer`` has the rows in place, those with products left open, and then the tangents."""

    def __init__(self, arrays: ProgramArrays) -> None:
        size = arrays.num_variables
        self._arrays, self.is_curved = arrays, np.diff(arrays.rows[:, size:].indptr) > 0
        self._lines = sparse.csr_array((0, len(arrays.costs)))
        self._rows, self._shifts = np.zeros(0, dtype=np.intp), np.zeros(0)

    def hold(self) -> bool:
        """Whether no tangent can cut off a feasible point."""
        arrays, size = self._arrays, self._arrays.num_variables
        for row in np.flatnonzero(self.is_curved):
            entries = arrays.rows[[row]][:, size:]
            pairs = arrays.pairs[entries.indices]
            sides = np.isfinite([arrays.row_upper[row], arrays.row_lower[row]])
            if arrays.integral[pairs].any() or not all(
                bends_up(pairs, sign * entries.data) for sign in np.array([1, -1])[sides]
            ):
                return False
        return True

    @property
    def outer(self) -> ProgramArrays:
        arrays, rows, curved = self._arrays, self._rows, self.is_curved
        if not curved.any():
            return arrays
        matrix = sparse.csr_array(sparse.vstack([arrays.rows * ~curved[:, None], self._lines]))
        matrix.eliminate_zeros()
        return replace(
            arrays,
            rows=matrix,
            row_lower=np.r_[
                np.where(curved, -np.inf, arrays.row_lower), arrays.row_lower[rows] + self._shifts
            ],
            row_upper=np.r_[
                np.where(curved, np.inf, arrays.row_upper), arrays.row_upper[rows] + self._shifts
            ],
            row_names=np.r_[arrays.row_names, arrays.row_names[rows]],
            row_tolerance=np.r_[arrays.row_tolerance, arrays.row_tolerance[rows]],
        )

    def add(self, points: Floats, violations: Floats) -> bool:
        """Take a tangent to each row at the first point that breaks it. Returns whether any was."""
        arrays, size = self._arrays, self._arrays.num_variables
        lines, rows, shifts = [], [], []
        for row in np.flatnonzero(self.is_curved & violations.any(axis=1))[:_NEW_AT_ONCE]:
            column = (violations[row] > 0).argmax()
            point, line = points[:, column], arrays.rows[[row]].toarray()[0]
            weights, ends = line[size:], point[arrays.pairs]
            curve = weights @ ends.prod(axis=1)
            line[:size] += np.bincount(
                arrays.pairs.ravel(), (weights[:, None] * ends[:, ::-1]).ravel(), size
            )
            line[size:] = 0.0
            if (
                violations[row, column]
                > _CLOSE_ENOUGH * np.abs(line[:size] * point)[~arrays.integral].sum()
            ):
                lines.append(line)
                rows.append(row)
                shifts.append(curve)
        if lines:
            joined = sparse.vstack([self._lines, sparse.csr_array(np.array(lines))], format="csr")
            self._lines = joined[-_MOST_TANGENTS:]
            self._rows = np.r_[self._rows, rows][-_MOST_TANGENTS:]
            self._shifts = np.r_[self._shifts, shifts][-_MOST_TANGENTS:]
        return bool(lines)
