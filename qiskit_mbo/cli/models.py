"""The command on LP and MPS files."""

import math
import time
from argparse import Namespace
from typing import cast

from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import SolutionSample

from qiskit_mbo._text import counted, printable
from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms import HighsOptimizer, MixedBinaryResult, ScipOptimizer
from qiskit_mbo.algorithms.exact.reference import ExactOptimizer, Gap, known
from qiskit_mbo.algorithms.results.result import labelled_lines
from qiskit_mbo.cli import solvers
from qiskit_mbo.cli.reports import check_plot_path, save_pictures, search_pictures
from qiskit_mbo.cli.solvers import Result
from qiskit_mbo.cli.terminal import EXIT_ANSWER, EXIT_NO_ANSWER, note
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.translators.builder import chosen_big_m
from qiskit_mbo.translators.files.model_file import read_in_time

_MAX_ROWS = 20
# Starting Python can use up a very short limit, and a small file should be read all the same.
_GRACE_SECONDS = 0.5


def solve(arguments: Namespace) -> int:
    solvers.check_flags(arguments)
    check_plot_path(arguments.plot, [arguments.model])
    if arguments.plot and (name := arguments.solver) != "quantum":
        raise InputError(f"--plot shows the circuits' work, and --solver {name} runs none.")
    deadline = arguments.started + (arguments.time_limit or math.inf) + _GRACE_SECONDS
    big_m = chosen_big_m(arguments.big_m)
    program = read_in_time(arguments.model, big_m, lambda: deadline - time.monotonic())
    if arguments.dry_run:
        return solvers.dry_run(arguments, lambda planner: planner.solve(program))
    reference = _reference(program) if arguments.compare else HighsOptimizer
    task = f"Solving for {counted(program.get_num_vars(), 'variable')}"
    with solvers.solver(arguments, task) as optimizer:
        result = cast(Result, optimizer.solve(program))
    is_feasible, pool = result.status.name == "SUCCESS", _pool(result, arguments.solutions)

    def compare(time_limit: float) -> Gap:
        exact, maximizes = reference(time_limit).solve(program), program.objective.sense.value < 0
        ours = result.fval if is_feasible else None
        bound, proven = known(exact.bound), exact.proven_optimal
        return Gap(ours, exact.fval, bound, proven, maximizes=maximizes, solver=exact.solver)

    gap, rows = None, None if arguments.all_rows else _MAX_ROWS
    try:
        gap = solvers.compared(arguments, compare)
    finally:
        answer = _as_dict(result, pool) if arguments.json else _as_text(result, pool, rows)
        solvers.show_answer(answer, gap)
    if arguments.plot:
        save_pictures(arguments.plot, search_pictures(result))
    return EXIT_ANSWER if is_feasible else EXIT_NO_ANSWER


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
        "searches": [solvers.search_dict(result)],
        "solutions": solutions,
    }


def _as_text(result: Result, pool: list[SolutionSample], rows: int | None) -> str:
    tables = {"Variables": _values(result, result.x)}
    if rows and len(tables["Variables"]) > rows:
        tables = {"Variables that are not 0": {n: x for n, x in tables["Variables"].items() if x}}
    for place, each in enumerate(pool[1:], 2):
        differences = {name: x for name, x in _values(result, each.x).items() if x != result[name]}
        tables[f"Answer {place}: objective {each.fval:.15g}, and where it differs"] = differences
    tables["Constraints passed, and by how much"] = result.violations
    tables["Bounds assumed, in size"] = result.assumed_bounds
    if result.status.name == "SUCCESS":
        headline = f"SUCCESS: objective {result.fval:.15g}"
    elif result.stop_reason == "infeasible":
        headline = "INFEASIBLE: no feasible point exists"
    else:
        headline = f"{result.status.name}: no feasible point was found, though one may exist"
    blocks = [_table(title, values, rows) for title, values in tables.items() if values]
    return "\n\n".join([*blocks, headline, f"Search\n{solvers.search_text(result)}"])


def _table(title: str, values: dict[str, float], rows: int | None) -> str:
    lines = [(printable(name), f"{value:.10g}") for name, value in list(values.items())[:rows]]
    more = f"\n  ... and {len(values) - len(lines):,} more" if len(values) > len(lines) else ""
    return f"{title}\n{labelled_lines(lines, indent='  ')}{more}"


def _reference(program: QuadraticProgram) -> type[ExactOptimizer]:
    """HiGHS, or where that refuses the program, SCIP."""
    if not (obstacle := HighsOptimizer().get_compatibility_msg(program)):
        return HighsOptimizer
    try:
        return type(ScipOptimizer())
    except InputError as error:
        raise InputError(f"--compare: {obstacle} {error}") from None
