"""What the exact classical references share, and an answer beside theirs."""

import copy
import math
import os
import time
import warnings
from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal
from functools import cache
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import OptimizationResult, OptimizationResultStatus

from qiskit_mbo._text import json_number, short_figure
from qiskit_mbo._types import Floats, Seed
from qiskit_mbo.algorithms.search.inputs import as_program
from qiskit_mbo.algorithms.search.settings import Allowance, check_run_controls
from qiskit_mbo.algorithms.search.solving import ModelSolve, Problem, Solution, StagedOptimizer
from qiskit_mbo.exceptions import UnboundedError, UnsupportedModelError
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.mixed_binary_program import to_arrays
from qiskit_mbo.problems.subproblem.refinement import sharpened, warn_of_precision


class ExactResult(OptimizationResult):
    """The answer of an exact solver. Without a feasible point, ``x`` is ``None``."""

    _solver: ClassVar[str]

    def __init__(self, *, bound: float, stop_reason: str, seconds: float, **result: Any) -> None:
        super().__init__(**result)
        self.bound = bound
        self.stop_reason = stop_reason
        self.seconds = seconds
        #: If the program is infeasible, the rows that its least violating point breaks.
        self.violations: dict[str, float] = {}
        #: The bounds that were assumed where the model gives none.
        self.assumed_bounds: dict[str, float] = {}
        #: The value of each objective, in a model that has several.
        self.objective_values: list[float] = []

    @property
    def proven_optimal(self) -> bool:
        """Whether no better point exists."""
        return self.stop_reason == "optimal"

    def _notes(self) -> list[str]:
        named = {"violations": self.violations, "assumed bounds": self.assumed_bounds}
        return [f"{label}: {values}" for label, values in named.items() if values]

    def __str__(self) -> str:
        none = f"no feasible point, status={self.status.name}, stop_reason={self.stop_reason}"
        return ", ".join([none if self.x is None else super().__str__(), *self._notes()])

    def prettyprint(self) -> str:
        """The result on several lines."""
        start = f"status: {self.status.name}" if self.x is None else super().prettyprint()
        proof = f"bound: {self.bound}\nstop reason: {self.stop_reason}"
        return "\n".join([start, proof, *self._notes()])


@cache
def _workers(process: int) -> ThreadPoolExecutor:
    """Threads that last as long as their process. A forked one needs its own."""
    # SCIP crashes once 64 threads of a process have ever evaluated a quadratic row.
    return ThreadPoolExecutor(16, "exact")


class ExactSearch(ABC):
    """One solve, with its incumbent ``best`` and a lower ``bound`` on the cost."""

    def __init__(self, arrays: ProgramArrays, deadline: float, seed: int) -> None:
        self.arrays, self.deadline, self.seed, self.is_interrupted = arrays, deadline, seed, False
        self.best: Floats | None = None
        self.best_cost, self.bound = math.inf, -math.inf

    @abstractmethod
    def search(self) -> str:
        """Improve the incumbent and the bound for as long as possible. Returns the stop reason."""

    def run(self) -> str:
        """Search in a worker thread, so that Ctrl-C can stop a library and keep its best point."""
        job = _workers(os.getpid()).submit(self.search)
        try:
            with suppress(KeyboardInterrupt):
                while wait([job], 0.05).not_done:
                    pass
        finally:
            while not job.done():
                self.interrupt()
                wait([job], 0.01)
        return job.result()

    def interrupt(self) -> None:
        self.is_interrupted = True

    def seconds_left(self) -> float:
        return 0.0 if self.is_interrupted else self.deadline - time.monotonic()

    def unproven(self) -> str:
        """The stop reason of a search that ends now, without a proof."""
        if self.is_interrupted:
            return "interrupted"
        return "time_limit" if self.seconds_left() <= 0 else "precision"

    def refuse_as_unbounded(self) -> NoReturn:
        raise UnboundedError("The problem is unbounded: the objective improves without limit.")

    def tidied(self, point: Floats) -> Floats:
        """The point with its integers rounded, and within the bounds."""
        rounded = np.where(self.arrays.integral, np.round(point), point)
        return np.clip(rounded, self.arrays.lower, self.arrays.upper) + 0.0

    def offer(self, point: Floats) -> bool:
        """Keep the point if it is the best feasible one so far. Returns whether it is feasible."""
        if not self.arrays.is_feasible(point := self.tidied(point)):
            return False
        # The difference is exact even where the two totals round to the same float.
        terms, costs = self.arrays.terms, self.arrays.costs
        if self.best is None or math.fsum(costs * (terms(point) - terms(self.best))) < 0:
            self.best, self.best_cost = point, float(self.arrays.cost(point))
        return True


