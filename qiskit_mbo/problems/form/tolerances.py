"""How far a point may pass a limit and still count as feasible.

A row may be passed by ``base · min(1, largest coefficient)`` plus its own rounding error,
``4ε · Σ|coefficient · term|``. ``base`` is 1e-6 with a continuous variable and 1e-9 without.
Whole coefficients on binaries sum exactly below 2⁵³, so they add no rounding error.
"""

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Mask

CONTINUOUS = 1e-6
DISCRETE = 1e-9
ROUNDING = 4 * float(np.finfo(float).eps)
EXACT_BELOW = 2.0**53


def fixed_part(rows: sparse.csr_array, binary_terms: Mask, holds_continuous: Mask) -> Floats:
    """The part of each row's tolerance that is the same at every point."""
    sizes = abs(rows)
    binary = binary_terms.astype(float)
    total = sizes @ binary
    fractions = sizes.copy()
    fractions.data %= 1
    exact = (fractions @ binary == 0) & (total < EXACT_BELOW)
    base = np.where(holds_continuous, CONTINUOUS, DISCRETE)
    largest = sizes.max(axis=1).toarray().ravel() if sizes.nnz else np.zeros(rows.shape[0])
    unit = np.where(largest > 0, np.minimum(1.0, largest), 1.0)
    return base * unit + np.where(exact, 0.0, ROUNDING * total)
