"""The pictures of a batch, of the course of a run, and of its most frequent states."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np
from qiskit_optimization.algorithms import OptimizationResult, SolutionSample
from qiskit_optimization.problems import Variable

from qiskit_mbo._drawing import SMALL, Colour, canvas, label, number, round_ticks, width_of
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
_MAX_LABEL = 44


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
        hint = "settlement.draw() also takes a result"
        raise InputError(f"expected a SettlementReport, not {type(report).__name__}; {hint}")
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
    _expect(result, MixedBinaryResult, "a MixedBinaryResult")
    history = result.history
    has_steps = bool(history and result.qubit_names)
    unit = "evaluation" if has_steps or not history else "window"
    outcome = "objective" if result.status.name == "SUCCESS" else "infeasible, at"
    default = f"{counted(len(history), unit)}: {outcome} {number(result.fval or 0)}"

    height = 4.8 if has_steps else 3.4 if history else 1.2
    with canvas(7.5, height, _heading(title, default)) as figure:
        if not history:
            reason = f"Nothing was evaluated (stop reason: {result.stop_reason})."
            figure.text(0.5, 0.4, reason, ha="center", color=Colour.GREY)
            return figure
        figure.subplots(1 + has_steps, sharex=True, height_ratios=[2, 1][: 1 + has_steps])
        upper, lower, count = figure.axes[0], figure.axes[-1], len(history)
        if count > _MAX_LINEAR:
            lower.set(xscale="log", xlim=(0.9, 1.1 * count), xlabel=f"{unit} (logarithmic)")
        else:
            lower.set(xlim=(0.5 - 0.01 * count, 0.5 + 1.01 * count), xlabel=unit)
            round_ticks(lower.xaxis, 10)
        if has_steps:
            _draw_costs(upper, np.array([entry.cost for entry in history]))
            _mark_steps(upper, lower, history)
        _draw_best(lower, history, show_costs=not has_steps)
        for axis in (lower.xaxis, lower.yaxis, upper.yaxis):
            axis.set_major_formatter(lambda value, _: number(value, 9))
        figure.align_ylabels()
        figure.legend(loc="outside lower center", ncols=2)
    return figure


def _draw_costs(axes: "Axes", costs: Floats) -> None:
    costs = np.where(np.isfinite(costs), costs, np.nan)
    marker, width = "." if len(costs) <= 50 else "", 1.1 if len(costs) <= _MAX_LINEAR else 0.6
    axes.plot(range(1, len(costs) + 1), costs, c=Colour.BLUE, lw=width, marker=marker, label="cost")
    axes.set_ylabel("cost, with penalties")
    # Early penalties can be a thousand times the objective, and would flatten all that follows.
    sizes = np.abs(costs[np.isfinite(costs) & (costs != 0)])
    if len(sizes) and sizes.max() > 30 * (usual := np.percentile(sizes, 10)):
        threshold = 10 ** np.ceil(np.log10(max(usual, 1e-6 * sizes.max())))
        axes.set_yscale("symlog", linthresh=threshold)
        axes.set_ylabel(f"cost, with penalties\n(logarithmic past ±{number(threshold)})")
        axes.autoscale(axis="y")


def _mark_steps(upper: "Axes", lower: "Axes", history: Sequence[HistoryEntry]) -> None:
    several, to_shares = history[-1].cycle > 1, lower.transScale + lower.transLimits
    for (cycle, step), group in groupby(history, lambda entry: (entry.cycle, entry.step)):
        evaluations = [entry.evaluation for entry in group]
        start, end = evaluations[0] - 0.5, evaluations[-1] + 0.5
        for axes in (upper, lower) if step == 3 else ():
            line = axes.axvline(start, color=Colour.GREY, linestyle="--", linewidth=1)
            span = axes.axvspan(start, end, color=Colour.PALE, linewidth=0, zorder=0)
            if axes is upper and len(upper.patches) == 1:  # The legend needs just one of each.
                line.set_label("step 2: fix the slack")
                span.set_label("step 3: train at fixed slack")
        left, right = to_shares.transform([(max(start, 1), 0), (end, 0)])[:, 0]
        if right - left >= 0.08:
            name = f"cycle {cycle}\nstep {step}" if several else f"step {step}"
            upper.text((left + right) / 2, 1.04, name, transform=upper.transAxes, ha="center")


def _draw_best(axes: "Axes", history: Sequence[HistoryEntry], *, show_costs: bool) -> None:
    found = np.array([(e.evaluation, e.best) for e in history if e.best is not None])
    early = np.array([(e.evaluation, e.cost) for e in history if e.best is None and show_costs])
    axes.set_ylabel("objective")
    if len(early):
        axes.plot(*early.T, "x:", color=Colour.ORANGE, label="not yet feasible")
    if len(found):
        gains = np.flatnonzero(np.diff(found[:, 1], prepend=np.inf)).tolist()
        (line,) = axes.step(*found.T, "o-", where="post", label="best feasible objective so far")
        line.set(color=Colour.GREEN, linewidth=2, markersize=4, markevery=gains)
        round_ticks(axes.yaxis, 5, is_whole=not (found[:, 1] % 1).any())
        axes.margins(y=0.15)
        if not (np.ptp(found[:, 1]) or len(early)):
            axes.set_yticks(found[:1, 1])
    elif not show_costs:
        axes.text(0.5, 0.5, "no feasible point", transform=axes.transAxes, ha="center")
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
    _expect(result, OptimizationResult, "an optimizer's result")
    if result.x is None or not result.samples:
        raise InputError("the result holds no samples to plot")
    if isinstance(max_states, bool | float) or max_states not in range(1, 101):
        raise InputError(f"max_states must be a whole number from 1 to 100, not {max_states!r}")
    samples = sorted(result.samples, key=lambda sample: -sample.probability)[:max_states]
    sense = result.variables[0].quadratic_program.objective.sense.value if result.variables else 1
    samples.sort(key=lambda sample: (sample.status.name != "SUCCESS", sense * sample.fval))
    names, meaning = _names(samples, result)
    is_feasible = np.array([sample.status.name == "SUCCESS" for sample in samples])
    probabilities = np.array([sample.probability for sample in samples])
    rows = np.arange(len(samples)) + 0.5 * (is_feasible != is_feasible[0])
    default = counted(len(samples), "state")
    if len(samples) < len(result.samples):
        share = _percent(probabilities.sum())
        default = f"The most frequent {len(samples)} of {len(result.samples):,} states ({share})"

    width, height = 5.5 + 0.07 * max(map(len, names)), 1.7 + 0.25 * len(samples)
    with canvas(width, height, _heading(title, default)) as figure:
        axes = figure.subplots()
        for some, name, fill, edge, hatch in (
            (is_feasible, "feasible", Colour.GREEN, Colour.GREEN, ""),
            (~is_feasible, "infeasible", Colour.PALE, Colour.GREY, "////"),
        ):
            if len(shares := probabilities[some]):
                bars = axes.barh(rows[some], shares, 0.7, label=name, fc=fill, ec=edge, hatch=hatch)
                axes.bar_label(bars, list(map(_percent, shares)), padding=3, size=8)
        widest = 1.18 * probabilities.max() or 1
        axes.set(xlim=(0, widest), ylim=(rows[-1] + 0.7, -1.4), xlabel="probability")
        axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
        objectives = [number(sample.fval) for sample in samples]
        right = axes.secondary_yaxis("right")
        right.spines["right"].set_visible(False)
        # Flush left, so that the bits of all states line up.
        indent = 72 * max(1.15 * width_of(meaning), *map(width_of, names)) + 6
        columns = (axes, meaning, names, indent), (right, "objective", objectives, 5)
        for side, head, texts, pad in columns:
            side.set_yticks([-1, *rows], [head, *texts], ha="left", size=SMALL)
            side.tick_params(axis="y", length=0, pad=pad)
            side.get_yticklabels()[0].set_fontweight("bold")
        figure.legend(loc="outside lower center", ncols=2)
    return figure


def _expect(result: object, kind: type, name: str) -> None:
    if not isinstance(result, kind):
        hint = "; pass report.result" if isinstance(result, SettlementReport) else ""
        raise InputError(f"expected {name}, not {type(result).__name__}{hint}")


def _heading(title: str | None, default: str) -> str:
    if not isinstance(title, str | None):
        raise InputError(f"title must be text, not {type(title).__name__}")
    return default if title is None else label(title, 80)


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
