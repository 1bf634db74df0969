"""Choosing windows, cutting them out of the program, and merging their answers back."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.algorithms.aids.warm_start import Suggest
from qiskit_mbo.algorithms.decomposition.cutting.coupled import CoupledChooser, is_coupled
from qiskit_mbo.algorithms.decomposition.cutting.growth import GrownChooser
from qiskit_mbo.algorithms.decomposition.state import Answer, Window
from qiskit_mbo.converters.penalties import common_step
from qiskit_mbo.problems.form.activity import drop_idle_limits
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.structure import independent_groups, ties

# Small independent parts share a circuit up to this width.
_PACKED_BITS = 24


class Chooser(Protocol):
    def choose(self, index: int, point: Floats, size: int, rng: np.random.Generator) -> Indices:
        """The variables of a window: up to ``size`` bits, and then continuous ones."""


class WindowMaker:
    """First the *closed* windows, which hold whole independent parts; then grown ones."""

    def __init__(self, arrays: ProgramArrays, max_bits: int, copies: int, suggest: Suggest) -> None:
        self._arrays, self._max_bits = arrays, max_bits
        self._ties = ties(arrays)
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
        self.num_open_bits = int((is_open & arrays.integral).sum())
        self.is_coupled = is_coupled(arrays, is_open)
        self._closed = [np.sort(np.concatenate(groups)) for groups in closed]
        if not self.num_open_bits and closed:
            # Workers that would stand idle run further starts on the same parts.
            self._closed *= max(1, copies // len(closed))
        self.num_closed = len(self._closed)
        widths = [int(arrays.integral[variables].sum()) for variables in self._closed]
        #: The most bits in any window.
        self.width = max_bits if self.num_open_bits else max([1, *widths])
        self._chooser: Chooser = (
            CoupledChooser(arrays, is_open, suggest)
            if self.is_coupled
            else GrownChooser(arrays, is_open)
        )

    def make(self, index: int, point: Floats, rng: np.random.Generator) -> Window:
        """Window number ``index``, at ``point``."""
        is_closed = index < self.num_closed
        if is_closed:
            variables = self._closed[index]
        else:
            variables = self._chooser.choose(index - self.num_closed, point, self._max_bits, rng)
        return Window(variables.tolist(), point, int(rng.integers(2**63)), is_closed)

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
