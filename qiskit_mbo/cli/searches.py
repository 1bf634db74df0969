"""Saying how an answer was found."""

import math
from dataclasses import asdict

from qiskit_mbo.algorithms import MixedBinaryResult
from qiskit_mbo.algorithms.exact.comparison import known
from qiskit_mbo.algorithms.exact.reference import ExactResult
from qiskit_mbo.algorithms.results.result import labelled_lines, search_summary

Result = MixedBinaryResult | ExactResult


def search_text(result: Result) -> str:
    if isinstance(result, MixedBinaryResult):
        lines = search_summary(result)
    else:
        lines = [
            ("solver", f"{result.solver}, classical"),
            ("stopped", f"{result.stop_reason} after {result.seconds:.2f} s"),
        ]
        if math.isfinite(result.bound) and not result.proven_optimal:
            lines.append(("bound", f"{result.bound:.15g}"))
    return labelled_lines(lines, indent="  ")


def search_dict(result: Result) -> dict[str, object]:
    shared = {"stop_reason": result.stop_reason, "seconds": result.seconds}
    if isinstance(result, ExactResult):
        return {"solver": result.solver.lower(), **shared, "bound": known(result.bound)}
    names = (
        "sampler",
        "num_qubits",
        "shots_used",
        "jobs_used",
        "qpu_seconds",
        "job_ids",
        "found_by",
        "kept_constraints",
    )
    return {
        "solver": "quantum",
        **shared,
        **{name: getattr(result, name) for name in names},
        "strategy": result.strategy and asdict(result.strategy),
        "contributions": {name: asdict(part) for name, part in result.contributions.items()},
    }
