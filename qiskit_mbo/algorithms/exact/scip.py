"""SCIP as an exact reference, for what HiGHS refuses."""

import math
import os
import time
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_mbo._types import Floats, Seed
from qiskit_mbo.algorithms.exact.reference import UNBOUNDED, ExactOptimizer, ExactResult
from qiskit_mbo.exceptions import InputError, UnboundedError
from qiskit_mbo.problems.form.activity import tighten_big_m
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.scaling import Scaling, equilibrate
from qiskit_mbo.problems.subproblem.continuous import ContinuousSolver, Verdict

_REASONS = {
    "optimal": "optimal",
    "infeasible": "infeasible",
    "timelimit": "time_limit",
    "userinterrupt": "interrupted",
}
_GAP = 1e-5
_CHECKED_SOLUTIONS = 10
_GRACE = 0.5
# SCIP crashes once 64 threads of a process have ever evaluated a quadratic row.
_THREADS = 16


class ScipResult(ExactResult):
    """The answer of :class:`ScipOptimizer`, with the attributes of ``HighsResult``."""

    #: :meta private:
    solver = "SCIP"


class ScipOptimizer(ExactOptimizer):
    """Solves a program classically with SCIP, which needs the extra ``scip``.

    It takes any quadratic objective and constraints, convex or not. Every answer is checked against
    the program itself, and is called optimal only if it then meets SCIP's bound, to 10⁻⁵. SCIP
    gets the program in well-scaled units, and unless that ends in a checked optimum, once more as
    it was written. It is called infeasible only if neither finds a point. Ctrl-C returns the best
    point so far.

    Args:
        time_limit: Seconds, after which the best point so far is returned.
        seed: Seeds SCIP, which may change its choice among equally good points.

    Raises:
        InputError: If ``pyscipopt`` is not installed.
    """

    _result = ScipResult

    def __init__(self, time_limit: float | None = None, seed: Seed = None) -> None:
        if find_spec("pyscipopt") is None:
            raise InputError(
                "SCIP is not installed. It is the extra 'scip': pip install '.[scip]' in this "
                "package's folder, or pip install pyscipopt"
            )
        super().__init__(time_limit, seed)

    def _obstacle(self, arrays: ProgramArrays) -> str:
        if arrays.functions is None:
            return ""
        return "SCIP cannot take the Python functions of a program made by from_functions."

    def _search(
        self, arrays: ProgramArrays, start: Floats | None, deadline: float, seed: int
    ) -> tuple[Floats | None, float, str]:
        tight = tighten_big_m(arrays)
        scaling = equilibrate(tight)
        # Whole coefficients stay whole, which SCIP's cuts make use of.
        rows = np.where(arrays.mixed_rows, scaling.rows, np.maximum(scaling.rows, 1.0))
        plain = Scaling(np.ones(arrays.num_variables), np.ones(arrays.num_rows), 1.0)
        best, claims = start, list[str]()
        for units in (replace(scaling, rows=rows), plain):
            given = None if start is None else start / units.columns
            run = _ScipRun(units.apply(tight), given, deadline, seed)
            if run.status in ("unbounded", "inforunbd"):
                costless = replace(arrays, costs=0 * arrays.costs)
                point, _, reason = self._search(costless, start, deadline, seed)
                if point is None:
                    return None, math.inf if reason == "infeasible" else -math.inf, reason
                _checked(tight, [point], deadline)
                if units is plain and claims[0] == run.status == "unbounded":
                    raise UnboundedError(UNBOUNDED)
            found = _checked(tight, [point * units.columns for point in run.points], deadline)
            known = [point for point in (found, best) if point is not None]
            best = min(filter(arrays.is_feasible, known), key=arrays.cost, default=None)
            cost = math.inf if best is None else float(arrays.cost(best))
            bound, reason = run.bound / units.objective, _REASONS.get(run.status, "precision")
            allowed = _GAP * max(min(1.0, 1 / scaling.objective), abs(cost - arrays.constant))
            if reason == "optimal" and abs(cost - bound) <= allowed < math.inf:
                return best, cost, reason
            claims.append(run.status)
            if reason in ("time_limit", "interrupted"):
                break
        if best is None and claims[0] == "error":
            relaxation = ContinuousSolver(tight, lambda: deadline - time.monotonic()).solve()
            claims[0] = relaxation.status.value
        if best is None and claims[0] == "infeasible" and reason != "interrupted":
            return None, math.inf, "infeasible"
        reason = reason if reason in ("time_limit", "interrupted") else "precision"
        is_sound = bound < math.inf and bound <= cost + allowed
        return best, min(bound, cost) if is_sound else -math.inf, reason


