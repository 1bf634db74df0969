"""Low-autocorrelation sequences, of degree four, over seeds 0 to 9."""

from statistics import median

from common import NO_HEURISTICS, table, timed

from qiskit_mbo import SlackCyclingOptimizer
from support.sequences import OPTIMA, autocorrelation

SEEDS = range(10)


def run() -> str:
    rows = []
    for length, optimum in OPTIMA.items():
        problem = autocorrelation(length)
        for label, settings in (("Defaults", {}), ("Circuits alone", NO_HEURISTICS)):
            runs = [timed(SlackCyclingOptimizer(seed=s, **settings).solve, problem) for s in SEEDS]
            values, seconds = [result.fval for result, _ in runs], median(each for _, each in runs)
            reached = f"{values.count(optimum)} of {len(SEEDS)}"
            qubits = runs[0][0].num_qubits
            rows.append([length, qubits, optimum, label, reached, median(values), f"{seconds:.1f}"])
    header = ["Spins", "Qubits", "Optimum", "Settings", "Reached", "Median value", "Median seconds"]
    return table(header, rows)
