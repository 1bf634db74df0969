"""The best ``y`` of any program: each independent block gets the solver that fits it."""

from functools import cached_property

import numpy as np

from qiskit_mbo._types import Bits, Clock, Floats, Indices, Mask
from qiskit_mbo.problems.best_y.blocks import Block, split_blocks
from qiskit_mbo.problems.best_y.cache import CachedBlock, SolveOne
from qiskit_mbo.problems.best_y.closed_form import ClosedForm
from qiskit_mbo.problems.best_y.convex import ConvexSolver
from qiskit_mbo.problems.best_y.local import LocalSolver
from qiskit_mbo.problems.form.arrays import ProgramArrays

# With so few deciding bits, a block's cache soon holds every case.
_FEW_BITS = 8


class BestY:
    """Finds ``y`` for a program whose variables are its binaries and then its continuous ones."""

    def __init__(self, arrays: ProgramArrays, seconds_left: Clock) -> None:
        self._arrays, self._seconds_left = arrays, seconds_left
        self._lone, self._groups = split_blocks(arrays)
        self.needs_solves = bool(self._groups)

    @cached_property
    def _coupled(self) -> list[CachedBlock]:
        blocks = [Block(self._arrays, group) for group in self._groups]
        return [
            CachedBlock(block, _solver(block, self._seconds_left), len(blocks)) for block in blocks
        ]

    @cached_property
    def _solvers(self) -> list[ClosedForm | CachedBlock]:
        closed = [ClosedForm(Block(self._arrays, self._lone))] if len(self._lone) else []
        return [*self._coupled, *closed]

    @property
    def is_costly(self) -> bool:
        return any(len(solver.block.bits) > _FEW_BITS for solver in self._coupled)

    def solve_in_time(self, bits: Bits) -> Indices:
        """Solve sample after sample, and say which are known when time is up: one at least."""
        is_new = np.zeros(bits.shape[1], dtype=bool)
        for solver in self._coupled:
            is_new[solver.misses(bits)[0]] = True
        for sample in np.flatnonzero(is_new):
            if self._seconds_left() <= 0:
                is_missing = np.any([solver.misses(bits)[1] for solver in self._coupled], axis=0)
                if not is_missing.all():
                    return np.flatnonzero(~is_missing)
            self.complete(bits[:, [sample]])
        return np.arange(bits.shape[1])

    def complete(self, bits: Bits, starts: Floats | None = None) -> tuple[Floats, Mask]:
        """Whole points for the samples, and which samples have no best ``y`` but ever better ones.

        A sample with no feasible ``y`` gets the one with the least total violation.
        """
        points = np.zeros((self._arrays.num_variables, bits.shape[1]))
        points[: len(bits)] = bits
        activities = self._arrays.activities(points)
        unbounded = np.zeros(bits.shape[1], dtype=bool)
        for solver in self._solvers:
            block = solver.block
            y, endless = solver.solve(bits, activities[block.rows], starts)
            points[block.variables] = y
            unbounded |= endless
        return points, unbounded


def _solver(block: Block, seconds_left: Clock) -> SolveOne:
    return (ConvexSolver if block.is_convex() else LocalSolver)(block, seconds_left).solve
