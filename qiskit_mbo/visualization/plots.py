"""The pictures of a batch, of the course of a run, and of its most frequent states."""

import numbers
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit_optimization.algorithms import OptimizationResult, SolutionSample
from qiskit_optimization.problems import Variable

from qiskit_mbo._drawing import (
    BLUE,
    FONT_SIZE,
    GREEN,
    GREY,
    PALE,
    VERMILION,
    canvas,
    heading,
    label,
    number,
    width_of,
)
from qiskit_mbo._text import counted
from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms.results.records import HistoryEntry
from qiskit_mbo.algorithms.results.result import MixedBinaryResult
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement import SettlementReport, TransactionSettlement

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_LINEAR = 1000
_ROUND_STEPS = [1, 2, 5, 10]
_MAX_STATES = 100
_MAX_LABEL = 44
_LOOKS: dict[str, dict[str, Any]] = {
    "feasible": {"facecolor": GREEN, "edgecolor": GREEN},
    "infeasible": {"facecolor": PALE, "edgecolor": GREY, "hatch": "////"},
}


def draw_batch(
    settlement: TransactionSettlement, report: SettlementReport | None = None
) -> "Figure":
    """Draw a batch and, given a report, what settles.

    Up to 24 transactions among 8 parties are drawn one by one, as arrows that follow the cash
    between the parties' balances. A larger batch is summarized by status, amount and party.

    Args:
        settlement: The batch.
        report: One of its reports. ``settlement.draw`` also takes an optimizer's result.

    Raises:
        InputError: If ``report`` is not a report of this batch.

    >>> from qiskit_mbo.settlement import paper_case
    >>> batch = paper_case("dvp")
    >>> draw_batch(batch, batch.verify(["T2", "T3"])).get_suptitle()
    '3 transactions: 2 settled, 1 unsettled'
    """
    if not isinstance(settlement, TransactionSettlement):
        raise InputError(f"expected a TransactionSettlement, not {type(settlement).__name__}")
    if not isinstance(report, SettlementReport | None):
        raise InputError(
            f"expected a SettlementReport, not {type(report).__name__}; "
            "settlement.draw() also takes a result"
        )
    return settlement.draw(report)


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


def plot_states(
    result: OptimizationResult, *, max_states: int = 12, title: str | None = None
) -> "Figure":
    """Plot the most frequent states of the final circuit, with their objective values.

    Feasible states come first, and each group runs from the best objective to the worst. A state
    is written as its binaries, the first variable first, and then its other variables. States too
    long for that are written as their differences from the answer, ``result.x``.

    Args:
        result: A :class:`~qiskit_mbo.MixedBinaryResult`, or another result with ``samples``.
        max_states: How many states to show, from 1 to 100.
        title: Replaces the default title.

    Raises:
        InputError: If ``result`` holds no samples, or an option is wrong.
    """
    _check(result, max_states)
    samples = sorted(result.samples, key=lambda sample: -sample.probability)[:max_states]
    sense = _sense(result)
    samples.sort(key=lambda sample: (_group(sample) != "feasible", sense * sample.fval))
    names, meaning = _names(samples, result)
    groups = np.array([_group(sample) for sample in samples])
    probabilities = np.array([sample.probability for sample in samples])
    rows = np.arange(len(samples)) + 0.5 * (groups != groups[0])
    default = counted(len(samples), "state")
    if len(samples) < len(result.samples):
        share = _percent(probabilities.sum())
        default = f"The most frequent {len(samples)} of {len(result.samples):,} states ({share})"

    with canvas(5.5 + 0.07 * max(map(len, names)), 1.7 + 0.25 * len(samples)) as figure:
        axes = figure.subplots()
        for group, look in _LOOKS.items():
            if (some := groups == group).any():
                bars = axes.barh(rows[some], probabilities[some], 0.72, label=group, **look)
                axes.bar_label(bars, [_percent(p) for p in probabilities[some]], padding=3, size=8)
        axes.set(xlim=(0, 1.18 * probabilities.max() or 1), ylim=(rows[-1] + 0.7, -1.4))
        axes.set_xlabel("probability")
        axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
        objectives = [number(sample.fval) for sample in samples]
        right = axes.secondary_yaxis("right")
        right.spines["right"].set_visible(False)
        # Flush left, so that the bits of all states line up.
        indent = 72 * max(1.15 * width_of(meaning), *map(width_of, names)) + 6
        for side, head, texts, pad in (
            (axes, meaning, names, indent),
            (right, "objective", objectives, 5),
        ):
            side.set_yticks([-1, *rows], [head, *texts], ha="left", size=FONT_SIZE)
            side.tick_params(axis="y", length=0, pad=pad)
            side.get_yticklabels()[0].set_fontweight("bold")
        figure.legend(loc="outside lower center", ncols=2)
        figure.suptitle(heading(title, default))
    return figure


def _check(result: OptimizationResult, max_states: int) -> None:
    if not isinstance(result, OptimizationResult):
        hint = "; pass report.result" if hasattr(result, "results") else ""
        raise InputError(f"expected an optimizer's result, not {type(result).__name__}{hint}")
    if result.x is None or not result.samples:
        raise InputError("the result holds no samples to plot")
    is_whole = isinstance(max_states, numbers.Integral) and not isinstance(max_states, bool)
    if not is_whole or not 1 <= max_states <= _MAX_STATES:
        raise InputError(
            f"max_states must be a whole number from 1 to {_MAX_STATES}, not {max_states!r}"
        )


def _group(sample: SolutionSample) -> str:
    return "feasible" if sample.status.name == "SUCCESS" else "infeasible"


def _sense(result: OptimizationResult) -> int:
    """1 to minimize, -1 to maximize."""
    variables = result.variables
    return variables[0].quadratic_program.objective.sense.value if variables else 1


def _names(samples: Sequence[SolutionSample], result: OptimizationResult) -> tuple[list[str], str]:
    """A label for each state, and a heading that says how to read them."""
    variables = result.variables
    is_bit = np.array([v.vartype == Variable.Type.BINARY for v in variables], dtype=bool)
    bits, others = np.flatnonzero(is_bit), np.flatnonzero(~is_bit)

    def assigned(x: Floats, indices: Iterable[int]) -> list[str]:
        return [f"{label(variables[i].name, 20)}={number(x[i])}" for i in indices]

    if len(bits) + 5 * len(others) <= _MAX_LABEL:
        names = [
            "  ".join(["".join(str(round(s.x[i])) for i in bits), *assigned(s.x, others)]).strip()
            for s in samples
        ]
        if max(map(len, names)) <= _MAX_LABEL:
            first = f", {label(variables[bits[0]].name, 14)} first" if len(bits) > 1 else ""
            return names, f"state{first}"

    names, order, answer = [], np.concatenate([bits, others]), np.asarray(result.x)
    for sample in samples:
        changed = order[~np.isclose(sample.x, answer, rtol=1e-9, atol=1e-9)[order]]
        shown = assigned(sample.x, changed[:4])
        while len(shown) > 1 and len(", ".join(shown)) > _MAX_LABEL - 14:
            shown.pop()
        more = f" and {len(changed) - len(shown):,} more" if len(changed) > len(shown) else ""
        names.append(", ".join(shown) + more or "the answer")
    return names, "change from the answer"


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 or not share else "<0.1%"
