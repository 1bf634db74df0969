"""The exact classical reference."""

import math
import time
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import (
    OptimizationAlgorithm,
    OptimizationResult,
    OptimizationResultStatus,
)

from ..exceptions import InputError, UnsupportedModelError
from ..problems.arrays import ProgramArrays
from .highs_exact.linearization import obstacle
from .highs_exact.search import search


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

    def __init__(
        self, time_limit: float | None = None, seed: int | np.random.Generator | None = None
    ) -> None:
        if time_limit is not None and not (isinstance(time_limit, Real) and time_limit > 0):
            raise InputError(
                f"time_limit must be a positive number of seconds, not {time_limit!r}."
            )
        if not (
            seed is None
            or isinstance(seed, np.random.Generator)
            or (isinstance(seed, Integral) and seed >= 0)
        ):
            raise InputError(f"seed must be a whole number from 0, or a Generator, not {seed!r}.")
        self.time_limit: float | None = time_limit
        self.seed: int | np.random.Generator | None = seed

    def for_stage(self, index: int, count: int) -> "HighsOptimizer":
        """A copy for solve number ``index`` of ``count``, which share the time limit equally."""
        return HighsOptimizer(self.time_limit and self.time_limit / count, self.seed)

    def get_compatibility_msg(self, problem: QuadraticProgram) -> str:
        """What keeps ``problem`` from being solved, or an empty string."""
        return obstacle(ProgramArrays.from_program(problem))

    def solve(
        self, problem: QuadraticProgram, initial_solution: ArrayLike | None = None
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
        arrays = ProgramArrays.from_program(problem)
        if message := obstacle(arrays):
            raise UnsupportedModelError(message)
        start = None if initial_solution is None else _read_start(initial_solution, arrays)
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


def _read_start(values: Any, arrays: ProgramArrays) -> Any:
    message = f"initial_solution must hold {arrays.num_variables} finite numbers, one per variable."
    try:
        start = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(message) from None
    if start.shape != (arrays.num_variables,) or not np.isfinite(start).all():
        raise InputError(message)
    return start
