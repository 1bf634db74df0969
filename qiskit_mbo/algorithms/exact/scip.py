"""SCIP as an exact reference, for what HiGHS refuses."""

import math
import time
from dataclasses import replace
from importlib.util import find_spec
from threading import Event
from typing import Any

import numpy as np

from qiskit_mbo._threads import run_together
from qiskit_mbo._types import Floats, Seed
from qiskit_mbo.algorithms.exact.reference import ExactOptimizer, ExactResult
from qiskit_mbo.exceptions import InputError, UnboundedError
from qiskit_mbo.problems.evaluation import with_best_continuous
from qiskit_mbo.problems.form.arrays import ProgramArrays

_REASONS = {
    "optimal": "optimal",
    "infeasible": "infeasible",
    "timelimit": "time_limit",
    "userinterrupt": "interrupted",
}
_GAP = 1e-5
_CHECKED_SOLUTIONS = 10
_GRACE = 0.5


class ScipResult(ExactResult):
    """The answer of :class:`ScipOptimizer`, with the attributes of ``HighsResult``."""

    #: :meta private:
    solver = "SCIP"


class ScipOptimizer(ExactOptimizer):
    """Solves a program classically with SCIP, which needs the extra ``scip``.

    It takes any quadratic objective and constraints, convex or not. Every answer is checked against
    the program itself, and is called optimal only if it then meets SCIP's bound, to 10⁻⁵. Ctrl-C
    returns the best point so far.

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
        model, variables = _model(arrays, start)
        model.setParam("randomization/randomseedshift", seed)
        model.setParam("limits/time", min(max(deadline - time.monotonic(), 0.0), 1e19))
        status = _optimize(model)
        if status in ("unbounded", "inforunbd"):
            plain = replace(arrays, costs=0 * arrays.costs)
            point, _, reason = self._search(plain, start, deadline, seed)
            if point is None:
                return None, math.inf if reason == "infeasible" else -math.inf, reason
            raise UnboundedError("The problem is unbounded: the objective improves without limit.")
        points, end = [] if start is None else [start], max(deadline, time.monotonic()) + _GRACE
        for solution in model.getSols()[:_CHECKED_SOLUTIONS]:
            point = np.array([solution[variable] for variable in variables], dtype=float)
            point = np.clip(
                np.where(arrays.integral, np.round(point), point), arrays.lower, arrays.upper
            )
            points.append(point + 0.0)
            if not arrays.is_feasible(point):
                points.append(with_best_continuous(arrays, point, lambda: end - time.monotonic()))
            if arrays.is_feasible(points[-1]):
                break
        best = min(filter(arrays.is_feasible, points), key=arrays.cost, default=None)
        cost = math.inf if best is None else float(arrays.cost(best))
        reason = _REASONS.get(status, "precision")
        bound = model.getDualbound()
        bound = (
            math.copysign(math.inf, bound)
            if model.isInfinity(abs(bound))
            else bound + arrays.constant
        )
        is_met = cost - bound <= _GAP * max(1.0, abs(bound - arrays.constant))
        if (reason == "optimal" and not is_met) or (reason == "infeasible" and best is not None):
            reason, bound = "precision", bound if reason == "optimal" else -math.inf
        return best, cost if reason == "optimal" else min(bound, cost), reason


def _optimize(model: Any) -> str:
    # SCIP's own handler of Ctrl-C prints to standard output.
    model.setParam("misc/catchctrlc", False)
    has_ended = Event()

    def solve() -> None:
        try:
            model.optimizeNogil()
        finally:
            has_ended.set()

    try:
        run_together([solve], lambda: None, lambda: False)
    except KeyboardInterrupt:
        while not has_ended.wait(0.01):
            model.interruptSolve()
    return str(model.getStatus())


def _model(arrays: ProgramArrays, start: Floats | None) -> tuple[Any, list[Any]]:
    from pyscipopt import ExprCons, Model, quicksum

    def limit(value: float) -> float | None:
        return value if math.isfinite(value) else None

    def total(terms: Any, values: Floats) -> Any:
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
