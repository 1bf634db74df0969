"""Growing a window from a wanted flip, through the rows that stand in its way."""

import numpy as np
from scipy import sparse

from ..._compile import kernel
from ..._types import Floats, Indices, Mask
from ...problems.arrays import ProgramArrays
from ...problems.structure import ties
from ..sparse_lists import SparseLists

# How many bits join for each row that blocks a flip, and for each row that it frees.
_HELPERS = 6
_FOLLOWERS = 3
_ROOTS = 256


class Grower:
    """Chooses bits that have to move together. ``allowed`` marks those that windows may take."""

    def __init__(self, arrays: ProgramArrays, allowed: Mask) -> None:
        self._arrays, self._allowed = arrays, allowed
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
        roots = np.concatenate(
            [
                rng.choice(candidates, min(len(candidates), _ROOTS + size), replace=False)
                for candidates in map(np.flatnonzero, (focus & self._allowed, self._allowed))
            ]
        )
        grown = _grow(
            self._lines,
            self._columns,
            room_below,
            room_above,
            directions,
            wanted,
            roots,
            size,
            int(rng.integers(2**31)),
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
    seed: int,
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
            is_curved = line >= len(room_below)
            blocks = is_curved or not -room_below[line] <= move <= room_above[line]
            quota = _HELPERS if blocks else _FOLLOWERS
            first, length = lines.starts[line], lines.starts[line + 1] - lines.starts[line]
            # A random start and a prime stride visit the line in a scattered order.
            seed = (seed * 1103515245 + 12345) % 2**31
            place, stride = (seed >> 4) % length, (1_000_003 + 30 * (seed % 2)) % length
            for _ in range(length):
                place = (place + stride) % length
                other = lines.others[first + place]
                if taken[other] or quota == 0 or count == size:
                    continue
                if not is_curved:
                    counter = directions[other] * lines.values[first + place]
                    is_stuck = not -room_below[line] <= counter <= room_above[line]
                    if counter * move > 0 or not (blocks or (wanted[other] and is_stuck)):
                        continue
                window[count], taken[other] = other, True
                count += 1
                quota -= 1
    return window[:count]
