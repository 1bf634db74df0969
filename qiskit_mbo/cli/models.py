"""The command on LP and MPS files."""

import math
import time
from argparse import Namespace
from functools import partial
from typing import cast

from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import SolutionSample

from qiskit_mbo._text import counted, printable
from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms import HighsOptimizer, MixedBinaryResult, ScipOptimizer
from qiskit_mbo.algorithms.exact.reference import ExactOptimizer, Gap, known
from qiskit_mbo.algorithms.results.result import labelled_lines
from qiskit_mbo.cli.answers import Result, search_dict, search_text, show_answer
from qiskit_mbo.cli.dry_run import dry_run
from qiskit_mbo.cli.reports import check_plot_path, save_pictures, search_pictures
from qiskit_mbo.cli.solvers import check_flags, solver
from qiskit_mbo.cli.terminal import EXIT_ANSWER, EXIT_NO_ANSWER, note
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.translators.builder import chosen_big_m
from qiskit_mbo.translators.files.model_file import read_in_time

_MAX_ROWS = 20
# Starting Python can use up a very short limit, and a small file should be read all the same.
_GRACE_SECONDS = 0.5


def solve(arguments: Namespace) -> int:
    check_flags(arguments)
    check_plot_path(arguments.plot, [arguments.model])
    if arguments.plot is not None and arguments.solver != "quantum":
        raise InputError(
            f"--plot shows the circuits' work, and --solver {arguments.solver} runs none."
        )
    deadline = arguments.started + (arguments.time_limit or math.inf) + _GRACE_SECONDS
    big_m = chosen_big_m(arguments.big_m)
    program = read_in_time(arguments.model, big_m, lambda: deadline - time.monotonic())
    if arguments.dry_run:
        return dry_run(arguments, lambda planner: planner.solve(program))
    reference = _reference(program) if arguments.compare else HighsOptimizer
    with solver(
        arguments, f"Solving for {counted(program.get_num_vars(), 'variable')}"
    ) as optimizer:
        result = cast(Result, optimizer.solve(program))
    pool = _pool(result, arguments.solutions)
    show_answer(
        arguments,
        partial(_as_dict, result, pool),
        partial(_as_text, result, pool, arguments.all_rows),
        partial(_compare, reference, program, result),
    )
    if arguments.plot is not None:
        save_pictures(arguments.plot, search_pictures(result))
    return EXIT_ANSWER if result.status.name == "SUCCESS" else EXIT_NO_ANSWER


def _pool(result: Result, count: int | None) -> list[SolutionSample]:
    """The best answers, if ``--solutions`` asks for them."""
    if count and isinstance(result, MixedBinaryResult):
        return result.pool(count)
    if count and count > 1:
        note("warning: an exact solver keeps one answer, so --solutions shows no other.")
    return result.samples if count and result.x is not None else []


def _values(result: Result, x: Floats | None) -> dict[str, float]:
    return {} if x is None else dict(zip(result.variable_names, x.tolist(), strict=True))


def _as_dict(result: Result, pool: list[SolutionSample]) -> dict[str, object]:
    solutions = [{"objective": each.fval, "variables": _values(result, each.x)} for each in pool]
    return {
        "status": result.status.name,
        "objective": result.fval,
        "variables": _values(result, result.x),
        "violations": result.violations,
        "assumed_bounds": result.assumed_bounds,
        "searches": [search_dict(result)],
        "solutions": solutions,
    }


def _as_text(result: Result, pool: list[SolutionSample], all_rows: bool) -> str:
    values, title = _values(result, result.x), "Variables"
    if len(values) > _MAX_ROWS and not all_rows:
        values, title = {name: x for name, x in values.items() if x}, "Variables that are not 0"
    if result.status.name == "SUCCESS":
        headline = f"SUCCESS: objective {result.fval:.15g}"
    elif result.stop_reason == "infeasible":
        headline = "INFEASIBLE: no feasible point exists"
    else:
        headline = f"{result.status.name}: no feasible point was found, though one may exist"
    blocks = [
        _table(title, values, all_rows),
        *(
            _table(
                f"Answer {place}: objective {each.fval:.15g}, and where it differs",
                {name: x for name, x in _values(result, each.x).items() if x != result[name]},
                all_rows,
            )
            for place, each in enumerate(pool[1:], 2)
        ),
        _table("Constraints passed, and by how much", result.violations, all_rows),
        _table("Bounds assumed, in size", result.assumed_bounds, all_rows),
        headline,
        f"Search\n{search_text(result)}",
    ]
    return "\n\n".join(filter(None, blocks))


def _table(title: str, values: dict[str, float], all_rows: bool) -> str:
    shown = list(values.items())[: None if all_rows else _MAX_ROWS]
    lines = [(printable(name), f"{value:.10g}") for name, value in shown]
    more = f"\n  ... and {len(values) - len(shown):,} more" if len(values) > len(shown) else ""
    return f"{title}\n{labelled_lines(lines, indent='  ')}{more}" if lines else ""


def _reference(program: QuadraticProgram) -> type[ExactOptimizer]:
    """HiGHS, or where that refuses the program, SCIP."""
    if not (obstacle := HighsOptimizer().get_compatibility_msg(program)):
        return HighsOptimizer
    try:
        return type(ScipOptimizer())
    except InputError as error:
        raise InputError(f"--compare: {obstacle} {error}") from None


def _compare(
    reference: type[ExactOptimizer], program: QuadraticProgram, ours: Result, seconds: float
) -> Gap:
    theirs = reference(seconds).solve(program)
    objective = ours.fval if ours.status.name == "SUCCESS" else None
    figures = objective, theirs.fval, known(theirs.bound), theirs.proven_optimal
    return Gap(*figures, maximizes=program.objective.sense.value < 0, solver=theirs.solver)
