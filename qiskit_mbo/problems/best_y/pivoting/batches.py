"""The compiled solver, as the rest of the package calls it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from qiskit_mbo._threads import run_together
from qiskit_mbo._types import Bits, Floats, Indices, Mask
from qiskit_mbo.problems.best_y.pivoting.layout import EXCESS, SPENT, STOP, WORTH, Laid, Work
from qiskit_mbo.problems.best_y.pivoting.screening import SKIPPED, solve_best
from qiskit_mbo.problems.best_y.pivoting.simplex import CUT_OFF, FAILED, UNBOUNDED

# The nanoseconds of work that a batch gets even when it is late, so that there is an answer.
_GRACE = 5e7


@dataclass(frozen=True)
class Solved:
    """The ``samples`` that were solved, with the ``y`` of each in a column, and its cost."""

    samples: Indices
    y: Floats
    cost: Floats
    is_feasible: Mask
    is_unbounded: Mask
    has_failed: Mask
    is_cut: bool


def solve_batch(
    laid: Laid,
    bits: Bits,
    costs: Floats,
    masses: Floats,
    wanted: float,
    is_late: Callable[[], bool],
) -> Solved:
    """Every batch starts from the same table, so its outcome depends on no earlier one."""
    count, work = bits.shape[1], Work.of(laid)
    outcomes, totals = np.full(count, SKIPPED), np.zeros((count, 2))
    values, has_cuts = np.empty((count, len(work.value))), laid.has_cuts and wanted < masses.sum()
    scratch = np.full((5, max(bits.shape) + 1), -np.inf)
    given = np.ascontiguousarray(bits), costs, masses, float(wanted), has_cuts
    job = partial(solve_best, laid.layout, work, *given, outcomes, totals, values, scratch)
    run_together([job], partial(work.meter.put, STOP, _GRACE), is_late)
    samples = np.flatnonzero((outcomes != SKIPPED) & (outcomes != CUT_OFF))
    return Solved(
        samples,
        (values[np.ix_(samples, laid.place)] * laid.scale).T,
        totals[samples, WORTH],
        totals[samples, EXCESS] == 0,
        outcomes[samples] == UNBOUNDED,
        outcomes[samples] == FAILED,
        bool(work.meter[SPENT] > work.meter[STOP]),
    )
