"""The course of a run."""

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from qiskit_mbo._drawing.canvas import canvas
from qiskit_mbo._drawing.labels import heading, number
from qiskit_mbo._drawing.style import BLUE, GREEN, GREY, PALE, VERMILION
from qiskit_mbo._text import counted
from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms.results.records import HistoryEntry
from qiskit_mbo.algorithms.results.result import MixedBinaryResult
from qiskit_mbo.exceptions import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_LINEAR = 1000
_ROUND_STEPS = [1, 2, 5, 10]


def plot_convergence(result: MixedBinaryResult, *, title: str | None = None) -> "Figure":
    """Plot the cost of each evaluation, above the best feasible objective so far.

    Step 3 of each cycle is shaded, and a dashed line marks step 2, which runs no circuit. Past
    1,000 evaluations the axis is logarithmic, so that the first climb stays in view. A search by
    windows has no steps, so it shows the objective after each window.

    Args:
        result: What ``SlackCyclingOptimizer`` or ``DecompositionOptimizer`` returned.
        title: Replaces the default title.

    Raises:
        InputError: If ``result`` is of another kind.
    """
    from matplotlib.ticker import FuncFormatter

    if not isinstance(result, MixedBinaryResult):
        hint = "; pass report.result" if hasattr(result, "results") else ""
        raise InputError(f"expected a MixedBinaryResult, not {type(result).__name__}{hint}")
    history = result.history
    has_steps = bool(history and result.qubit_names)
    unit = "evaluation" if has_steps or not history else "window"
    outcome = "objective" if result.status.name == "SUCCESS" else "infeasible, at"
    default = f"{counted(len(history), unit)}: {outcome} {number(result.fval or 0)}"

    with canvas(7.5, 4.8 if has_steps else 3.4 if history else 1.2) as figure:
        figure.suptitle(heading(title, default))
        if not history:
            reason = f"Nothing was evaluated (stop reason: {result.stop_reason})."
            figure.text(0.5, 0.4, reason, ha="center", color=GREY)
            return figure
        if has_steps:
            upper, lower = figure.subplots(2, sharex=True, height_ratios=[2, 1])
            _draw_costs(upper, np.array([entry.cost for entry in history]))
            _lay_out_time(lower, len(history), unit)
            _mark_steps(upper, lower, history)
        else:
            lower = figure.subplots()
            _lay_out_time(lower, len(history), unit)
        _draw_best(lower, history, show_infeasible=not has_steps)
        for axis in (lower.xaxis, *(axes.yaxis for axes in figure.axes)):
            axis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 9)))
        figure.align_ylabels()
        figure.legend(loc="outside lower center", ncols=2)
    return figure


def _lay_out_time(axes: "Axes", count: int, unit: str) -> None:
    from matplotlib.ticker import MaxNLocator

    if count > _MAX_LINEAR:
        axes.set(xscale="log", xlim=(0.9, 1.1 * count), xlabel=f"{unit} (logarithmic)")
    else:
        axes.set(xlim=(0.5 - 0.01 * count, 0.5 + 1.01 * count), xlabel=unit)
        axes.xaxis.set_major_locator(MaxNLocator(steps=_ROUND_STEPS, integer=True, min_n_ticks=1))


def _draw_costs(axes: "Axes", costs: Floats) -> None:
    costs = np.where(np.isfinite(costs), costs, np.nan)
    marker, width = "." if len(costs) <= 50 else "", 1.1 if len(costs) <= _MAX_LINEAR else 0.6
    numbers = np.arange(1, len(costs) + 1)
    axes.plot(numbers, costs, color=BLUE, linewidth=width, marker=marker, label="cost")
    axes.set_ylabel("cost, with penalties")
    # Early penalties can be a thousand times the objective, and would flatten all that follows.
    sizes = np.abs(costs[np.isfinite(costs) & (costs != 0)])
    if len(sizes) and sizes.max() > 30 * (usual := np.percentile(sizes, 10)):
        threshold = 10 ** np.ceil(np.log10(max(usual, 1e-6 * sizes.max())))
        axes.set_yscale("symlog", linthresh=threshold)
        axes.set_ylabel(f"cost, with penalties\n(logarithmic past ±{number(threshold)})")
        axes.autoscale(axis="y")


def _mark_steps(upper: "Axes", lower: "Axes", history: Sequence[HistoryEntry]) -> None:
    several, explained = history[-1].cycle > 1, False
    to_shares = lower.transScale + lower.transLimits
    for (cycle, step), group in groupby(history, lambda entry: (entry.cycle, entry.step)):
        entries = list(group)
        start, end = entries[0].evaluation - 0.5, entries[-1].evaluation + 0.5
        if step == 3:
            for axes in (upper, lower):
                hide = "_" if explained else ""
                line = f"{hide}step 2: fix the slack"
                axes.axvline(start, color=GREY, linestyle="--", linewidth=1, label=line)
                span = f"{hide}step 3: train at fixed slack"
                axes.axvspan(start, end, color=PALE, linewidth=0, zorder=0, label=span)
                explained = True
        left, right = to_shares.transform([(max(start, 1), 0), (end, 0)])[:, 0]
        if right - left >= 0.08:
            name = f"cycle {cycle}\nstep {step}" if several else f"step {step}"
            middle = (left + right) / 2
            upper.text(middle, 1.02, name, transform=upper.transAxes, ha="center", va="bottom")


def _draw_best(axes: "Axes", history: Sequence[HistoryEntry], *, show_infeasible: bool) -> None:
    from matplotlib.ticker import MaxNLocator

    found = np.array([(e.evaluation, e.best) for e in history if e.best is not None])
    early = np.array([(e.evaluation, e.cost) for e in history if e.best is None])
    axes.set_ylabel("objective")
    if show_infeasible and len(early):
        axes.plot(*early.T, color=VERMILION, linestyle=":", marker="x", label="not yet feasible")
    if len(found):
        axes.plot(
            *found.T,
            color=GREEN,
            linewidth=2,
            drawstyle="steps-post",
            marker="o",
            markersize=4,
            markevery=np.flatnonzero(np.diff(found[:, 1], prepend=np.inf)).tolist(),
            label="best feasible objective so far",
        )
        is_whole = bool((found[:, 1] % 1 == 0).all())
        ticks = MaxNLocator(5, steps=_ROUND_STEPS, integer=is_whole, min_n_ticks=1)
        axes.yaxis.set_major_locator(ticks)
        axes.margins(y=0.15)
        if not (np.ptp(found[:, 1]) or (show_infeasible and len(early))):
            axes.set_yticks(found[:1, 1])
    elif not show_infeasible:
        axes.text(0.5, 0.5, "no feasible point", transform=axes.transAxes, ha="center", color=GREY)
        axes.set_yticks([])
