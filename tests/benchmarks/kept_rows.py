"""The circuit that keeps counting rows, beside the others at equal shots."""

from functools import partial
from statistics import mean

import numpy as np
import rivals
from common import COUNTING_KINDS, NO_HEURISTICS, feasible_value, table
from made_up import model_of
from qiskit_optimization import QuadraticProgram

from qiskit_mbo import HighsOptimizer, SlackCyclingOptimizer

SHOTS = 60_000
SEEDS = range(3)
DEVICE_SHOTS = 12_000


def _trained(ansatz: str, program, shots: int, **options):
    return SlackCyclingOptimizer(ansatz=ansatz, max_shots=shots, **options).solve(program)


CIRCUITS = {
    "**Constrained**": partial(_trained, "constrained"),
    "Constrained, untrained": rivals.uniform_within_rows,
    "Ry": partial(_trained, "ry"),
    "`reps=0`": rivals.unentangled,
}


def run() -> str:
    cases = [[_with_best(model_of(kind, seed)) for seed in (0, 1)] for kind in COUNTING_KINDS]
    rows = [
        [name, label, *(_cell(partial(solve, shots=SHOTS, **aids), pair) for pair in cases)]
        for label, aids in (("off", NO_HEURISTICS), ("on", {}))
        for name, solve in CIRCUITS.items()
    ]
    return table(["Circuit", "Heuristics", *(f"`{kind}`" for kind in COUNTING_KINDS)], rows)


def _with_best(program):
    return program, SlackCyclingOptimizer(time_limit=3, seed=9).solve(program).fval


def on_a_device() -> str:
    cases = [(p, HighsOptimizer().solve(p).fval) for p in map(_one_hot, range(2))]
    rows = []
    for name, circuit in CIRCUITS.items():
        finals = []

        def solve(program, circuit=circuit, finals=finals, **options):
            finals.append(
                circuit(program, DEVICE_SHOTS, backend="fake_fez", **NO_HEURISTICS, **options)
            )
            return finals[-1]

        cell = _cell(solve, cases)
        kept = [sum(s.probability for s in r.samples if s.status.name == "SUCCESS") for r in finals]
        rows.append([name, cell, f"{mean(kept):.0%}"])
    return table(["Circuit on `fake_fez`", "Gap", "Feasible shots of the final circuit"], rows)


def _cell(solve, cases) -> str:
    """The mean gap of the feasible runs, and how many those are if not all."""
    values = [(feasible_value(solve(p, seed=seed)), best) for p, best in cases for seed in SEEDS]
    gaps = [abs(value / best - 1) for value, best in values if value is not None]
    if not gaps:
        return "never feasible"
    count = "" if len(gaps) == len(values) else f", feasible in {len(gaps)} of {len(values)}"
    return f"{mean(gaps):.2%}{count}"


def _one_hot(seed: int, groups: int = 12, size: int = 4) -> QuadraticProgram:
    rng, program, width = np.random.default_rng(seed), QuadraticProgram(), groups * size
    program.binary_var_list(width)
    clashes = np.triu(rng.integers(1, 30, (width, width)) * (rng.random((width, width)) < 0.1), 1)
    program.minimize(0, rng.integers(10, 50, width), clashes)
    for first in range(0, width, size):
        program.linear_constraint(dict.fromkeys(range(first, first + size), 1), "==", 1)
    return program
