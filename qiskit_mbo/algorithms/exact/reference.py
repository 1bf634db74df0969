"""What the exact classical references share."""

import math
import time
from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import (
    OptimizationAlgorithm,
    OptimizationResult,
    OptimizationResultStatus,
)

from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms.search.allowance import Allowance
from qiskit_mbo.algorithms.search.formulation import Solution, read_solution
from qiskit_mbo.algorithms.search.settings import check_run_controls
from qiskit_mbo.exceptions import UnsupportedModelError
from qiskit_mbo.problems.extraction import to_arrays
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.sharpening import sharpened


class ExactResult(OptimizationResult):
    """The answer of an exact solver. Without a feasible point, ``x`` is ``None``."""

    #: :meta private:
    solver: ClassVar[str]

    def __init__(self, *, bound: float, stop_reason: str, seconds: float, **result: Any) -> None:
        super().__init__(**result)
        self.bound = bound
        self.stop_reason = stop_reason
        self.seconds = seconds

    @property
    def proven_optimal(self) -> bool:
        """Whether no better point exists."""
        return self.stop_reason == "optimal"

    def __str__(self) -> str:
        if self.x is None:
            return f"no feasible point, status={self.status.name}, stop_reason={self.stop_reason}"
        return str(super().__str__())

    def prettyprint(self) -> str:
        """The result on several lines."""
        start = f"status: {self.status.name}" if self.x is None else super().prettyprint()
        return f"{start}\nbound: {self.bound}\nstop reason: {self.stop_reason}"


class ExactOptimizer(OptimizationAlgorithm):
    """A classical solver that can prove an optimum."""

    #: :meta private:
    is_exact = True
    _result: type[ExactResult]

    def __init__(
        self, time_limit: float | None = None, seed: int | np.random.Generator | None = None
    ) -> None:
        check_run_controls(time_limit, seed)
        self.time_limit: float | None = time_limit
        self.seed: int | np.random.Generator | None = seed

    @property
    def allowance(self) -> Allowance:
        """:meta private:"""
        return Allowance(self.time_limit)

    def for_stage(self, index: int, count: int, share: Allowance | None = None) -> Self:
        """A copy for solve number ``index`` of ``count``, which share the time limit."""
        equal = self.time_limit and self.time_limit / count
        return type(self)(share.time_limit if share else equal, self.seed)

    def get_compatibility_msg(self, problem: QuadraticProgram) -> str:
        """What keeps ``problem`` from being solved, or an empty string."""
        return self._obstacle(to_arrays(problem))

    def solve(
        self, problem: QuadraticProgram, initial_solution: Solution | None = None
    ) -> ExactResult:
        """Find the optimum.

        Args:
            problem: The program, which is left as it is.
            initial_solution: A value for each variable. If it is feasible, the answer is no worse.

        Raises:
            UnsupportedModelError: If :meth:`get_compatibility_msg` names something.
            UnboundedError: If the objective improves without limit.
        """
        started = time.monotonic()
        arrays = to_arrays(problem)
        if message := self._obstacle(arrays):
            raise UnsupportedModelError(message)
        start = None if initial_solution is None else read_solution(initial_solution, arrays)
        seed = (
            self.seed.integers(2**31) if isinstance(self.seed, np.random.Generator) else self.seed
        )
        deadline = started + (self.time_limit or math.inf)
        point, bound, reason = self._search(arrays, start, deadline, int(seed or 0) % 2**31)
        statuses = OptimizationResultStatus
        missing = statuses.INFEASIBLE if reason == "infeasible" else statuses.FAILURE
        point = None if point is None else sharpened(arrays, point)
        return self._result(
            x=point,
            fval=None if point is None else float(arrays.objective(point)),
            variables=problem.variables,
            status=missing if point is None else statuses.SUCCESS,
            bound=float(arrays.sense * bound + 0.0),
            stop_reason=reason,
            seconds=time.monotonic() - started,
        )

    @abstractmethod
    def _obstacle(self, arrays: ProgramArrays) -> str:
        """What the solver cannot take, or an empty string."""

    @abstractmethod
    def _search(
        self, arrays: ProgramArrays, start: Floats | None, deadline: float, seed: int
    ) -> tuple[Floats | None, float, str]:
        """The best feasible point or ``None``, a lower bound on the cost, and the stop reason."""
