"""Equilibration: units in which a program's numbers are near 1, whatever units it was written in.

The units of the continuous variables come from a least-squares fit of the logarithms of all
numbers in the program (Curtis and Reid, 1972), repeated with lower weights for outliers such as a
big-M or a penalty. Every factor is a power of two, so scaling adds no rounding error.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.problems.form.arrays import Bounds, ProgramArrays, entry_rows, row_maxima, selection

# Bounds, big-M coefficients and costs are often far from the values that variables take.
_WEAK = 0.2
# A number that misses the fit by more than this many powers of two counts for less and less.
_OUTLIER = 3.0
_FITS = 3
# Longer rows tell no more about units than this many of their entries do.
_MAX_ENTRIES = 200_000


@dataclass(frozen=True)
class Scaling:
    """Powers of two that take a program to well-scaled units.

    Attributes:
        columns: The unit of each variable: ``point = columns * scaled point``. Integers have 1.
        rows: What each row is multiplied by. Its largest coefficient on a continuous term, or
            on any term if it has none, is then near 1.
        objective: What the cost is multiplied by. The median continuous cost is then near 1.
    """

    columns: Floats
    rows: Floats
    objective: float

    def apply(self, arrays: ProgramArrays) -> ProgramArrays:
        """The same program in the scaled units, with the same points feasible."""
        units = arrays.terms(self.columns)
        rows = arrays.rows.copy()
        rows.data *= units[rows.indices] * self.rows[entry_rows(rows)]
        return replace(
            arrays,
            lower=arrays.lower / self.columns,
            upper=arrays.upper / self.columns,
            constant=arrays.constant * self.objective,
            costs=arrays.costs * units * self.objective,
            rows=rows,
            row_lower=arrays.row_lower * self.rows,
            row_upper=arrays.row_upper * self.rows,
            row_tolerance=arrays.row_tolerance * self.rows,
        )


def equilibrate(arrays: ProgramArrays) -> Scaling:
    """The scaling of a program. With Python functions in it, only the rows are scaled."""
    is_scaled = not (arrays.integral.all() or arrays.functions)
    columns = _column_units(arrays) if is_scaled else np.ones(arrays.num_variables)
    units, on_y = arrays.terms(columns), arrays.terms_touching(~arrays.integral)
    rows = arrays.row_sizes
    counted = on_y[rows.indices] | ~arrays.mixed_rows[entry_rows(rows)]
    largest = row_maxima(rows, rows.data * units[rows.indices] * counted)
    costs = np.abs(arrays.costs) * units
    costs = costs[(costs > 0) & (on_y | ~costs[on_y].any())]
    typical = np.quantile(costs, 0.5, method="lower") if len(costs) else 1.0
    objective = 1.0 if arrays.functions else 1 / float(power_of_two(np.array(typical)))
    return Scaling(columns, 1 / power_of_two(largest), objective)


def power_of_two(sizes: Floats) -> Floats:
    """The nearest power of two to each size, and 1 for a size that is zero or infinite."""
    return np.exp2(np.round(np.log2(np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0))))


def _column_units(arrays: ProgramArrays) -> Floats:
    design, logs, weights = _observations(arrays)
    fit, trust = np.zeros(design.shape[1]), weights
    for _ in range(_FITS):
        # The small ridge settles the units that nothing in the program decides.
        normal = design.T @ (design * trust[:, None]) + 1e-6 * sparse.eye_array(len(fit))
        wanted = -design.T @ (trust * logs)
        if len(fit) <= 200:
            fit = np.linalg.solve(normal.toarray(), wanted)
        else:
            jacobi = sparse.diags_array(1 / normal.diagonal())
            fit = cg(normal, wanted, fit, rtol=1e-4, maxiter=100, M=jacobi)[0]
        trust = weights / np.maximum(1.0, np.abs(design @ fit + logs) / _OUTLIER) ** 2
    reach = np.abs(arrays.bounds).max(axis=0)
    units = np.exp2(np.clip(fit[: len(reach)], -100, 100)).clip(max=np.where(reach, reach, np.inf))
    return np.where(arrays.integral, 1.0, power_of_two(units))


def _observations(arrays: ProgramArrays) -> tuple[sparse.csr_array, Floats, Floats]:
    """A line for each number: which log-units add to its logarithm, that logarithm, its weight.

    The unknowns are the variables' units, then the rows' factors, and last the objective's.
    """
    size, last = arrays.num_variables, arrays.num_rows
    on_y = arrays.terms_touching(~arrays.integral)
    holds_y = np.r_[arrays.mixed_rows, True]
    priced = np.flatnonzero(arrays.costs * on_y)
    line = np.r_[entry_rows(arrays.rows), np.full(len(priced), last)]
    term, value = np.r_[arrays.rows.indices, priced], np.r_[arrays.rows.data, arrays.costs[priced]]
    kept = np.flatnonzero(holds_y[line] & (value != 0))
    if len(kept) > _MAX_ENTRIES:
        is_linear = term[kept] < size
        kept = np.r_[kept[is_linear], kept[~is_linear][:: len(kept) // _MAX_ENTRIES + 1]]
    line, term, value = line[kept], term[kept], value[kept]
    is_equality = np.r_[arrays.row_lower == arrays.row_upper, False]
    is_firm = (line < last) & (on_y[term] | is_equality[line])

    limited, limits = _telling(arrays.limits, arrays.mixed_rows)
    bounded, bounds = _telling(arrays.bounds, ~arrays.integral)
    blocks = [
        [arrays.term_members[term] * ~arrays.integral, selection(line, last + 1).T],
        [None, selection(limited, last + 1).T],
        [-selection(bounded, size).T, None],
    ]
    weights = np.r_[np.where(is_firm, 1.0, _WEAK), np.ones(len(limits)), [_WEAK] * len(bounds)]
    logs = np.log2(np.abs(np.r_[value, limits, bounds]))
    return sparse.csr_array(sparse.block_array(blocks)), logs, weights


def _telling(ends: Bounds, wanted: Mask) -> tuple[Indices, Floats]:
    """The places and values of the wanted ends that are neither zero nor infinite."""
    numbers = np.array(ends)
    is_telling = np.isfinite(numbers) & (numbers != 0) & wanted
    return np.nonzero(is_telling)[1], numbers[is_telling]
