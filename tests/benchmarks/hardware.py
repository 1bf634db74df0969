"""Batches of 128 transactions on a simulated noisy device, with the default plan of few jobs."""

from collections import defaultdict
from statistics import mean
from unittest.mock import patch

import numpy as np
from common import NO_HEURISTICS, feasible_value, is_optimal, made_batches, table
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_mbo import MixedBinaryResult, SlackCyclingOptimizer
from qiskit_mbo.algorithms.trainers.ansatz import RyAnsatz

# Each row's settings, and whether its circuit is trained.
METHODS = {
    "**Defaults**": ({}, True),
    "Uniform": ({}, False),
    "No heuristics": (NO_HEURISTICS, True),
    "Uniform, no heuristics": (NO_HEURISTICS, False),
    "No heuristics, `max_qpu_seconds=30`": (NO_HEURISTICS | {"max_qpu_seconds": 30}, True),
    "No heuristics, `max_jobs=6`": (NO_HEURISTICS | {"max_jobs": 6}, True),
}


def run() -> str:
    backend, trials = FakeFez(), defaultdict(list)
    for batch, objective, optimum in made_batches(128, 3):
        program = batch.to_quadratic_program()
        for method, (settings, is_trained) in METHODS.items():
            solve = _trained if is_trained else _uniform
            trials[method].append((objective, optimum, solve(program, backend=backend, **settings)))
    header = ["Method", "Feasible", "By count", "By value", "Optima", "Jobs", "QPU seconds"]
    return table(header, (_row(*item) for item in trials.items()))


def _trained(program, **settings) -> MixedBinaryResult:
    return SlackCyclingOptimizer(seed=0, **settings).solve(program)


def _uniform(program, **settings) -> MixedBinaryResult:
    """The same jobs, with every qubit held in an equal superposition."""

    def untrained(ansatz: RyAnsatz, *_, **__) -> np.ndarray:
        return np.full(ansatz.num_angles, np.pi / 2)

    with patch.multiple(RyAnsatz, moved=untrained, angles_for=untrained):
        return _trained(program, reps=0, **settings)


def _row(method: str, trials: list[tuple[str, float, MixedBinaryResult]]) -> list[str]:
    values = [(kind, optimum, feasible_value(result)) for kind, optimum, result in trials]
    shares = (
        mean((value or 0) / optimum for kind, optimum, value in values if kind == name)
        for name in ("count", "value")
    )
    return [
        method,
        f"{sum(value is not None for *_, value in values)} of {len(values)}",
        *(f"{share:.2%}" for share in shares),
        f"{sum(is_optimal(value, optimum) for _, optimum, value in values)} of {len(values)}",
        str(max(result.jobs_used for *_, result in trials)),
        f"{max(result.qpu_seconds for *_, result in trials):.0f}",
    ]
