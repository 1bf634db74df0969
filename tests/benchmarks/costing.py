"""Samples costed in a second of processor time, and how many of them needed a solve."""

import time
from unittest.mock import patch

from common import MIXED_KINDS, NO_HEURISTICS, table
from made_up import model_of

from qiskit_mbo import SlackCyclingOptimizer
from qiskit_mbo.problems.subproblem import compiled
from qiskit_mbo.problems.subproblem.simplex import SampleBatch, Status


def run() -> str:
    rows = [[f"`{kind}`", *_measured(model_of(kind, 0))] for kind in MIXED_KINDS]
    return table(["Kind", "Samples a second", "Solved to the end"], rows)


def _measured(program) -> list[str]:
    solves = []

    def counted(*arguments):
        batch = SampleBatch(*arguments)
        solves.append((batch.status == Status.OPTIMAL).sum())
        return batch

    optimizer = SlackCyclingOptimizer(maxiter=50, restarts=10**9, seed=0, **NO_HEURISTICS)
    with patch.object(compiled, "SampleBatch", counted):
        began = time.process_time()
        shots = optimizer.solve(program).shots_used
    return [f"{shots / (time.process_time() - began):,.0f}", f"{sum(solves) / shots:.1%}"]