class ExactOptimizer(StagedOptimizer):
    """A classical solver that can prove an optimum."""

    _is_exact = True
    _result: type[ExactResult]
    _search: type[ExactSearch]

    def __init__(self, time_limit: float | None = None, seed: Seed = None) -> None:
        check_run_controls(time_limit, seed)
        self.time_limit: float | None = time_limit
        self.seed: Seed = seed

    @property
    def _allowance(self) -> Allowance:
        return Allowance(self.time_limit)

    def for_stage(self, index: int, count: int, share: Allowance | None = None) -> Self:
        """A copy for solve number ``index`` of ``count``, which share the time limit."""
        equal = self.time_limit and self.time_limit / count
        stage = copy.copy(self)
        stage.time_limit = share.time_limit if share else equal
        return stage

    def get_compatibility_msg(self, problem: Problem) -> str:
        """What keeps ``problem`` from being solved, or an empty string."""
        return self._obstacle(to_arrays(as_program(problem)))

    def solve(self, problem: Problem, initial_solution: Solution | None = None) -> ExactResult:
        """Find the optimum.

        Args:
            problem: The program, which is left as it is.
            initial_solution: A value for each variable. If it is feasible, the answer is no worse.

        Raises:
            UnsupportedModelError: If :meth:`get_compatibility_msg` names something.
            UnboundedError: If the objective improves without limit.
        """
        return ModelSolve(self, problem, initial_solution).run()

    def _solve_once(
        self, program: QuadraticProgram, arrays: ProgramArrays, start: Floats | None
    ) -> ExactResult:
        started = time.monotonic()
        if message := self._obstacle(arrays):
            raise UnsupportedModelError(message)
        seed, deadline = self.seed or 0, started + (self.time_limit or math.inf)
        seed = int(seed.integers(2**31)) if isinstance(seed, np.random.Generator) else seed
        search = self._search(arrays, deadline, int(seed) % 2**31)
        if start is not None:
            search.offer(start)
        reason, point = search.run(), search.best
        is_proven = reason in ("optimal", "infeasible")
        bound = search.best_cost if is_proven else min(search.bound, search.best_cost)
        statuses = OptimizationResultStatus
        missing = statuses.INFEASIBLE if reason == "infeasible" else statuses.FAILURE
        if point is not None:
            warn_of_precision(arrays, point := sharpened(arrays, point))
        if reason == "precision" and len(sizes := np.r_[arrays.row_sizes.data, abs(arrays.costs)]):
            message = (
                f"Floating point cannot decide the optimum for {self._result._solver}: the "
                f"coefficients run from {min(sizes[sizes > 0], default=0):.2g} to {max(sizes):.2g}."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return self._result(
            x=point,
            fval=None if point is None else float(arrays.objective(point)),
            variables=program.variables,
            status=missing if point is None else statuses.SUCCESS,
            bound=float(arrays.sense * bound + 0.0),
            stop_reason=reason,
            seconds=time.monotonic() - started,
        )

    def _obstacle(self, arrays: ProgramArrays) -> str:
        """What the solver cannot take, or an empty string."""
        functions = "cannot take the Python functions of a program made by from_functions."
        return f"{self._result._solver} {functions}" if arrays.functions else ""


@dataclass(frozen=True)
class Gap:
    """Two answers to one problem. An objective is ``None`` where no feasible point was found."""

    objective: Decimal | float | None
    highs_objective: Decimal | float | None
    bound: float | None
    proven_optimal: bool
    _: KW_ONLY
    maximizes: bool = True
    solver: str = "HiGHS"

    @property
    def gap(self) -> float | None:
        """The share by which the answer falls short of HiGHS's; negative when it is better."""
        return self._short_of(self.highs_objective)

    @property
    def gap_to_bound(self) -> float | None:
        """The most by which it can fall short of the optimum, as a share."""
        gap = self._short_of(self.bound)
        return gap and max(0.0, gap)

    def _short_of(self, other: Decimal | float | None) -> float | None:
        if self.objective is None or other is None:
            return None
        ours, theirs = float(self.objective), float(other)
        shortfall = theirs - ours if self.maximizes else ours - theirs
        return shortfall / (max(abs(ours), abs(theirs)) or 1.0)

    def to_dict(self) -> dict[str, object]:
        """The figures in JSON's types."""
        names = "objective", "highs_objective", "bound", "gap", "gap_to_bound", "proven_optimal"
        figures = {name: json_number(getattr(self, name)) for name in names}
        # The other answer is under its solver's name.
        figures[f"{self.solver.lower()}_objective"] = figures.pop("highs_objective")
        return {"solver": self.solver.lower(), **figures}

    def __str__(self) -> str:
        return self._text("")

    def _text(self, scope: str) -> str:
        def shown(value: Decimal | float | None, gap: float | None = None, note: str = "") -> str:
            text = "none" if value is None else short_figure(value) + note
            return text if gap is None else f"{text}, gap {round(gap, 4) + 0.0:.2%}"

        proof = " (proven optimal)" if self.proven_optimal else " (not proven optimal)"
        side = "Upper" if self.maximizes else "Lower"
        return (
            f"Compared with {self.solver}{scope}\n"
            f"  This answer: {shown(self.objective)}\n"
            f"  {self.solver + ':':13}{shown(self.highs_objective, self.gap, proof)}\n"
            f"  {side} bound: {shown(self.bound, self.gap_to_bound)}"
        )


def known(bound: float) -> float | None:
    """A solver's bound, or ``None`` if it has none."""
    return bound if math.isfinite(bound) else None
