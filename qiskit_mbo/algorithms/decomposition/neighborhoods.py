"""Choosing windows, cutting them out of the program, and merging their answers back."""

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.algorithms.decomposition.plan import TUNING
from qiskit_mbo.algorithms.decomposition.state import Window, WindowAnswer
from qiskit_mbo.converters.penalties import objective_scale
from qiskit_mbo.problems.form.activity import drop_idle_limits
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.structure import independent_groups, ties


class Neighborhoods:
    """First the *closed* windows, which hold whole independent parts; then grown ones."""

    def __init__(self, arrays: ProgramArrays, max_bits: int, copies: int) -> None:
        self._arrays, self._max_bits, self._ties = arrays, max_bits, ties(arrays).astype(bool)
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
        #: Whether continuous variables carry the problem, as flows and shares do.
        self.is_coupled = len(self._continuous) > TUNING.coupled_share * len(self._bits)
        self._grower = Grower(arrays, is_open & arrays.integral)

    def make(self, index: int, point: Floats, rng: np.random.Generator) -> Window:
        """Window number ``index``, at ``point``."""
        is_closed = index < self.num_closed
        if is_closed:
            variables = self._closed[index]
        elif self.is_coupled or (len(self._continuous) and (index % 2 or self._arrays.functions)):
            variables = self._mixed(point, rng)
        else:
            variables = self._grower.grow(point, self._max_bits, rng)
        return Window(variables.tolist(), point, int(rng.integers(2**63)), is_closed)

    def _mixed(self, point: Floats, rng: np.random.Generator) -> Indices:
        """Some bits, and then the continuous variables nearest to them."""
        bits, continuous, has_functions = self._bits, self._continuous, self._arrays.functions
        size = min(self._max_bits, TUNING.costly_bits if has_functions else TUNING.mixed_bits)
        if self.is_coupled:
            in_use = point[bits] == (point[bits].mean() <= 0.5)
            nearness = self._nearness(rng.choice(bits[in_use] if in_use.any() else bits, 1))
            appeal = TUNING.in_use * in_use + rng.uniform(0.2, 1) * np.log(nearness[bits])
            chosen = np.sort(bits[np.argsort(-appeal - rng.gumbel(size=len(bits)))[:size]])
        else:
            chosen = self._grower.grow(point, size, rng)
        room = np.clip(4 * size * len(continuous) // len(bits), *TUNING.continuous_range)
        nearest = np.argsort(-self._nearness(chosen)[continuous], kind="stable")
        return np.r_[chosen, continuous if has_functions else np.sort(continuous[nearest[:room]])]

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

    def merged(self, current: WindowAnswer, window: Window, values: Floats) -> WindowAnswer:
        """The current answer with a window's result in it, checked against every row.

        Other windows may have used the same room since this one was cut. The caller keeps the
        outcome only if it is no worse, so they can never combine into a violation.
        """
        free, point = np.array(window.variables), current.point.copy()
        if not (changed := values != window.base[free]).any():
            return current
        point[free[changed]] = values[changed]
        best = WindowAnswer.at(self._arrays, point.copy())
        if best.beats(current) or (point[free] == values).all():
            return best
        point[free] = values
        whole = WindowAnswer.at(self._arrays, point)
        return whole if whole.beats(best) else best


class Grower:
    """Chooses bits that have to move together, among those that are ``allowed``."""

    def __init__(self, arrays: ProgramArrays, allowed: Mask) -> None:
        self._arrays, self._allowed, size = arrays, allowed, arrays.num_variables
        self._floor = 0.01 * objective_scale(arrays)
        # Products and their rows tie bits with no direction: they always count as blocking.
        has_products = np.diff(arrays.rows[:, size:].indptr) > 0
        curved = ties(arrays)[np.r_[has_products, np.ones(len(arrays.pairs), bool)]]
        self._lines = sparse.csr_array(sparse.vstack([arrays.rows[:, :size], curved]) * allowed)
        self._lines.eliminate_zeros()
        self._columns = sparse.csr_array(self._lines.T)

    def grow(self, point: Floats, size: int, rng: np.random.Generator) -> Indices:
        """Up to ``size`` bits: a wanted flip, and those in the rows that stand in its way."""
        arrays, costs, directions = self._arrays, self._arrays.costs[: len(point)], 1 - 2 * point
        activities = arrays.activities(point)
        low = arrays.row_lower - arrays.row_tolerance - activities
        high = arrays.row_upper + arrays.row_tolerance - activities
        wanted, broken = directions * costs < 0, np.flatnonzero((low > 0) | (high < 0))
        focus = abs(self._lines[broken]).sum(axis=0) > 0 if len(broken) else wanted
        appeal = np.where(focus, np.abs(costs) + self._floor, 1e-3 * self._floor)
        is_free, window = self._allowed.copy(), list[int]()
        roots, helpers = _draw(appeal * is_free, size, rng), int(rng.integers(*TUNING.helpers))
        for expanded in range(len(roots)):
            if expanded == len(window):
                window.append(int(roots[is_free[roots]][0]))
                is_free[window[-1]] = False
            bit = window[expanded]
            for line, value in zip(*_line(self._columns, bit), strict=True):
                if len(window) >= size:
                    break
                others, values = _line(self._lines, line)
                odds, quota, move = 1.0 * is_free[others], helpers, directions[bit] * value
                if line < len(low):
                    counters = directions[others] * values
                    odds *= np.minimum(np.abs(counters), abs(move)) * (counters * move < 0)
                    if low[line] <= move <= high[line]:
                        # The row lets this flip pass, so take wanted flips that it may unblock.
                        odds *= wanted[others] & ((counters < low[line]) | (counters > high[line]))
                        quota = TUNING.followers
                drawn = others[_draw(odds, min(quota, size - len(window)), rng)]
                is_free[drawn] = False
                window += drawn.tolist()
        return np.sort(np.array(window, dtype=np.intp))


def _line(matrix: sparse.csr_array, index: int) -> tuple[Indices, Floats]:
    span = slice(matrix.indptr[index], matrix.indptr[index + 1])
    return matrix.indices[span], matrix.data[span]


def _draw(odds: Floats, count: int, rng: np.random.Generator) -> Indices:
    """Up to ``count`` places, drawn without replacement in proportion to ``odds``."""
    places = np.flatnonzero(odds)
    return places[np.argsort(rng.standard_exponential(len(places)) / odds[places])[:count]]
