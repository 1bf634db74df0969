"""Deciding variables before the search, without losing the optimum."""

from dataclasses import replace
from functools import partial

import numpy as np

from qiskit_mbo._types import Floats
from qiskit_mbo.problems.form.activity import drop_idle_limits, has_impossible_row, implied_bounds
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows
from qiskit_mbo.problems.form.missing_bounds import (
    by_all_rows,
    by_cost,
    by_single_rows,
    with_missing_bounds,
)

# A long chain of implications gives up one link per round; the search copes with the rest.
_MAX_ROUNDS = 100
_CONTINUOUS_ROUNDS = 12


def presolve(arrays: ProgramArrays) -> ProgramArrays | None:
    """The program with forced and dominated variables fixed by their bounds.

    Returns ``None`` when that shows the program to be infeasible.
    """
    for _ in range(_MAX_ROUNDS):
        arrays = drop_idle_limits(arrays)
        lower, upper = _integer_bounds(arrays)
        if (lower > upper).any() or has_impossible_row(arrays):
            return None
        narrowed = _fix_dominated(replace(arrays, lower=lower, upper=upper))
        if (narrowed.lower == arrays.lower).all() and (narrowed.upper == arrays.upper).all():
            break
        arrays = narrowed
    return arrays


def bound_integers(arrays: ProgramArrays) -> ProgramArrays:
    """Give integers that lack a bound one that the rows imply, or that no optimum needs to pass."""
    whole = arrays.integral
    # Single rows go first and alone: what they give decides the bits that checkpoints hold.
    bounded = with_missing_bounds(
        with_missing_bounds(arrays, whole, _integer_bounds),
        whole,
        by_single_rows,
        partial(by_cost, sign=1),
        partial(by_cost, sign=-1),
        partial(by_all_rows, wanted=whole),
    )
    if bounded is arrays:
        return arrays
    return replace(
        arrays,
        lower=np.where(whole, bounded.lower, arrays.lower),
        upper=np.where(whole, bounded.upper, arrays.upper),
    )


def _integer_bounds(arrays: ProgramArrays) -> tuple[Floats, Floats]:
    """The bounds, with those of integral variables narrowed to what the rows imply.

    Implications pass through continuous variables too. Those keep their own bounds, since an
    implied one is loose by the rows' tolerances.
    """
    whole, narrowed = arrays.integral, arrays
    for _ in range(1 if whole.all() else _CONTINUOUS_ROUNDS):
        lower, upper = implied_bounds(narrowed)
        if (lower > upper).any() or np.array_equal(
            [lower, upper], [narrowed.lower, narrowed.upper]
        ):
            break
        narrowed = replace(arrays, lower=lower, upper=upper)
    return np.where(whole, lower, arrays.lower), np.where(whole, upper, arrays.upper)


def _fix_dominated(arrays: ProgramArrays) -> ProgramArrays:
    """Fix each variable at a bound that neither the objective nor any row would move it from."""
    if arrays.functions:
        return arrays
    size, rows = arrays.num_variables, arrays.rows
    owner = entry_rows(rows)
    has_floor, has_ceiling = np.isfinite([arrays.row_lower, arrays.row_upper])[:, owner]
    rising_hurts, falling_hurts = (
        np.bincount(rows.indices, hurts, len(arrays.costs)) > 0
        for hurts in np.where(rows.data > 0, [has_ceiling, has_floor], [has_floor, has_ceiling])
    )
    rising_hurts |= arrays.costs > 0
    falling_hurts |= arrays.costs < 0
    # A product rises with each factor only if the other is never negative.
    signed = (arrays.lower[arrays.pairs] < 0).any(axis=1)
    rising_hurts[size:] |= signed
    falling_hurts[size:] |= signed
    for hurts in (rising_hurts, falling_hurts):
        hurts[arrays.pairs[hurts[size:]]] = True
    down = ~falling_hurts[:size] & np.isfinite(arrays.lower)
    up = ~rising_hurts[:size] & np.isfinite(arrays.upper) & ~down
    return replace(
        arrays,
        lower=np.where(up, arrays.upper, arrays.lower),
        upper=np.where(down, arrays.lower, arrays.upper),
    )
