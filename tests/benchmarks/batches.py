"""Batches of 16 to 128 transactions, by count and by value, beside other methods and controls."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from statistics import mean

import rivals
from common import (
    NO_HEURISTICS,
    feasible_value,
    is_optimal,
    made_batches,
    optimum_probability,
    table,
    timed,
)

from qiskit_mbo import HighsOptimizer, MixedBinaryResult, SlackCyclingOptimizer
from support.paper import PAPER_SETTINGS

# The transactions of a batch, and how many seeds from 0.
CASES = ((16, 5), (40, 3), (128, 2))


@dataclass
class Trial:
    objective: str
    share: float
    is_optimal: bool
    seconds: float
    shots: int | None = None
    probability: float | None = None


def run() -> str:
    return "\n\n".join(_section(*case) for case in CASES)


def _section(size: int, seeds: int) -> str:
    trials, qubits = defaultdict(list), []
    for batch, objective, optimum in made_batches(size, seeds):
        program = batch.to_quadratic_program()
        for method, (outcome, seconds) in _methods(program).items():
            trials[method].append(_trial(objective, float(optimum), outcome, seconds))
        if objective == "count":
            qubits.append(rivals.stock_qubits(program))
    header = ["Method", "By count", "By value", "Optima", "Mean time", "Longest", "Shots"]
    needed = [count for count in qubits if count]
    return (
        f"### {size} transactions\n\n"
        + table([*header, "Final weight on optima"], (_row(*item) for item in trials.items()))
        + f"\n\n`MinimumEigenOptimizer` would need {min(needed):,} to {max(needed):,} qubits."
    )


def _methods(program) -> dict:
    methods = {}
    for label, suffix, aids in (
        ("**Defaults**", "", {}),
        ("No heuristics", ", no heuristics", NO_HEURISTICS),
    ):
        methods[label] = ours, _ = timed(SlackCyclingOptimizer(seed=0, **aids).solve, program)
        shots = ours.shots_used or 1  # Presolve can decide a whole batch.
        for name, control in (("`reps=0`", rivals.unentangled), ("Uniform", rivals.uniform)):
            methods[name + suffix] = timed(partial(control, **aids), program, shots)
    methods["HiGHS"] = timed(lambda: feasible_value(HighsOptimizer().solve(program)))
    seconds = methods["**Defaults**"][1]
    methods["Simulated annealing"] = rivals.annealed(program, seconds), seconds
    paper = SlackCyclingOptimizer(**PAPER_SETTINGS, reps=3, maxiter=100, seed=0)
    methods["The paper's settings"] = timed(paper.solve, program)
    if program.get_num_vars() <= 16:
        methods["`ADMMOptimizer`"] = timed(rivals.admm, program)
    return methods


def _trial(objective: str, optimum: float, outcome, seconds: float) -> Trial:
    is_sampled = isinstance(outcome, MixedBinaryResult)
    value = feasible_value(outcome) if is_sampled else outcome
    sampled = (outcome.shots_used, optimum_probability(outcome, optimum)) if is_sampled else ()
    return Trial(objective, (value or 0) / optimum, is_optimal(value, optimum), seconds, *sampled)


def _row(method: str, trials: list[Trial]) -> list[str]:
    shares = (mean(t.share for t in trials if t.objective == name) for name in ("count", "value"))
    seconds, sampled = [trial.seconds for trial in trials], ["", ""]
    if trials[0].shots is not None:
        shots, weight = mean(t.shots for t in trials), mean(t.probability for t in trials)
        sampled = [f"{shots / 1e6:.1f} M", f"{weight:.0%}"]
    return [
        method,
        *(f"{share:.2%}" for share in shares),
        f"{sum(trial.is_optimal for trial in trials)} of {len(trials)}",
        *(f"{value:.2f} s" for value in (mean(seconds), max(seconds))),
        *sampled,
    ]
