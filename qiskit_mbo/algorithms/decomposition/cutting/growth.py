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
# Windows that free continuous variables cost a numerical solve per sample, so they are narrow,
# and rare where such variables are few.
_MIXED_BITS = 16
_MIXED_EVERY = 16
_CONTINUOUS_RANGE = (16, 2000)
# Continuous variables that share no row have a closed form, so every other window frees those.
_LONE_BITS = 64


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


class GrownChooser:
    """Grown bits, and now and then the continuous variables beside them."""

    def __init__(self, arrays: ProgramArrays, allowed: Mask) -> None:
        self._arrays, self._grower = arrays, Grower(arrays, allowed & arrays.integral)
        self._ties = ties(arrays)
        self._ties_by_variable = self._ties.T.tocsr()
        self._per_bit = (allowed & ~arrays.integral).sum() / max(
            (allowed & arrays.integral).sum(), 1
        )

    def choose(self, index: int, point: Floats, size: int, rng: np.random.Generator) -> Indices:
        if self._per_bit and (
            self._per_bit >= 1 or self._arrays.functions or not index % _MIXED_EVERY
        ):
            bits = self._grower.grow(point, min(size, _MIXED_BITS), rng)
            variables = np.r_[bits, self._continuous_near(bits, rng)]
        elif self._per_bit and index % 2:
            bits = self._grower.grow(point, min(size, _LONE_BITS), rng)
            variables = np.r_[bits, self._lone_continuous_near(bits, rng)]
        else:
            variables = self._grower.grow(point, size, rng)
        return variables

    def _continuous_near(self, bits: Indices, rng: np.random.Generator) -> Indices:
        continuous = ~self._arrays.integral
        if self._arrays.functions:
            return np.flatnonzero(continuous)
        room = int(np.clip(4 * self._per_bit * len(bits), *_CONTINUOUS_RANGE))
        chosen = np.zeros(len(continuous))
        chosen[bits] = 1
        while room:
            near = np.flatnonzero(
                (self._ties @ chosen @ self._ties > 0) & continuous & (chosen == 0)
            )
            if not len(near):
                break
            added = rng.permutation(near)[:room]
            chosen[added] = 1
            room -= len(added)
        return np.flatnonzero(continuous & (chosen > 0))

    def _lone_continuous_near(self, bits: Indices, rng: np.random.Generator) -> Indices:
        """Continuous variables in the rows of ``bits``, no two of which share a row."""
        ties = self._ties_by_variable
        near = np.unique(self._ties[np.unique(ties[bits].indices)].indices)
        chosen, used = [], set[int]()
        for variable in rng.permutation(near[~self._arrays.integral[near]])[: 4 * len(bits)]:
            lines = ties.indices[ties.indptr[variable] : ties.indptr[variable + 1]].tolist()
            if used.isdisjoint(lines):
                used.update(lines)
                chosen.append(variable)
        return np.sort(np.array(chosen, dtype=np.intp))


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
