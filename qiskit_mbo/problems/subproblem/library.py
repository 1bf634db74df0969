"""The best ``y`` of each sample by library solvers, block by block and with a cache."""

from collections import OrderedDict
from functools import cached_property

import numpy as np

from qiskit_mbo._types import Bits, Clock, Floats, Indices, Mask
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.structure import distinct_columns, independent_groups
from qiskit_mbo.problems.subproblem.continuous import ContinuousSolver, Verdict

# With so few deciding bits, a block's cache soon holds every case.
_FEW_BITS = 8
# A solve has a fixed cost of milliseconds, so more linear blocks than this are solved as one.
_MAX_LINEAR_BLOCKS = 8
_CACHE_BYTES = 2**28
_ENTRY_BYTES = 400


class _Block:
    """Continuous variables that share no row or product with the others, and their ``bits``."""

    def __init__(self, whole: ProgramArrays, variables: Indices, clock: Clock, room: int) -> None:
        own = np.isin(np.arange(whole.num_variables), variables)
        terms = whole.terms_touching(own)
        self._arrays = whole.take_rows(whole.rows_with(terms))
        terms[self._arrays.rows.indices] = True
        is_held = (terms @ whole.term_members > 0) | (whole.functions is not None)
        self.variables, self.bits = variables, np.flatnonzero(is_held & whole.integral)
        self._clock, self._capacity = clock, room // (8 * len(variables) + _ENTRY_BYTES)
        self._known: OrderedDict[bytes, tuple[Floats, bool]] = OrderedDict()

    @cached_property
    def _program(self) -> ProgramArrays:
        zeros = np.zeros(self._arrays.num_variables)
        return self._arrays.restrict(np.r_[self.bits, self.variables], zeros)

    @cached_property
    def _solver(self) -> ContinuousSolver:
        return ContinuousSolver(self._program, self._clock)

    def knows(self, string: Bits) -> bool:
        return string[self.bits].tobytes() in self._known

    def solve(self, string: Bits, start: Floats | None) -> tuple[Floats, bool]:
        """``y`` at one string of all bits, and whether the cost falls without limit."""
        own, program = string[self.bits], self._program
        if (key := own.tobytes()) not in self._known:
            if len(self._known) > self._capacity:
                self._known.popitem(last=False)
            low, high = (np.r_[own, ends[len(own) :]] for ends in (program.lower, program.upper))
            given = None if start is None else np.r_[own, start[self.variables]]
            found = self._solver.solve(low, high, given)
            self._known[key] = found.point[len(own) :], found.status is Verdict.UNBOUNDED
        return self._known[key]


class LibrarySolver:
    """Finds ``y`` for any program whose variables are its binaries and then its continuous ones."""

    def __init__(self, arrays: ProgramArrays, seconds_left: Clock) -> None:
        self._arrays, self._seconds_left = arrays, seconds_left

    @cached_property
    def _blocks(self) -> list[_Block]:
        arrays = self._arrays
        groups = independent_groups(arrays, np.flatnonzero(~arrays.integral))
        size, (first, second) = arrays.num_variables, arrays.pairs.T
        is_simple = (first == second) & (arrays.costs[size:] >= 0)
        is_simple &= np.diff(arrays.columns.indptr)[size:] == 0
        is_hard = np.isin(np.arange(size), second[~is_simple & ~arrays.integral[first]])
        easy = [group for group in groups if not is_hard[group].any()]
        if len(easy) > _MAX_LINEAR_BLOCKS:
            groups = [np.concatenate(easy), *(group for group in groups if is_hard[group].any())]
        room = _CACHE_BYTES // max(len(groups), 1)
        return [_Block(arrays, group, self._seconds_left, room) for group in groups]

    @property
    def is_costly(self) -> bool:
        """Whether new samples will go on needing solves."""
        return any(len(block.bits) > _FEW_BITS for block in self._blocks)

    def solve_in_time(self, bits: Bits) -> Indices:
        """Solve sample after sample, and say which are known when time is up: one at least."""
        done: list[int] = []
        for sample, string in enumerate(bits.T):
            is_late = bool(done) and self._seconds_left() <= 0
            if not is_late or all(block.knows(string) for block in self._blocks):
                done.append(sample)
                for block in self._blocks:
                    block.solve(string, None)
        return np.array(done, dtype=np.intp)

    def complete(self, bits: Bits, starts: Floats | None = None) -> tuple[Floats, Mask]:
        """Whole points for the samples, and which samples have no best ``y`` but ever better ones.

        A sample with no feasible ``y`` gets the one with the least total violation.
        """
        points = np.zeros((self._arrays.num_variables, bits.shape[1]))
        points[: len(bits)], unbounded = bits, np.zeros(bits.shape[1], dtype=bool)
        for block in self._blocks:
            first, place = distinct_columns(bits[block.bits])
            found = [
                block.solve(bits[:, k], None if starts is None else starts[:, k]) for k in first
            ]
            points[block.variables] = np.array([y for y, _ in found])[place].T
            unbounded |= np.array([is_endless for _, is_endless in found])[place]
        return points, unbounded
