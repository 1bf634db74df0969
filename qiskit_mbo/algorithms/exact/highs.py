"""The exact classical reference."""

import math
import time
from typing import Any

import numpy as np
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import (
    OptimizationAlgorithm,
    OptimizationResult,
    OptimizationResultStatus,
)

from qiskit_mbo.algorithms.exact.linearization import obstacle
from qiskit_mbo.algorithms.exact.search import search
from qiskit_mbo.algorithms.search.formulation import Solution, read_solution
from qiskit_mbo.algorithms.search.settings import check_run_controls
from qiskit_mbo.exceptions import UnsupportedModelError
from qiskit_mbo.problems.extraction import to_arrays


class HighsResult(OptimizationResult):
    """The answer of :class:`HighsOptimizer`. Without a feasible point, ``x`` is ``None``.

    Attributes:
        bound: No point has a better objective than this. Infinite if nothing is known.
        stop_reason: ``"optimal"``, ``"infeasible"`` (proven), ``"time_limit"``, ``"interrupted"``,
            or ``"precision"`` when floating point did not suffice for a proof.
        seconds: The time the solve took.
    """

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


class HighsOptimizer(OptimizationAlgorithm):
    """Solves a program classically with HiGHS, to a gap of zero.

    It takes linear models, products that hold a binary, and convex quadratic objectives when all
    variables are continuous. Every answer is checked against the program itself, so a row of whole
    numbers is never broken by even one unit. Ctrl-C returns the best point so far.

    Args:
        time_limit: Seconds, after which the best point so far is returned.
        seed: Seeds HiGHS, which may change its choice among equally good points.

    >>> program = QuadraticProgram()
    >>> _ = program.binary_var_list(3)
    >>> program.maximize(linear=[3, 4, 2])
    >>> _ = program.linear_constraint([2, 3.5, 1.5], "<=", 5)
    >>> result = HighsOptimizer().solve(program)
    >>> result.x.tolist(), result.fval, result.proven_optimal
    ([0.0, 1.0, 1.0], 6.0, True)
    """

    is_exact = True

    def __init__(
        self, time_limit: float | None = None, seed: int | np.random.Generator | None = None
    ) -> None:
        check_run_controls(time_limit, seed)
        self.time_limit: float | None = time_limit
        self.seed: int | np.random.Generator | None = seed

    def for_stage(self, index: int, count: int) -> "HighsOptimizer":
        """A copy for solve number ``index`` of ``count``, which share the time limit equally."""
        return HighsOptimizer(self.time_limit and self.time_limit / count, self.seed)

    def get_compatibility_msg(self, problem: QuadraticProgram) -> str:
        """What keeps ``problem`` from being solved, or an empty string."""
        return obstacle(to_arrays(problem))

    def solve(
        self, problem: QuadraticProgram, initial_solution: Solution | None = None
    ) -> HighsResult:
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
        if message := obstacle(arrays):
            raise UnsupportedModelError(message)
        start = None if initial_solution is None else read_solution(initial_solution, arrays)
        seed = (
            self.seed.integers(2**31) if isinstance(self.seed, np.random.Generator) else self.seed
        )
        deadline = started + (self.time_limit or math.inf)
        point, bound, reason = search(arrays, start, deadline, int(seed or 0) % 2**31)
        statuses = OptimizationResultStatus
        return HighsResult(
            x=point,
            fval=None if point is None else float(arrays.objective(point)),
            variables=problem.variables,
            status=statuses.INFEASIBLE if point is None else statuses.SUCCESS,
            bound=float(arrays.sense * bound + 0.0),
            stop_reason=reason,
            seconds=time.monotonic() - started,
        )
