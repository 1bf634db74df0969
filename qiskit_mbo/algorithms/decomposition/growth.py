"""Growing a window from a wanted flip, through the rows that stand in its way."""

import numpy as np
from scipy import sparse

from qiskit_mbo._compile import kernel
from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.converters.penalties import objective_scale
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.sparse_lists import SparseLists
from qiskit_mbo.problems.form.structure import ties

# How many bits join for each row that blocks a flip, and for each row that it frees. The first is
# drawn anew for each window: few helpers follow long chains, and many re-pack one row.
_HELPERS = (6, 24)
_FOLLOWERS = 4


class Grower:
    """Chooses bits that have to move together. ``allowed`` marks those that windows may take."""

    def __init__(self, arrays: ProgramArrays, allowed: Mask) -> None:
        self._arrays, self._candidates = arrays, np.flatnonzero(allowed)
        self._floor = 0.01 * objective_scale(arrays)
        size = arrays.num_variables
        linear = arrays.rows[:, :size]
        # Products and their rows tie bits with no direction: they always count as blocking.
        is_curved = np.r_[
            np.diff(arrays.rows[:, size:].indptr) > 0, np.ones(len(arrays.pairs), bool)
        ]
        lines = sparse.vstack([linear, ties(arrays)[is_curved]]) * allowed
        lines = sparse.csr_array(lines)
        lines.eliminate_zeros()
        self._lines, self._columns = SparseLists.of(lines), SparseLists.of(lines.T)
        self._magnitudes = abs(linear).T

    def grow(self, point: Floats, size: int, rng: np.random.Generator) -> Indices:
        """Up to ``size`` bits, around a wanted flip or a broken row."""
        arrays = self._arrays
        activities = arrays.activities(point)
        room_below = activities - arrays.row_lower + arrays.row_tolerance
        room_above = arrays.row_upper - activities + arrays.row_tolerance
        directions = 1 - 2 * point
        wanted = directions * arrays.costs[: len(point)] < 0
        broken = np.minimum(room_below, room_above) < 0
        focus = self._magnitudes @ broken.astype(float) > 0 if broken.any() else wanted
        appeal = np.where(
            focus, np.abs(arrays.costs[: len(point)]) + self._floor, 1e-3 * self._floor
        )
        race = rng.standard_exponential(len(self._candidates)) / appeal[self._candidates]
        first = np.argpartition(race, min(size, len(race)) - 1)[:size]
        roots = self._candidates[first[np.argsort(race[first])]]
        grown = _grow(
            self._lines,
            self._columns,
            room_below,
            room_above,
            directions,
            wanted,
            roots,
            size,
            int(rng.integers(*_HELPERS)),
            rng,
        )
        return np.sort(grown)


@kernel
def _grow(
    lines: SparseLists,
    columns: SparseLists,
    room_below: Floats,
    room_above: Floats,
    directions: Floats,
    wanted: Mask,
    roots: Indices,
    size: int,
    helpers: int,
    rng: np.random.Generator,
) -> Indices:
    taken = np.zeros(len(directions), dtype=np.bool_)
    window = np.empty(size, dtype=np.intp)
    count = expanded = next_root = 0
    while count < size:
        if expanded == count:
            while next_root < len(roots) and taken[roots[next_root]]:
                next_root += 1
            if next_root == len(roots):
                break
            window[count], taken[roots[next_root]] = roots[next_root], True
            count += 1
        bit = window[expanded]
        expanded += 1
        for entry in range(columns.starts[bit], columns.starts[bit + 1]):
            line, move = columns.others[entry], directions[bit] * columns.values[entry]
            span = np.arange(lines.starts[line], lines.starts[line + 1])
            others = lines.others[span]
            sizes = np.where(taken[others], 0.0, 1.0)
            quota = helpers
            if line < len(room_below):
                low, high = -room_below[line], room_above[line]
                counters = directions[others] * lines.values[span]
                sizes *= np.where(counters * move < 0, np.minimum(np.abs(counters), abs(move)), 0.0)
                if low <= move <= high:
                    sizes *= wanted[others] & ((counters < low) | (counters > high))
                    quota = _FOLLOWERS
            # An exponential race draws without replacement, in proportion to size.
            race = sizes / rng.standard_exponential(len(sizes))
            for _ in range(min(quota, size - count)):
                winner = race.argmax()
                if race[winner] <= 0:
                    break
                race[winner] = 0.0
                window[count], taken[others[winner]] = others[winner], True
                count += 1
    return window[:count]
