"""Choosing windows, and cutting them out of the program."""

import numpy as np

from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.algorithms.decomposition.plan import TUNING
from qiskit_mbo.algorithms.decomposition.state import Window
from qiskit_mbo.problems.form.activity import drop_idle_limits
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.structure import independent_groups, ties


class Neighborhoods:
    """First the *closed* windows, which hold whole independent parts; then those near a bit."""

    def __init__(self, arrays: ProgramArrays, max_bits: int, copies: int) -> None:
        self._arrays, self._ties = arrays, ties(arrays).astype(bool)
        is_open = np.ones(arrays.num_variables, dtype=bool)
        closed: list[list[Indices]] = []
        packed = 0
        for group in independent_groups(arrays, np.arange(arrays.num_variables)):
            width = int(arrays.integral[group].sum())
            if width <= max_bits:
                is_open[group] = False
                if not closed or packed + width > min(max_bits, TUNING.packed_bits):
                    closed.append([])
                    packed = 0
                closed[-1].append(group)
                packed += width
        self._bits = np.flatnonzero(is_open & arrays.integral)
        self._continuous = np.flatnonzero(is_open & ~arrays.integral)
        self._closed = [np.sort(np.concatenate(groups)) for groups in closed]
        if not len(self._bits) and closed:
            # Workers that would stand idle run further starts on the same parts.
            self._closed *= max(1, copies // len(closed))
        self.num_open_bits, self.num_closed = len(self._bits), len(self._closed)
        widths = [int(arrays.integral[variables].sum()) for variables in self._closed]
        #: The most bits in any window.
        self.width = max_bits if self.num_open_bits else max([1, *widths])

    def make(self, index: int, point: Floats, rng: np.random.Generator) -> Window:
        """Window number ``index``, at ``point``."""
        is_closed, continuous = index < self.num_closed, self._continuous
        variables = self._closed[index] if is_closed else self.near(self._bits, point, rng)
        if self._arrays.functions and not is_closed:
            variables = np.r_[variables[: TUNING.costly_bits], continuous]
        elif len(continuous) and not is_closed:
            room = np.clip(4 * self.width * len(continuous) // len(self._bits), *TUNING.continuous)
            nearest = np.argsort(-self._nearness(variables)[continuous], kind="stable")
            variables = np.r_[variables, np.sort(continuous[nearest[:room]])]
        return Window(variables.tolist(), point, int(rng.integers(2**63)), is_closed)

    def near(self, bits: Indices, point: Floats, rng: np.random.Generator) -> Indices:
        """A window's worth of ``bits`` around broken rows, or around flips that would gain."""
        arrays, noise = self._arrays, rng.gumbel(size=(2, len(bits)))
        is_blamed = (arrays.violations(point) @ self._ties[: arrays.num_rows])[bits] > 0
        gains = (2 * point - 1)[bits] * arrays.costs[bits]
        worth = 0.5 * np.log(np.abs(gains) + 0.1 * np.abs(gains).mean() + 1e-300) + noise
        count = min(TUNING.centers, 1 + self.width // 16)
        centers = bits[np.lexsort((worth[0], gains > 0, is_blamed))[-count:]]
        appeal = worth[1] + rng.uniform(*TUNING.focus) * np.log(self._nearness(centers)[bits])
        # Favour the flips that push back on the rows that the centers' flips would break.
        moved = point.copy()
        moved[centers] = 1 - point[centers]
        activities = arrays.activities(moved)
        pushes = 1.0 * (activities < arrays.row_lower) - (activities > arrays.row_upper)
        # Bits with the rarer value must be free for the others to replace them.
        appeal -= np.log(np.where(point[bits], point[bits].mean(), 1 - point[bits].mean()))
        helpers = np.flatnonzero((pushes @ arrays.rows)[bits] * (1 - 2 * point[bits]) > 0)
        appeal[helpers[np.argsort(-appeal[helpers])[: self.width // 2]]] += TUNING.helping
        return np.sort(bits[np.argsort(-appeal)[: self.width]])

    def _nearness(self, sources: Indices) -> Floats:
        """How often a short random walk over shared rows and products is at each variable."""
        lines, degrees = self._ties.sum(axis=1).clip(1), self._ties.sum(axis=0).clip(1)
        here, total = np.zeros(len(degrees)), np.full(len(degrees), 1e-30)
        here[sources] = 1.0
        for _ in range(TUNING.diffusion_steps):
            here = self._ties @ (here / degrees) / lines @ self._ties
            total += here / degrees
        return total

    def cut(self, window: Window) -> ProgramArrays:
        """The window as a program of its own, which holds nothing else of the whole."""
        arrays, free = self._arrays, np.array(window.variables)
        marked = np.bincount(free, minlength=arrays.num_variables)
        touched = np.flatnonzero((self._ties @ marked)[: arrays.num_rows])
        return drop_idle_limits(arrays.take_rows(touched).restrict(free, window.base))