def _checked(arrays: ProgramArrays, points: list[Floats], deadline: float) -> Floats | None:
    """The first of SCIP's points that is feasible, at least once its ``y`` is solved again."""
    end, whole = max(deadline, time.monotonic()) + _GRACE, arrays.integral
    solver = ContinuousSolver(arrays, lambda: end - time.monotonic())
    for given in points:
        point = np.clip(np.where(whole, np.round(given), given), arrays.lower, arrays.upper) + 0.0
        lower, upper = np.where(whole, point, [arrays.lower, arrays.upper])
        found = solver.solve(lower, upper, point)
        if found.status is Verdict.UNBOUNDED:
            raise UnboundedError(UNBOUNDED)
        for candidate in filter(arrays.is_feasible, (found.point, point)):
            return candidate
    return None


@cache
def _workers(process: int) -> ThreadPoolExecutor:
    """Threads that last as long as their process. A forked one needs its own."""
    return ThreadPoolExecutor(_THREADS, "scip")


class _ScipRun:
    """One solve, in a worker thread, so that Ctrl-C can stop it."""

    def __init__(
        self, arrays: ProgramArrays, start: Floats | None, deadline: float, seed: int
    ) -> None:
        self.status, self.bound = "error", -math.inf
        self.points: list[Floats] = []
        self._model: Any = None
        job = _workers(os.getpid()).submit(self._solve, arrays, start, deadline, seed)
        try:
            while not job.done():
                wait([job], 0.05)
        except KeyboardInterrupt:
            while wait([job], 0.01).not_done:
                if (model := self._model) is not None:
                    model.interruptSolve()
        job.result()

    def _solve(
        self, arrays: ProgramArrays, start: Floats | None, deadline: float, seed: int
    ) -> None:
        try:
            model, variables = _model(arrays, start)
            model.setParam("randomization/randomseedshift", seed)
            model.setParam("limits/time", min(max(deadline - time.monotonic(), 0.0), 1e19))
            # SCIP's own handler of Ctrl-C prints to standard output.
            model.setParam("misc/catchctrlc", False)
            self._model = model
            model.optimizeNogil()
            self.status, bound = model.getStatus(), model.getDualbound()
            is_finite = not model.isInfinity(abs(bound))
            self.bound = bound + arrays.constant if is_finite else math.copysign(math.inf, bound)
        except Exception as error:
            # PySCIPOpt has no class of its own for SCIP's errors, such as a failed LP.
            if not str(error).startswith("SCIP"):
                raise
        model, self._model = self._model, None
        for solution in model.getSols()[:_CHECKED_SOLUTIONS] if model else ():
            self.points.append(np.array([solution[variable] for variable in variables], float))


def _model(arrays: ProgramArrays, start: Floats | None) -> tuple[Any, list[Any]]:
    from pyscipopt import ExprCons, Model, quicksum

    def limit(value: float) -> float | None:
        return value if math.isfinite(value) else None

    def total(terms: NDArray[np.integer], values: Floats) -> Any:
        return quicksum(
            value * products[term]
            for term, value in zip(terms.tolist(), values.tolist(), strict=True)
        )

    model, size, rows = Model(), arrays.num_variables, arrays.rows
    model.hideOutput()
    kinds = np.where(arrays.binary, "B", np.where(arrays.integral, "I", "C")).tolist()
    columns = zip(
        kinds, arrays.lower.tolist(), arrays.upper.tolist(), arrays.costs.tolist(), strict=False
    )
    variables = [
        model.addVar("", kind, limit(low), limit(high), cost) for kind, low, high, cost in columns
    ]
    products = [*variables, *(variables[a] * variables[b] for a, b in arrays.pairs.tolist())]
    for row, (floor, ceiling) in enumerate(
        zip(arrays.row_lower.tolist(), arrays.row_upper.tolist(), strict=True)
    ):
        span = slice(rows.indptr[row], rows.indptr[row + 1])
        if floor > -math.inf or ceiling < math.inf:
            sides = np.clip([floor, ceiling], -model.infinity(), model.infinity()).tolist()
            model.addCons(ExprCons(total(rows.indices[span], rows.data[span]), *sides))
    curved = size + np.flatnonzero(arrays.costs[size:])
    # SCIP's objective is linear, so one more variable stands for the products.
    stand_in = model.addVar("", "C", None if len(curved) else 0.0, None, 1.0)
    if len(curved):
        model.addCons(total(curved, arrays.costs[curved]) <= stand_in)
    if start is not None:
        solution = model.createSol()
        values = [*start.tolist(), float(arrays.costs[size:] @ arrays.terms(start)[size:])]
        for variable, value in zip([*variables, stand_in], values, strict=True):
            solution[variable] = value
        model.addSol(solution)
    return model, variables
