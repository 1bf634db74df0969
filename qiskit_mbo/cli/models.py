"""The command on LP and MPS files."""

import math
from argparse import Namespace
from typing import Any, cast

from qiskit_optimization import QuadraticProgram

from .._text import counted, printable
from ..algorithms import HighsOptimizer, HighsResult
from ..algorithms.result import labelled_lines
from ..exceptions import InputError
from ..translators import read_model
from .dry_run import dry_run
from .pictures import check_plot_path, save_pictures, search_pictures
from .progress import progress
from .searches import Result, search_dict, search_text
from .solvers import check_flags, comparison_seconds, solver
from .terminal import EXIT_ANSWER, EXIT_NO_ANSWER, show, show_json

_MAX_ROWS = 20


def solve(arguments: Namespace) -> int:
    check_flags(arguments)
    check_plot_path(arguments.plot, [arguments.model])
    if arguments.plot is not None and arguments.solver == "highs":
        raise InputError("--plot shows the circuits' work, and --solver highs runs none.")
    program = read_model(arguments.model)
    if arguments.dry_run:
        return dry_run(arguments, lambda planner: planner.solve(program))
    highs = HighsOptimizer(comparison_seconds(arguments))
    if arguments.compare and (obstacle := highs.get_compatibility_msg(program)):
        raise InputError(f"--compare: {obstacle}")
    with solver(
        arguments, f"Solving for {counted(program.get_num_vars(), 'variable')}"
    ) as optimizer:
        result = cast(Result, optimizer.solve(program))
    comparison = None
    try:
        if arguments.compare:
            with progress("Comparing with HiGHS", None, quiet=arguments.quiet):
                comparison = _comparison(program, result, highs.solve(program))
    finally:
        if arguments.json:
            show_json(_as_dict(result) | {"comparison": comparison})
        else:
            show(_as_text(result, arguments.all_rows), _comparison_text(comparison))
    if arguments.plot is not None:
        save_pictures(arguments.plot, search_pictures(result))
    return EXIT_ANSWER if result.status.name == "SUCCESS" else EXIT_NO_ANSWER


def _values(result: Result) -> dict[str, float]:
    if result.x is None:
        return {}
    return dict(zip(result.variable_names, result.x.tolist(), strict=True))


def _as_dict(result: Result) -> dict[str, Any]:
    return {
        "status": result.status.name,
        "objective": result.fval,
        "variables": _values(result),
        "violations": getattr(result, "violations", {}),
        "searches": [search_dict(result)],
    }


def _as_text(result: Result, all_rows: bool) -> str:
    values, title = _values(result), "Variables"
    if len(values) > _MAX_ROWS and not all_rows:
        values, title = {name: x for name, x in values.items() if x}, "Variables that are not 0"
    if result.status.name == "SUCCESS":
        headline = f"SUCCESS: objective {result.fval:.15g}"
    elif result.stop_reason == "infeasible":
        headline = "INFEASIBLE: no feasible point exists"
    else:
        headline = "INFEASIBLE: no feasible point was found, though one may exist"
    blocks = [
        _table(title, values, all_rows),
        _table("Constraints passed, and by how much", getattr(result, "violations", {}), all_rows),
        headline,
        f"Search\n{search_text(result)}",
    ]
    return "\n\n".join(filter(None, blocks))


def _table(title: str, values: dict[str, float], all_rows: bool) -> str:
    shown = list(values.items())[: None if all_rows else _MAX_ROWS]
    lines = [(printable(name), f"{value:.10g}") for name, value in shown]
    more = f"\n  ... and {len(values) - len(shown):,} more" if len(values) > len(shown) else ""
    return f"{title}\n{labelled_lines(lines, indent='  ')}{more}" if lines else ""


def _comparison(program: QuadraticProgram, ours: Result, highs: HighsResult) -> dict[str, Any]:
    objective = ours.fval if ours.status.name == "SUCCESS" else None
    bound = highs.bound if math.isfinite(highs.bound) else None

    def gap(other: float | None) -> float | None:
        if objective is None or other is None:
            return None
        shortfall = program.objective.sense.value * (objective - other)
        return float(shortfall / (max(abs(objective), abs(other)) or 1.0)) + 0.0

    return {
        "objective": objective,
        "highs_objective": highs.fval,
        "bound": bound,
        "gap": gap(highs.fval),
        "gap_to_bound": gap(bound),
        "proven_optimal": highs.proven_optimal,
    }


def _comparison_text(comparison: dict[str, Any] | None) -> str:
    if comparison is None:
        return ""

    def figure(value: float | None, gap: float | None = None) -> str:
        text = "none" if value is None else f"{value:.12g}"
        return text if gap is None else f"{text}, gap {round(gap, 4) + 0.0:.2%}"

    proof = " (proven optimal)" if comparison["proven_optimal"] else ""
    lines = [
        ("this answer", figure(comparison["objective"])),
        ("HiGHS", figure(comparison["highs_objective"], comparison["gap"]) + proof),
        ("bound", figure(comparison["bound"], comparison["gap_to_bound"])),
    ]
    return f"Compared with HiGHS\n{labelled_lines(lines, indent='  ')}"
