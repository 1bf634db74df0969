"""Made-up models of thirteen kinds, beside the open solvers at the same time limit."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import rivals
from common import (
    COUNTING_KINDS,
    MIXED_KINDS,
    NO_HEURISTICS,
    family,
    feasible_value,
    gap_text,
    table,
)

from qiskit_mbo import HighsOptimizer, ScipOptimizer, SlackCyclingOptimizer

SECONDS = 15


def run(instances: Path) -> str:
    rows = []
    # The heuristics take two cores. The methods that take one run two at a time.
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for kind in (*MIXED_KINDS, *COUNTING_KINDS):
            program, best = family(instances, kind, 0)
            ours = SlackCyclingOptimizer(time_limit=SECONDS, seed=0).solve(program)
            uniform = rivals.uniform(program, None, time_limit=SECONDS, warm_start=False)
            others = pool.map(partial(_on_one_core, instances, kind), _ONE_CORE)
            sizes = program.get_num_binary_vars(), program.get_num_continuous_vars()
            cells = [gap_text(feasible_value(result), best) for result in (ours, uniform)]
            rows.append([f"`{kind}`", *sizes, *cells, *others])
            print(rows[-1], flush=True)
    return table(["Kind", "Binaries", "Continuous", "**Defaults**", "Uniform", *_ONE_CORE], rows)


def _on_one_core(instances: Path, kind: str, method: str) -> str:
    return _ONE_CORE[method](*family(instances, kind, 0))


def _no_heuristics(program, best: float) -> str:
    result = SlackCyclingOptimizer(time_limit=SECONDS, seed=0, **NO_HEURISTICS).solve(program)
    return gap_text(feasible_value(result), best)


def _exact(solver: type, program, best: float) -> str:
    if solver().get_compatibility_msg(program):
        return "refuses"
    result = solver(SECONDS, seed=0).solve(program)
    if result.proven_optimal:
        return f"proven in {result.seconds:.1f} s"
    return gap_text(feasible_value(result), best)


def _admm(program, best: float) -> str:
    try:
        return gap_text(rivals.admm_with_highs(program, SECONDS), best)
    except rivals.Refused:
        return "refuses"


_ONE_CORE = {
    "No heuristics": _no_heuristics,
    "SCIP": partial(_exact, ScipOptimizer),
    "HiGHS": partial(_exact, HighsOptimizer),
    "ADMM": _admm,
}
