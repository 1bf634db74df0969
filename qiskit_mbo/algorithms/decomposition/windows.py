"""Choosing windows, cutting them out of the program, and merging their answers back."""

from dataclasses import replace

import numpy as np

from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.algorithms.decomposition.growth import Grower
from qiskit_mbo.algorithms.decomposition.state import Answer, Window
from qiskit_mbo.converters.penalties import common_step
from qiskit_mbo.problems.form.activity import drop_idle_limits
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.structure import independent_groups, ties

# Small independent parts share a circuit up to this width.
_PACKED_BITS = 24
# Windows that free continuous variables cost a numerical solve per sample, so they are narrow,
# and rare where such variables are few.
_MIXED_BITS = 16
_MIXED_EVERY = 16
_CONTINUOUS_RANGE = (16, 2000)
# Continuous variables that share no row have a closed form, so every other window frees those.
_LONE_BITS = 64


class WindowMaker:
    """First the *closed* windows, which hold whole independent parts; then grown ones."""

    def __init__(self, arrays: ProgramArrays, max_bits: int, copies: int) -> None:
        self._arrays, self._max_bits = arrays, max_bits
        self._ties = ties(arrays)
        self._ties_by_variable = self._ties.T.tocsr()
        is_open = np.ones(arrays.num_variables, dtype=bool)
        closed: list[list[Indices]] = []
        packed = 0
        for group in independent_groups(arrays, np.arange(arrays.num_variables)):
            width = int(arrays.integral[group].sum())
            if width <= max_bits:
                is_open[group] = False
                if not closed or packed + width > min(max_bits, _PACKED_BITS):
                    closed.append([])
                    packed = 0
                closed[-1].append(group)
                packed += width
        self._open_bits = is_open & arrays.integral
        self.num_open_bits = int(self._open_bits.sum())
        self._per_bit = (is_open & ~arrays.integral).sum() / max(self.num_open_bits, 1)
        self._closed = [np.sort(np.concatenate(groups)) for groups in closed]
        if not self.num_open_bits and closed:
            # Workers that would stand idle run further starts on the same parts.
            self._closed *= max(1, copies // len(closed))
        self.num_closed = len(self._closed)
        self._grower = Grower(arrays, self._open_bits)

    def make(self, index: int, point: Floats, rng: np.random.Generator) -> Window:
        """Window number ``index``, at ``point``."""
        is_closed = index < self.num_closed
        if is_closed:
            variables = self._closed[index]
        elif self._per_bit and (
            self._per_bit >= 1 or self._arrays.functions or not index % _MIXED_EVERY
        ):
            bits = self._grower.grow(point, min(self._max_bits, _MIXED_BITS), rng)
            variables = np.r_[bits, self._continuous_near(bits, rng)]
        elif self._per_bit and index % 2:
            bits = self._grower.grow(point, min(self._max_bits, _LONE_BITS), rng)
            variables = np.r_[bits, self._lone_continuous_near(bits, rng)]
        else:
            variables = self._grower.grow(point, self._max_bits, rng)
        return Window(variables.tolist(), point, int(rng.integers(2**63)), is_closed)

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

    def cut(self, window: Window) -> ProgramArrays:
        """The window as a program of its own, which holds nothing else of the whole."""
        arrays, free = self._arrays, np.array(window.variables)
        marked = np.zeros(arrays.num_variables)
        marked[free] = 1
        touched = np.flatnonzero((self._ties @ marked)[: arrays.num_rows])
        return drop_idle_limits(arrays.take_rows(touched).restrict(free, window.base))

    def merged(self, current: Answer, window: Window, values: Floats) -> Answer:
        """The current answer with a window's result in it, checked against every row.

        Other windows may have used the same room since this one was cut. The caller keeps the
        outcome only if it is no worse, so they can never combine into a violation.
        """
        free = np.array(window.variables)
        changed = values != window.base[free]
        best = current
        if changed.any():
            point = current.point.copy()
            point[free[changed]] = values[changed]
            best = Answer.at(self._arrays, point)
        if changed.any() and not best.beats(current) and (best.point[free] != values).any():
            point = current.point.copy()
            point[free] = values
            whole = Answer.at(self._arrays, point)
            best = whole if whole.beats(best) else best
        return best


def with_broken_ties(arrays: ProgramArrays, rng: np.random.Generator) -> ProgramArrays:
    """Add noise too small to reorder unequal answers, so that windows also move sideways."""
    if not arrays.integral.all() or arrays.functions:
        return arrays
    size = arrays.num_variables
    costs = arrays.costs.copy()
    costs[:size] += (
        common_step(np.abs(costs)) / size * rng.uniform(-0.45, 0.45, size) * (costs[:size] != 0)
    )
    return replace(arrays, costs=costs)
