"""SCIP as an exact reference, for what HiGHS refuses."""

import math
from dataclasses import replace
from importlib.util import find_spec
from time import monotonic
from typing import Any

import numpy as np

from qiskit_mbo._types import Floats, Seed
from qiskit_mbo.algorithms.exact.reference import ExactOptimizer, ExactResult, ExactSearch
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.bounds import tighten_big_m
from qiskit_mbo.problems.form.scaling import Scaling, equilibrate
from qiskit_mbo.problems.subproblem.continuous import ContinuousSolver, Verdict

# The relative gap between a checked point and SCIP's bound that counts as none.
_GAP = 1e-5
# So many of SCIP's points are checked, and even past the deadline that gets so many seconds.
_CHECKED_SOLUTIONS, _GRACE = 10, 0.5


class _ScipSearch(ExactSearch):
    """Solves in scaled units, and unless that ends in a checked optimum, in the user's."""

    _model: Any = None

    def interrupt(self) -> None:
        super().interrupt()
        if (model := self._model) is not None:
            model.interruptSolve()

    def search(self) -> str:
        arrays, claims = self.arrays, list[str]()
        self._tight = tight = tighten_big_m(arrays)
        scaling = equilibrate(tight)
        # Whole coefficients stay whole, which SCIP's cuts make use of.
        rows = np.where(arrays.mixed_rows, scaling.rows, np.maximum(scaling.rows, 1.0))
        plain = Scaling(np.ones(arrays.num_variables), np.ones(arrays.num_rows), 1.0)
        for units in (replace(scaling, rows=rows), plain):
            status, bound = self._solve(tight, units)
            if status in ("unbounded", "inforunbd"):
                # Only a feasible point tells the two apart.
                claim = self._solve(replace(tight, costs=0 * tight.costs), units)[0]
                status, bound = claim if self.best is None else status, -math.inf
            claims.append(status)
            cost, least = self.best_cost, min(1.0, 1 / scaling.objective)
            allowed = _GAP * max(least, abs(cost - arrays.constant))
            if status == "optimal" and abs(cost - bound) <= allowed < math.inf:
                return "optimal"
            self.bound = bound if bound < cost + allowed else -math.inf
            if self.seconds_left() <= 0 or status == "timelimit":
                break
        if claims == ["unbounded"] * 2:
            self.refuse_as_unbounded()
        if self.best is None and claims[0] == "error":
            claims[0] = ContinuousSolver(tight, self.seconds_left).solve().status.value
        if self.best is None and claims[0] == "infeasible" and not self.is_interrupted:
            return "infeasible"
        return "time_limit" if status == "timelimit" else self.unproven()

    def _solve(self, program: ProgramArrays, units: Scaling) -> tuple[str, float]:
        """SCIP's status and bound. Its best point that passes the checks is offered."""
        status, bound, model = "error", -math.inf, None
        try:
            start = None if self.best is None else self.best / units.columns
            model, variables = _scip_model(units.apply(program), start)
            model.setParam("randomization/randomseedshift", self.seed)
            model.setParam("limits/time", min(max(self.seconds_left(), 0.0), 1e19))
            # SCIP's own handler of Ctrl-C prints to standard output.
            model.setParam("misc/catchctrlc", False)
            self._model = model
            model.optimizeNogil()
            status, bound = model.getStatus(), model.getDualbound()
            bound *= math.inf if model.isInfinity(abs(bound)) else 1 / units.objective
        except Exception as error:
            # PySCIPOpt has no class of its own for SCIP's errors, such as a failed LP.
            if not str(error).startswith("SCIP"):
                raise
        self._model, end = None, monotonic() + _GRACE
        solver = ContinuousSolver(self._tight, lambda: max(self.seconds_left(), end - monotonic()))
        for solution in model.getSols()[:_CHECKED_SOLUTIONS] if model else ():
            point = self.tidied(units.columns * [solution[variable] for variable in variables])
            lower, upper = np.where(program.integral, point, program.bounds)
            found = solver.solve(lower, upper, point)
            if found.status is Verdict.UNBOUNDED:
                self.refuse_as_unbounded()
            if self.offer(found.point) or self.offer(point):
                break
        return status, bound + program.constant


def _scip_model(arrays: ProgramArrays, start: Floats | None) -> tuple[Any, list[Any]]:
    """The model without its constant, and its variables."""
    from pyscipopt import ExprCons, Model, quicksum

    model, size, rows = Model(), arrays.num_variables, arrays.rows
    model.hideOutput()
    bounds = np.clip(arrays.bounds, -1e20, 1e20).T.tolist()
    limits = np.clip(arrays.limits, -1e20, 1e20).T.tolist()
    kinds = np.where(arrays.binary, "B", np.where(arrays.integral, "I", "C")).tolist()
    columns = zip(kinds, bounds, arrays.costs[:size].tolist(), strict=True)
    variables = [model.addVar("", kind, low, high, cost) for kind, (low, high), cost in columns]
    terms = [*variables, *(variables[a] * variables[b] for a, b in arrays.pairs.tolist())]
    for row in np.flatnonzero((arrays.row_lower > -np.inf) | (arrays.row_upper < np.inf)):
        span, (floor, ceiling) = slice(rows.indptr[row], rows.indptr[row + 1]), limits[row]
        entries = zip(rows.indices[span].tolist(), rows.data[span].tolist(), strict=True)
        model.addCons(ExprCons(quicksum(value * terms[k] for k, value in entries), floor, ceiling))
    curved = [cost * terms[size + k] for k, cost in enumerate(arrays.costs[size:].tolist()) if cost]
    # SCIP's objective is linear, so one more variable stands for the products.
    stand_in = model.addVar("", "C", None if curved else 0.0, None, 1.0)
    if curved:
        model.addCons(quicksum(curved) <= stand_in)
    if start is not None:
        solution = model.createSol()
        values = [*start.tolist(), float(arrays.costs[size:] @ arrays.terms(start)[size:])]
        for variable, value in zip([*variables, stand_in], values, strict=True):
            solution[variable] = value
        model.addSol(solution)
    return model, variables


class ScipResult(ExactResult):
    """The answer of :class:`ScipOptimizer`, with the attributes of ``HighsResult``."""

    _solver = "SCIP"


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

    _result, _search = ScipResult, _ScipSearch

    def __init__(self, time_limit: float | None = None, seed: Seed = None) -> None:
        if find_spec("pyscipopt") is None:
            raise InputError(
                "SCIP is not installed. It is the extra 'scip': pip install '.[scip]' in this "
                "package's folder, or pip install pyscipopt"
            )
        super().__init__(time_limit, seed)
