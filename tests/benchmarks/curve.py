"""Quality against time on 10,000 transactions, beside HiGHS."""

import time
from pathlib import Path

import numpy as np
from common import made_batches
from matplotlib.figure import Figure

from qiskit_mbo import DecompositionOptimizer
from qiskit_mbo.problems.form.highs_model import load_model, silent_highs
from qiskit_mbo.problems.mixed_binary_program import to_arrays

SECONDS = 45
PICTURE = Path("quality-against-time.png")


def run() -> str:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    cases = made_batches(10_000, 1)
    for axes, (batch, objective, best) in zip(
        figure.subplots(1, 2, sharey=True), cases, strict=True
    ):
        program = batch.to_quadratic_program()
        for label, points, style in (
            ("DecompositionOptimizer", _ours(program), {"color": "#0072B2"}),
            ("HiGHS", _highs(program), {"color": "#D55E00", "linestyle": "--"}),
        ):
            seconds, values = np.array([(0, 0), *points, (SECONDS, points[-1][1])]).T
            axes.step(seconds, 100 * values / float(best), where="post", label=label, **style)
        axes.set(title=f"10,000 transactions by {objective}", xlabel="seconds", xlim=(0, SECONDS))
        axes.set(ylim=(95, 100.1), ylabel="% of the best known")
        axes.label_outer()
        axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(PICTURE, dpi=110)
    return f"The picture is in {PICTURE}."


def _ours(program) -> list[tuple[float, float]]:
    points, began = [], time.perf_counter()

    def note(entry) -> None:
        points.append((time.perf_counter() - began, entry.best))

    DecompositionOptimizer(time_limit=SECONDS, seed=0, callback=note).solve(program)
    return points


def _highs(program) -> list[tuple[float, float]]:
    points, began = [], time.perf_counter()
    arrays = to_arrays(program)
    highs = silent_highs(time_limit=float(SECONDS), mip_rel_gap=0.0)
    load_model(highs, arrays.costs, arrays.bounds, arrays.rows, arrays.limits, arrays.integral)
    highs.cbMipImprovingSolution.subscribe(
        lambda event: points.append(
            (time.perf_counter() - began, -event.data_out.objective_function_value)
        )
    )
    highs.run()
    return points
