"""The histogram of a result's most frequent states."""

import numbers
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit_optimization.algorithms import OptimizationResult, SolutionSample
from qiskit_optimization.problems import Variable

from qiskit_mbo._drawing.canvas import canvas
from qiskit_mbo._drawing.labels import heading, label, number, width_of
from qiskit_mbo._drawing.style import FONT_SIZE, GREEN, GREY, PALE
from qiskit_mbo._text import counted
from qiskit_mbo._types import Floats
from qiskit_mbo.exceptions import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_STATES = 100
_MAX_LABEL = 44
_LOOKS: dict[str, dict[str, Any]] = {
    "feasible": {"facecolor": GREEN, "edgecolor": GREEN},
    "infeasible": {"facecolor": PALE, "edgecolor": GREY, "hatch": "////"},
}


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
