"""Continuous variables that share no row: the bits leave each an interval to choose from."""

import numpy as np
from scipy import sparse

from qiskit_mbo._compile import kernel
from qiskit_mbo._types import Bits, Floats, Indices, Mask
from qiskit_mbo.problems.best_y.blocks import Block


class ClosedForm:
    """Minimizes ``q·y² + c(x)·y`` over each variable's interval, for all samples at once."""

    def __init__(self, block: Block) -> None:
        self.block = block
        size, entries = len(block.variables), block.sloped_rows
        owner = np.zeros(len(block.rows), dtype=np.intp)
        owner[entries.row] = block.sloped_variable[entries.col]
        self._order = np.argsort(owner, kind="stable")
        self._starts = np.searchsorted(owner[self._order], np.arange(size + 1))
        self._slopes = sparse.csr_array(entries)
        places = (block.sloped_variable, np.arange(len(block.sloped_costs)))
        self._costs = sparse.csr_array((block.sloped_costs, places))
        self._curvature = block.hessian.diagonal() / 2

    def solve(self, bits: Bits, activities: Floats, starts: Floats | None) -> tuple[Floats, Mask]:
        """``y`` and unboundedness for each sample, given the rows' activities at ``y = 0``."""
        block, order = self.block, self._order
        factors = block.factors(bits)  # type: ignore[arg-type]
        y = np.empty((len(block.variables), bits.shape[1]))
        unbounded = np.zeros(bits.shape[1], dtype=bool)
        _choose(
            self._starts,
            (self._slopes @ factors)[order],
            (block.row_lower[:, None] - activities)[order],
            (block.row_upper[:, None] - activities)[order],
            np.asarray(self._costs @ factors),
            self._curvature,
            block.lower,
            block.upper,
            y,
            unbounded,
        )
        return y, unbounded


@kernel
def _choose(
    starts: Indices,
    slopes: Floats,
    floors: Floats,
    ceilings: Floats,
    costs: Floats,
    curvature: Floats,
    lower: Floats,
    upper: Floats,
    y: Floats,
    unbounded: Mask,
) -> None:
    for j in range(y.shape[0]):
        first, last = starts[j], starts[j + 1]
        for s in range(y.shape[1]):
            low, high = lower[j], upper[j]
            for row in range(first, last):
                if slopes[row, s] != 0:
                    one, other = floors[row, s] / slopes[row, s], ceilings[row, s] / slopes[row, s]
                    low, high = max(low, min(one, other)), min(high, max(one, other))
            if low <= high:
                y[j, s] = _lowest(curvature[j], costs[j, s], low, high)
                if np.isinf(y[j, s]):
                    unbounded[s] = True
                    y[j, s] = min(max(0.0, low), high)
                continue
            # The total violation is convex and piecewise linear, so it is least at a kink.
            least = np.inf
            for kink in range(first, last):
                for limit in (floors[kink, s], ceilings[kink, s]):
                    if slopes[kink, s] == 0 or np.isinf(limit):
                        continue
                    value = min(max(limit / slopes[kink, s], lower[j]), upper[j])
                    total = 0.0
                    for row in range(first, last):
                        moved = slopes[row, s] * value
                        total += max(0.0, floors[row, s] - moved, moved - ceilings[row, s])
                    if total < least:
                        least, y[j, s] = total, value


@kernel
def _lowest(curvature: float, slope: float, low: float, high: float) -> float:
    if curvature > 0:
        return min(max(-slope / (2 * curvature), low), high)
    if curvature < 0:
        summit = -slope / (2 * curvature)
        return low if summit - low > high - summit else high
    if slope == 0:
        return min(max(0.0, low), high)
    return low if slope > 0 else high
