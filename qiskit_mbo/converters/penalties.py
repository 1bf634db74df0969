"""Penalty weights: the user's own, and automatic ones that follow the scale of each row."""

from collections.abc import Collection, Mapping, Sequence
from numbers import Real

import numpy as np

from qiskit_mbo._types import Floats
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.form.activity import term_bounds
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows

Penalty = float | Mapping[str, float] | None


def check_penalty(penalty: Penalty, known: Collection[str] | None = None) -> None:
    """Refuse a weight that is not a positive number, or that names no constraint."""
    named = penalty if isinstance(penalty, Mapping) else {}
    single = [] if penalty is None or named is penalty else [("penalty", penalty)]
    for label, value in [*single, *((f"penalty[{name!r}]", named[name]) for name in named)]:
        if not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise InputError(f"{label} must be a positive number, not {value!r}.")
    for name in named:
        if known is not None and name not in known:
            raise InputError(f"penalty names {name!r}, but the problem has no such constraint.")


def given_penalties(penalty: Penalty, row_names: Sequence[str]) -> Floats:
    """The user's weight for each row, and NaN where there is none."""
    if isinstance(penalty, Mapping):
        return np.array([penalty.get(name, np.nan) for name in row_names], dtype=float)
    return np.full(len(row_names), np.nan if penalty is None else penalty, dtype=float)


def term_reach(arrays: ProgramArrays) -> Floats:
    """How far each term can move, taken as 1 where it has no bound."""
    lowest, highest = term_bounds(arrays)
    return np.where(np.isfinite(highest - lowest), highest - lowest, 1.0)


def objective_scale(arrays: ProgramArrays) -> float:
    """The mean size of an objective term."""
    sizes = np.abs(arrays.costs) * term_reach(arrays)
    return float(sizes[sizes > 0].mean()) if sizes.any() else 1.0


def row_scales(arrays: ProgramArrays) -> Floats:
    """The mean size of a coefficient in each row: of those on bits, where it has any."""
    owner, sizes = entry_rows(arrays.rows), np.abs(arrays.rows.data)
    on_bits = arrays.terms_touching(arrays.integral)[arrays.rows.indices]
    counted = on_bits | (np.bincount(owner, on_bits, arrays.num_rows) == 0)[owner]
    total = np.bincount(owner, sizes * counted, arrays.num_rows)
    count = np.bincount(owner, counted, arrays.num_rows)
    return np.where(count > 0, total / np.maximum(count, 1), 1.0)


def dominant_penalties(arrays: ProgramArrays) -> Floats:
    """Weights λ at which breaking a row by one step costs more than the whole objective can gain.

    A row's step is the greatest common divisor of its numbers, read to six decimals at most,
    and otherwise a thousandth of its smallest coefficient.
    """
    gain = float(np.abs(arrays.costs) @ term_reach(arrays)) + objective_scale(arrays)
    rows, steps = arrays.rows, np.ones(arrays.num_rows)
    for row in np.flatnonzero(np.diff(rows.indptr)):
        sizes = np.abs(rows.data[rows.indptr[row] : rows.indptr[row + 1]])
        limits = np.array([arrays.row_lower[row], arrays.row_upper[row]])
        numbers = np.r_[sizes, np.abs(limits[np.isfinite(limits)])]
        steps[row] = common_step(numbers) or sizes.min() / 1000
    return gain / steps**2


def common_step(numbers: Floats) -> float:
    """The greatest common divisor of numbers with up to six decimals, and otherwise 0."""
    for decimals in range(7):
        scaled = numbers * 10.0**decimals
        whole = np.round(scaled)
        if scaled.max(initial=0) < 2.0**53 and (np.abs(scaled - whole) <= 1e-12 * scaled).all():
            return float(np.gcd.reduce(whole.astype(np.int64))) / 10.0**decimals
    return 0.0
