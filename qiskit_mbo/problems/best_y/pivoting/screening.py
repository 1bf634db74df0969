"""Costing a batch of samples, solving only those that can be among the best."""

import numpy as np

from qiskit_mbo._compile import bare_kernel
from qiskit_mbo._references import lend
from qiskit_mbo._types import Bits, Floats, Indices
from qiskit_mbo.problems.best_y.pivoting.layout import (
    EXCESS,
    SPENT,
    VALUE,
    WORTH,
    Layout,
    Work,
)
from qiskit_mbo.problems.best_y.pivoting.simplex import CUT_OFF, FAILED, SOLVED, UNBOUNDED, is_spent
from qiskit_mbo.problems.best_y.pivoting.solving import add_gains, flip, solve_block

SKIPPED = -1
_ALWAYS_CUTS = 8


@bare_kernel
def solve_best(
    laid_out: Layout,
    workspace: Work,
    bits: Bits,
    costs: Floats,
    masses: Floats,
    wanted: float,
    has_cuts: bool,
    outcomes: Indices,
    totals: Floats,
    values: Floats,
    scratch: Floats,
) -> None:
    """Solve samples until the best of mass ``wanted`` are known. ``costs`` are those of the bits.

    Each solve's prices give a bound on all other samples, and the lowest bound is solved next.
    ``scratch`` has five lines of −∞, each longer than the samples and the bits are many.
    """
    layout, work = lend(laid_out), lend(workspace)
    count, num_blocks = bits.shape[1], len(layout.width)
    bounds = scratch[0]
    line = scratch[1]
    ranked = scratch[2]
    ranked_masses = scratch[3]
    gains = scratch[4]
    threshold, solved = np.inf, 0
    for turn in range(count):
        sample = turn
        if has_cuts:
            for other in range(count):
                if outcomes[other] == SKIPPED and (
                    outcomes[sample] != SKIPPED or bounds[other] < bounds[sample]
                ):
                    sample = other
        if bounds[sample] >= threshold:
            return
        for bit in range(len(bits)):
            if work.bits[bit] != bits[bit, sample]:
                flip(layout, work, bit)
        began, worth, excess, outcome = work.meter[SPENT], 0.0, 0.0, SOLVED
        for block in range(num_blocks):
            cutoff = threshold - costs[sample] - worth if block == num_blocks - 1 else np.inf
            outcome = max(outcome, solve_block(layout, work, block, cutoff))
            worth, excess = worth + work.totals[block, WORTH], excess + work.totals[block, EXCESS]
        if is_spent(work) and outcome == FAILED:
            return
        outcomes[sample], merit = outcome, costs[sample] + worth
        if outcome != CUT_OFF:
            totals[sample, WORTH], totals[sample, EXCESS] = worth - excess, excess
            for k in range(values.shape[1]):
                values[sample, k] = work.found[k, VALUE]
            place = solved
            while place and ranked[place - 1] > merit:
                ranked[place], ranked_masses[place] = ranked[place - 1], ranked_masses[place - 1]
                place -= 1
            ranked[place], ranked_masses[place], solved = merit, masses[sample], solved + 1
            mass = 0.0
            for place in range(solved):
                mass += ranked_masses[place]
                if mass >= wanted:
                    threshold = ranked[place]
                    break
        if is_spent(work):
            return
        is_worth_it = turn < _ALWAYS_CUTS or work.meter[SPENT] - began > 0.2 * bits.size
        if has_cuts and is_worth_it and outcome < UNBOUNDED:
            for index in range(len(line)):
                gains[index], line[index] = 0.0, worth
            add_gains(layout, work, gains)
            for bit in range(len(bits)):
                gain, own, row = gains[bit], work.bits[bit], bits[bit]
                for other in range(count if gain else 0):
                    line[other] += gain if row[other] != own else 0.0
            for other in range(count):
                bounds[other] = max(bounds[other], costs[other] + line[other])
