"""Local solvers on the products of continuous variables that fixed integers leave."""

import csv
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from common import table
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from qiskit_mbo import ScipOptimizer, read_model
from qiskit_mbo.problems.form.scaling import equilibrate
from qiskit_mbo.problems.form.structure import gradient, hessian, jacobian
from qiskit_mbo.problems.mixed_binary_program import to_arrays
from qiskit_mbo.problems.subproblem.continuous import ContinuousSolver, without_fixed
from qiskit_mbo.problems.subproblem.local import spread_starts

SCIP_SECONDS, SECONDS = 10, 2
METHODS = {"Successive LPs": None, "SLSQP": "SLSQP", "trust-constr": "trust-constr"}


def run(instances: Path) -> str:
    folder, rows = instances / "models" / "public", []
    with (folder / "index.csv").open(newline="") as stream:
        entries = [row for row in csv.DictReader(stream) if row["class"] == "mixed_quadratic"]
    for entry in entries:
        arrays = to_arrays(program := read_model(folder / entry["file"]))
        on_y = np.r_[[False] * arrays.num_variables, ~arrays.integral[arrays.pairs].any(axis=1)]
        if (arrays.rows_with(on_y) & (arrays.row_lower == arrays.row_upper)).any():
            point = ScipOptimizer(time_limit=SCIP_SECONDS).solve(program).x
            if point is not None and (row := compared(arrays, point)):
                rows.append([f"`{entry['name']}`", *row])
    return table(["Model", "Variables", "SCIP's cost", *METHODS], rows)


def compared(arrays, point):
    """Each solver gets the same scaled program, the same start, and exact derivatives."""
    held = arrays.restrict(
        np.flatnonzero(~arrays.integral), np.where(arrays.integral, point.round(), 0)
    )
    scaling = equilibrate(held)
    part = without_fixed(scaling.apply(held))[0]
    if not len(part.pairs):
        return None
    start = spread_starts(part, lambda: np.inf)[0]
    cells = [part.num_variables, f"{arrays.cost(point):.6g}"]
    for method in METHODS.values():
        began = time.process_time()
        end = (
            scipy_end(part, start, method)
            if method
            else ContinuousSolver(part).solve(start=start).point
        )
        activity = part.activities(end)
        missed = np.maximum(part.row_lower - activity, activity - part.row_upper).max()
        found = f"{part.cost(end) / scaling.objective:.6g}" if missed < 1e-6 else "not feasible"
        cells.append(f"{found}, {time.process_time() - began:.2f} s")
    return cells


def scipy_end(part, start, method):
    size, seen, deadline = part.num_variables, [start], time.process_time() + SECONDS

    def note(point, *_):
        seen.append(point.copy())
        if time.process_time() > deadline:
            raise TimeoutError

    def rows_of(own):
        def slopes(point):
            matrix = jacobian(own, point).tocsr()
            return matrix.toarray() if method == "SLSQP" else matrix

        def curvature(_, duals):
            return hessian(own.pairs, (duals @ own.rows)[size:], size)

        return NonlinearConstraint(own.activities, own.row_lower, own.row_upper, slopes, curvature)

    is_equal = part.row_lower == part.row_upper
    with warnings.catch_warnings(action="ignore"), suppress(TimeoutError):
        found = minimize(
            part.cost,
            start,
            method=method,
            jac=lambda point: gradient(part, part.costs, point),
            hess=lambda _: hessian(part.pairs, part.costs[size:], size),
            bounds=Bounds(part.lower, part.upper),
            constraints=[
                rows_of(part.take_rows(own)) for own in (is_equal, ~is_equal) if own.any()
            ],
            callback=note,
            options={"maxiter": 1000},
        )
        seen.append(found.x)
    return np.clip(seen[-1], part.lower, part.upper)
