"""Public LP and MPS models."""

from pathlib import Path
from statistics import mean

import rivals
from common import feasible_value, is_optimal, optima, optimum_probability, table, timed

from qiskit_mbo import HighsOptimizer, SlackCyclingOptimizer, read_model

_KNAPSACKS = ("mknap", "weing", "weish", "pb")


def run(instances: Path) -> str:
    folder, rows, knapsacks = instances / "models", [], []
    for name, _, _, text in optima(folder):
        program, optimum = read_model(folder / name), float(text)
        result, seconds = timed(SlackCyclingOptimizer(seed=0).solve, program)
        exact, highs_seconds = timed(HighsOptimizer().solve, program)
        assert abs(exact.fval - optimum) <= 1e-6 * abs(optimum), name
        value, stock = feasible_value(result), rivals.stock_qubits(program)
        gap = 1.0 if value is None else abs(value / exact.fval - 1)
        figures = seconds, highs_seconds, result.shots_used, optimum_probability(result, exact.fval)
        if name.startswith(_KNAPSACKS):
            knapsacks.append((result.num_qubits, stock, gap, is_optimal(value, optimum), figures))
            continue
        size = program.get_num_vars() - program.get_num_continuous_vars()
        qubits = f"{result.num_qubits} of {size}"
        quality = "optimal" if is_optimal(value, exact.fval) else f"{gap:.2%} off"
        continuous = program.get_num_continuous_vars()
        label = f"`{Path(name).stem}`"
        rows.append([label, qubits, continuous, stock or "refuses", quality, *_figures(*figures)])
    ours, stock, gaps, optimal, figures = zip(*knapsacks, strict=True)
    summary = [
        f"{len(knapsacks)} knapsacks",
        f"up to {max(ours)}",
        0,
        f"up to {max(filter(None, stock))}",
        f"{sum(optimal)} optimal, mean {1 - mean(gaps):.3%}",
        *_figures(*map(mean, zip(*figures, strict=True))),
    ]
    header = ["Model", "Qubits, of binaries", "Continuous", "Stock qubits", "Answer", "Time"]
    return table([*header, "HiGHS", "Shots", "Final weight on optima"], [summary, *rows])


def _figures(seconds: float, highs_seconds: float, shots: float, weight: float) -> list[str]:
    sampled = [f"{shots / 1e6:.2f} M", f"{weight:.0%}"] if shots else ["0", ""]
    return [f"{seconds:.2f} s", f"{highs_seconds:.2f} s", *sampled]
