"""How far a point may pass a limit and still count as feasible.

A row may be passed by ``base · min(1, largest coefficient)`` plus its own rounding error,
``4ε · Σ|coefficient · term|``. ``base`` is 1e-6 with a continuous variable and 1e-9 without.
Whole coefficients on binaries sum exactly below 2⁵³, so they add no rounding error.
"""

from typing import TYPE_CHECKING

import numpy as np

from .._types import Floats, Mask

if TYPE_CHECKING:
    from .arrays import ProgramArrays

CONTINUOUS = 1e-6
DISCRETE = 1e-9
ROUNDING = 4 * float(np.finfo(float).eps)
EXACT_BELOW = 2.0**53


def fixed_part(arrays: "ProgramArrays") -> Floats:
    """The part of each row's tolerance that is the same at every point."""
    sizes = abs(arrays.rows)
    binary = arrays.terms_within(arrays.binary).astype(float)
    total = sizes @ binary
    fractions = sizes.copy()
    fractions.data %= 1
    exact = (fractions @ binary == 0) & (total < EXACT_BELOW)
    base = np.where(arrays.rows_with(arrays.terms_touching(~arrays.integral)), CONTINUOUS, DISCRETE)
    largest = sizes.max(axis=1).toarray().ravel() if sizes.nnz else np.zeros(arrays.num_rows)
    unit = np.where(largest > 0, np.minimum(1.0, largest), 1.0)
    return base * unit + np.where(exact, 0.0, ROUNDING * total)


def moving_part(arrays: "ProgramArrays", terms: Floats) -> Floats:
    """The rounding error that a point's other values bring to each row."""
    if arrays.binary.all():
        return np.zeros(1)
    return ROUNDING * (abs(arrays.rows) @ (np.abs(terms).T * ~arrays.terms_within(arrays.binary)).T)


def broken_variables(arrays: "ProgramArrays", points: Floats) -> Mask:
    """Which values are out of bounds, not whole when they must be, or not numbers."""
    values = points.T
    allowed = CONTINUOUS + ROUNDING * np.abs(values)
    within = (values >= arrays.lower - allowed) & (values <= arrays.upper + allowed)
    whole = ~arrays.integral | (np.abs(values - np.round(values)) <= CONTINUOUS)
    return ~(within & whole & np.isfinite(values)).T
