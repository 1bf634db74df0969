"""Greedy repair and ejection chains on sparse linear rows, compiled."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from qiskit_mbo._compile import kernel
from qiskit_mbo._types import Bits, Floats, Indices, Mask
from qiskit_mbo.converters.penalties import objective_scale, row_scales
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.sparse_lists import SparseLists

# The most flips that may mend the rows after one wanted flip.
_CHAIN_LENGTH = 6
_MAX_PASSES = 100


class _Model(NamedTuple):
    rows: SparseLists
    columns: SparseLists
    couplings: SparseLists
    floors: Floats
    ceilings: Floats
    prices: Floats
    least_loss: float


class _Walk(NamedTuple):
    """A string, what follows from it, and the flips that led there."""

    bits: Bits
    activities: Floats
    slopes: Floats
    locked: Mask
    trail: Indices


class ChainSearch:
    """For a program of bits whose objective is at most quadratic and whose rows are linear."""

    @staticmethod
    def suits(arrays: ProgramArrays) -> bool:
        return bool((arrays.rows.indices < arrays.num_variables).all())

    def __init__(self, arrays: ProgramArrays) -> None:
        size = arrays.num_variables
        half = sparse.csr_array((arrays.costs[size:], tuple(arrays.pairs.T)), shape=(size, size))
        self._rows, self._couplings = arrays.rows[:, :size], sparse.csr_array(half + half.T)
        self._costs = arrays.costs[:size]
        self._model = _Model(
            SparseLists.of(self._rows),
            SparseLists.of(self._rows.T),
            SparseLists.of(self._couplings),
            arrays.row_lower - arrays.row_tolerance,
            arrays.row_upper + arrays.row_tolerance,
            1 / row_scales(arrays),
            1e-9 * objective_scale(arrays),
        )

    def repair(self, bits: Bits) -> Bits:
        """Mend one broken row after another by its cheapest flip, flipping no bit twice."""
        walk = self._walk(bits)
        _repair(self._model, walk)
        return walk.bits

    def improve(self, bits: Bits) -> Bits:
        """Make a wanted flip, mend what it breaks and fill the room left, while that gains."""
        walk = self._walk(bits)
        _improve(self._model, walk)
        return walk.bits

    def _walk(self, bits: Bits) -> _Walk:
        size, slopes = len(bits), self._costs + self._couplings @ bits
        locked, trail = np.zeros(size, dtype=bool), np.zeros(size, dtype=np.intp)
        return _Walk(bits.copy(), self._rows @ bits, slopes, locked, trail)


@kernel
def _toggle(model: _Model, walk: _Walk, bit: int) -> float:
    """Flip ``bit`` and its lock, and return the change in cost."""
    sign = 1.0 - 2.0 * walk.bits[bit]
    walk.bits[bit] ^= 1
    walk.locked[bit] = not walk.locked[bit]
    columns, couplings = model.columns, model.couplings
    for entry in range(columns.starts[bit], columns.starts[bit + 1]):
        walk.activities[columns.others[entry]] += sign * columns.values[entry]
    for entry in range(couplings.starts[bit], couplings.starts[bit + 1]):
        walk.slopes[couplings.others[entry]] += sign * couplings.values[entry]
    return sign * walk.slopes[bit]


@kernel
def _best_flip(model: _Model, walk: _Walk, row: int) -> int:
    """The free bit that best mends ``row``, or if that holds, the best that gains and fits."""
    rows, columns, activities = model.rows, model.columns, walk.activities
    floors, ceilings, prices = model.floors, model.ceilings, model.prices
    bits, slopes, locked = walk.bits, walk.slopes, walk.locked
    need = int(activities[row] < floors[row]) - int(activities[row] > ceilings[row])
    best, best_score = -1, -np.inf
    for entry in range(rows.starts[row], rows.starts[row + 1]):
        bit = rows.others[entry]
        sign = 1.0 - 2.0 * bits[bit]
        loss = sign * slopes[bit]
        if locked[bit] or (need * sign * rows.values[entry] <= 0 if need else loss >= 0):
            continue
        relief = 0.0
        for held in range(columns.starts[bit], columns.starts[bit + 1]):
            other = columns.others[held]
            before = activities[other]
            after = before + sign * columns.values[held]
            relief += prices[other] * (
                max(0.0, floors[other] - before, before - ceilings[other])
                - max(0.0, floors[other] - after, after - ceilings[other])
            )
        if need:
            loss = max(loss, 0.0) + model.least_loss
            score = relief / loss if relief > 0 else relief * loss
        else:
            score = -loss if relief >= 0 else -np.inf
        if score > best_score:
            best, best_score = bit, score
    return best


@kernel
def _mend(model: _Model, walk: _Walk, first: int, length: int, most: int) -> tuple[int, float]:
    """Mend the rows of the flips on the trail from ``first``, and of those that this adds.

    Returns the new length of the trail and the change in cost, which is infinite on failure.
    """
    columns, change = model.columns, 0.0
    while first < length:
        flipped = walk.trail[first]
        for entry in range(columns.starts[flipped], columns.starts[flipped + 1]):
            row = columns.others[entry]
            while not model.floors[row] <= walk.activities[row] <= model.ceilings[row]:
                bit = _best_flip(model, walk, row) if length < most else -1
                if bit < 0:
                    return length, np.inf
                change += _toggle(model, walk, bit)
                walk.trail[length] = bit
                length += 1
        first += 1
    return length, change


@kernel
def _repair(model: _Model, walk: _Walk) -> None:
    length = 0
    for row in range(len(model.floors)):
        while not model.floors[row] <= walk.activities[row] <= model.ceilings[row]:
            bit = _best_flip(model, walk, row)
            if bit < 0:
                break
            _toggle(model, walk, bit)
            walk.trail[length] = bit
            length = _mend(model, walk, length, length + 1, len(walk.bits))[0]


@kernel
def _fill(model: _Model, walk: _Walk, length: int) -> tuple[int, float]:
    """Make the gaining flips that now fit in the trail's rows. Returns as ``_mend`` does."""
    columns, change = model.columns, 0.0
    for flipped in walk.trail[:length]:
        for entry in range(columns.starts[flipped], columns.starts[flipped + 1]):
            while True:
                bit = _best_flip(model, walk, columns.others[entry])
                if bit < 0:
                    break
                change += _toggle(model, walk, bit)
                walk.trail[length] = bit
                length += 1
    return length, change


@kernel
def _improve(model: _Model, walk: _Walk) -> None:
    for _ in range(_MAX_PASSES):
        improved = False
        for wanted in range(len(walk.bits)):
            gain = (2.0 * walk.bits[wanted] - 1.0) * walk.slopes[wanted]
            if gain <= 0:
                continue
            _toggle(model, walk, wanted)
            walk.trail[0] = wanted
            length, loss = _mend(model, walk, 0, 1, 1 + _CHAIN_LENGTH)
            if loss < np.inf:
                length, change = _fill(model, walk, length)
                loss += change
            keep = gain - loss > 1e-12 * gain + 1e-6 * model.least_loss
            improved |= keep
            for flipped in walk.trail[:length]:
                if keep:
                    walk.locked[flipped] = False
                else:
                    _toggle(model, walk, flipped)
        if not improved:
            break
