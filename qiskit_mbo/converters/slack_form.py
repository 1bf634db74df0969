"""The paper's penalty form: each row on bits becomes λ(activity + sign·s − target)²."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.problems.form.activity import activity_bounds
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.ising import add_to_objective
from qiskit_mbo.problems.form.products import merge_pairs


@dataclass(frozen=True)
class SlackForm:
    """Which rows are penalized, and the slack ``0 ≤ s ≤ room`` of each.

    Rows on continuous variables alone are not penalized: they stay constraints. Equalities and
    rows whose slack could only be 0 have no room.
    """

    rows: Indices
    sign: Floats
    target: Floats
    room: Floats

    @classmethod
    def of(cls, arrays: ProgramArrays) -> "SlackForm":
        """The form of a program that has no idle rows."""
        on_y = arrays.rows_with(arrays.terms_touching(~arrays.integral))
        rows = np.flatnonzero(arrays.rows_with(arrays.terms_touching(arrays.integral)) | ~on_y)
        lower, upper = arrays.row_lower[rows], arrays.row_upper[rows]
        lowest, highest = (ends[rows] for ends in activity_bounds(arrays))
        capped = np.isfinite(upper)
        room = np.where(capped, upper - np.maximum(lower, lowest), highest - lower)
        return cls(
            rows,
            sign=np.where(capped, 1.0, -1.0),
            target=np.where(capped, upper, lower),
            room=np.where(room > arrays.row_tolerance[rows], room, 0.0),
        )

    @property
    def has_slack(self) -> Mask:
        return self.room > 0

    def best_slacks(self, activities: Floats) -> Floats:
        """The slack that brings each penalized row nearest to its target."""
        return np.clip(self.sign * (self.target - activities[self.rows]), 0.0, self.room) + 0.0

    def residuals(self, activities: Floats, slacks: Floats) -> Floats:
        """What is squared, from the activities of all rows."""
        return activities[self.rows] + self.sign * slacks - self.target


def add_squares(
    arrays: ProgramArrays, lines: sparse.csr_array, constants: Floats, weights: Floats
) -> ProgramArrays:
    """Add Σ weight·(line @ variables + constant)² to the objective."""
    size = arrays.num_variables
    weighted = sparse.diags_array(weights) @ lines
    # Taken from the pattern, so that the pairs do not depend on what happens to cancel.
    pattern = sparse.coo_array(sparse.triu(abs(lines).T @ abs(lines)))
    pairs = merge_pairs(pattern.row.astype(np.intp), pattern.col.astype(np.intp), size)[0]
    gram = sparse.csr_array(lines.T @ weighted)
    first, second = pairs.T
    products = np.where(first == second, 1, 2) * gram[first, second] if len(pairs) else np.zeros(0)
    linear = 2 * (constants @ weighted)
    folded = (first == second) & arrays.binary[first]
    linear[first[folded]] += products[folded]
    costs = np.r_[linear, products[~folded]]
    return add_to_objective(arrays, float(weights @ constants**2), costs, pairs[~folded])
