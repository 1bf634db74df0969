"""Made-up models of thirteen kinds, beside the open solvers at the same time limit."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import rivals
from common import COUNTING_KINDS, MIXED_KINDS, NO_HEURISTICS, feasible_value, table
from made_up import model_of

from qiskit_mbo import HighsOptimizer, ScipOptimizer, SlackCyclingOptimizer

SECONDS = 5


def run() -> str:
    rows = []
    # The heuristics take two cores. The methods that take one run two at a time.
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for kind in (*MIXED_KINDS, *COUNTING_KINDS):
            program = model_of(kind, 0)
            ours = SlackCyclingOptimizer(time_limit=SECONDS, seed=0).solve(program)
            uniform = rivals.uniform(program, None, time_limit=SECONDS, warm_start=False)
            outcomes = [(feasible_value(result), "") for result in (ours, uniform)]
            outcomes += pool.map(partial(_on_one_core, kind), _ONE_CORE)
            choose = min if program.objective.sense.value > 0 else max
            best = choose(value for value, _ in outcomes if value is not None)
            sizes = program.get_num_binary_vars(), program.get_num_continuous_vars()
            cells = (remark or _gap(value, best) for value, remark in outcomes)
            rows.append([f"`{kind}`", *sizes, *cells])
    return table(["Kind", "Binaries", "Continuous", "**Defaults**", "Uniform", *_ONE_CORE], rows)


def _gap(value: float | None, best: float) -> str:
    if value is None:
        return "no answer"
    return f"{min(1, abs(value - best) / max(abs(value), abs(best))):.2%}"


def _on_one_core(kind: str, method: str) -> tuple[float | None, str]:
    return _ONE_CORE[method](model_of(kind, 0))


def _no_heuristics(program) -> tuple[float | None, str]:
    result = SlackCyclingOptimizer(time_limit=SECONDS, seed=0, **NO_HEURISTICS).solve(program)
    return feasible_value(result), ""


def _exact(solver: type, program) -> tuple[float | None, str]:
    if solver().get_compatibility_msg(program):
        return None, "refuses"
    result = solver(SECONDS, seed=0).solve(program)
    return feasible_value(result), f"proven in {result.seconds:.1f} s" * result.proven_optimal


_ONE_CORE = {
    "No heuristics": _no_heuristics,
    "SCIP": partial(_exact, ScipOptimizer),
    "HiGHS": partial(_exact, HighsOptimizer),
}
