"""The best continuous values ``y`` for given bits ``x``.

The continuous variables fall into independent blocks, and each block gets the cheapest solver
that fits its structure.
"""

from collections.abc import Callable

import numpy as np

from qiskit_mbo._types import Bits, Floats, Mask
from qiskit_mbo.problems.best_y.blocks import Block, split_blocks
from qiskit_mbo.problems.best_y.cache import CachedBlock
from qiskit_mbo.problems.best_y.closed_form import ClosedForm
from qiskit_mbo.problems.best_y.convex import ConvexSolver
from qiskit_mbo.problems.best_y.local import LocalSolver
from qiskit_mbo.problems.form.arrays import ProgramArrays

# With so few deciding bits, a block's cache soon holds every case.
_FEW_BITS = 8


class BestY:
    """Finds ``y`` for a program whose variables are its binaries and then its continuous ones.

    ``pause`` is called before each numerical solve, and may raise to end a long batch.
    """

    def __init__(self, arrays: ProgramArrays, pause: Callable[[], None]) -> None:
        self._arrays = arrays
        lone, coupled = split_blocks(arrays)
        self._solvers: list[ClosedForm | CachedBlock] = [
            CachedBlock(block, _solver(block), pause, len(coupled)) for block in coupled
        ]
        if len(lone.variables):
            self._solvers.append(ClosedForm(lone))
        self.is_costly = any(len(block.bits) > _FEW_BITS for block in coupled)

    def complete(self, bits: Bits) -> tuple[Floats, Mask]:
        """Whole points for the samples, and which samples have no best ``y`` but ever better ones.

        A sample with no feasible ``y`` gets the one with the least total violation.
        """
        points = np.zeros((self._arrays.num_variables, bits.shape[1]))
        points[: len(bits)] = bits
        activities = self._arrays.activities(points)
        unbounded = np.zeros(bits.shape[1], dtype=bool)
        for solver in self._solvers:
            block = solver.block
            y, endless = solver.solve(bits, activities[block.rows])
            points[block.variables] = y
            unbounded |= endless
        return points, unbounded


def _solver(block: Block) -> Callable[[Floats, Floats], tuple[Floats, bool]]:
    return (ConvexSolver(block) if block.is_convex() else LocalSolver(block)).solve
