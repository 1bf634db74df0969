"""Windows for programs whose continuous variables carry the problem, as flows and shares do.

Such a window frees the continuous variables all around its bits, and not only those beside them.
"""

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.algorithms.aids.warm_start import Suggest
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.structure import ties

_LEAST_SHARE = 0.3
_DIFFUSION_STEPS = 12
_MAX_CONTINUOUS = 5000
# The size of the table that the compiled solver would need: rows times continuous variables.
_MAX_TABLE = 1_000_000
# On the logarithm of nearness: for a bit that is in use, and for one that a relaxation would use.
_IN_USE, _SUGGESTED = 3.0, 4.0


def is_coupled(arrays: ProgramArrays, among: Mask) -> bool:
    """Whether these variables hold a continuous one for every few bits."""
    continuous, bits = (among & ~arrays.integral).sum(), (among & arrays.integral).sum()
    return bool(bits and continuous >= _LEAST_SHARE * bits and not arrays.functions)


class CoupledChooser:
    """Chooses the bits near a random one, and favours those that are in use or could be."""

    def __init__(self, arrays: ProgramArrays, allowed: Mask, suggest: Suggest) -> None:
        self._arrays, self._suggest = arrays, suggest
        self._bits = np.flatnonzero(allowed & arrays.integral)
        self._continuous = allowed & ~arrays.integral
        self._ties = sparse.csr_array(ties(arrays) > 0).astype(float)
        self._sizes = self._ties.sum(axis=1).clip(1), self._ties.sum(axis=0).clip(1)
        self._on_y = sparse.csr_array(arrays.rows[:, : arrays.num_variables] * ~arrays.integral)
        self._on_y.eliminate_zeros()

    def choose(self, index: int, point: Floats, size: int, rng: np.random.Generator) -> Indices:
        bits = self._bits
        in_use = point[bits] == (point[bits].mean() <= 0.5)
        appeal = _IN_USE * in_use + rng.gumbel(size=len(bits))
        root = rng.choice(bits[in_use] if in_use.any() else bits)
        if index % 2 == 0 and (means := self._suggest(rng if index else None)) is not None:
            differences = np.abs(means[bits] - point[bits])
            appeal += _SUGGESTED * np.minimum(1.0, 4 * (differences - differences.min()))
            root = bits[(differences + 0.1 * rng.random(len(bits))).argmax()]
        nearness = self._nearness(root)
        chosen = bits[np.argsort(-appeal - rng.uniform(0.2, 1) * np.log(nearness[bits]))[:size]]
        return np.r_[np.sort(chosen), self._open_around(chosen, point)]

    def _nearness(self, sources: Indices | int) -> Floats:
        """How often a short random walk over shared rows and products is at each variable."""
        here = np.zeros(self._arrays.num_variables)
        total = np.full(self._arrays.num_variables, 1e-30)
        here[sources] = 1.0
        for _ in range(_DIFFUSION_STEPS):
            total += here / self._sizes[1]
            here = self._ties @ (here / self._sizes[1]) / self._sizes[0] @ self._ties
        return total

    def _open_around(self, bits: Indices, point: Floats) -> Indices:
        """The nearest continuous variables that the bits outside the window do not pin."""
        arrays, on_y = self._arrays, self._on_y
        marked = np.zeros(arrays.num_variables)
        marked[bits] = 1
        is_curved = np.diff(arrays.rows[:, arrays.num_variables :].indptr) > 0
        is_held = (self._ties @ marked)[: arrays.num_rows] == 0
        lone = np.flatnonzero((np.diff(on_y.indptr) == 1) & is_held & ~is_curved)
        owner, slope = on_y.indices[on_y.indptr[lone]], on_y.data[on_y.indptr[lone]]
        room = (
            np.array([arrays.row_lower, arrays.row_upper])[:, lone] - arrays.activities(point)[lone]
        )
        ends = np.sort(room / slope, axis=0)
        lower = arrays.lower - point
        upper = arrays.upper - point
        np.maximum.at(lower, owner, ends[0])
        np.minimum.at(upper, owner, ends[1])
        free = np.flatnonzero(self._continuous & (upper - lower > 1e-12))
        free = free[np.argsort(-self._nearness(bits)[free], kind="stable")[:_MAX_CONTINUOUS]]
        while np.count_nonzero(np.diff(on_y[:, free].indptr) > 1) * len(free) > _MAX_TABLE:
            free = free[: len(free) * 3 // 4]
        return np.sort(free)
