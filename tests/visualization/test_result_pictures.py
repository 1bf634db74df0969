"""What ``plot_states`` and ``plot_convergence`` put on the page."""

import copy

import numpy as np
import pytest
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import (
    OptimizationResult,
    OptimizationResultStatus,
    SolutionSample,
)

from qiskit_mbo import DecompositionOptimizer, HighsOptimizer, InputError, SlackCyclingOptimizer
from qiskit_mbo.algorithms.results.records import HistoryEntry
from qiskit_mbo.settlement import generate_batch, paper_case
from qiskit_mbo.visualization import plot_convergence, plot_states

# A ResourceWarning can come from the garbage of any earlier test.
pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")

SUCCESS, INFEASIBLE = OptimizationResultStatus.SUCCESS, OptimizationResultStatus.INFEASIBLE


@pytest.fixture(scope="module")
def cycled():
    optimizer = SlackCyclingOptimizer(slack="joint", cycles=2, maxiter=20, penalty=1000, seed=1)
    return optimizer.solve(paper_case("dvp").to_quadratic_program())


def result_of(program, *states):
    """A result whose answer is the first of the ``(x, probability)`` pairs."""
    samples = [
        SolutionSample(
            np.array(x, dtype=float),
            program.objective.evaluate(list(x)),
            probability,
            SUCCESS if program.is_feasible(list(x)) else INFEASIBLE,
        )
        for x, probability in states
    ]
    best = samples[0]
    return OptimizationResult(best.x, best.fval, program.variables, best.status, samples=samples)


def with_history(result, entries):
    changed = copy.copy(result)
    changed.history = [HistoryEntry(n, *entry, 0.0) for n, entry in enumerate(entries, 1)]
    return changed


def ticks(axes):
    _heading, *rows = axes.get_yticklabels()
    return [text.get_text() for text in rows]


def line(figure, label):
    return next(x for axes in figure.axes for x in axes.lines if x.get_label().startswith(label))


@pytest.mark.parametrize("sign", [1, -1])
def test_states_are_grouped_and_ordered_by_objective(sign):
    program = QuadraticProgram()
    program.binary_var_list(3)
    (program.maximize if sign > 0 else program.minimize)(linear=[sign, 2 * sign, 4 * sign])
    program.linear_constraint([1, 1, 1], "<=", 1)
    states = [(0, 0, 1), (0, 1, 0), (1, 0, 0), (1, 1, 0), (1, 1, 1)]
    result = result_of(program, *zip(states, [0.1, 0.01, 0.3, 0.39, 0.2], strict=True))
    figure = plot_states(result, max_states=4)
    axes = figure.axes[0]
    assert figure.get_suptitle() == "The most frequent 4 of 5 states (99.0%)"
    assert ticks(axes) == ["001", "100", "111", "110"] and axes.yaxis_inverted()
    assert [text.lstrip("−") for text in ticks(axes.child_axes[0])] == ["4", "1", "7", "3"]
    feasible, infeasible = axes.containers
    assert list(feasible.datavalues) == [0.1, 0.3] and not feasible[0].get_hatch()
    assert list(infeasible.datavalues) == [0.2, 0.39] and infeasible[0].get_hatch()


def test_a_loaded_result_looks_the_same(cycled, tmp_path):
    cycled.save(tmp_path / "result.json")
    loaded = cycled.load(tmp_path / "result.json")
    assert ticks(plot_states(loaded).axes[0]) == ticks(plot_states(cycled).axes[0])


def test_integers_and_continuous_variables_follow_the_bits():
    program = QuadraticProgram()
    program.continuous_var(0, 9, "$y_{$")
    program.binary_var_list(2)
    program.integer_var(-5, 5, "n")
    program.minimize(linear={"n": 1})
    figure = plot_states(result_of(program, ([2.5, 1, 0, -3], 1.0)), title="$1 or ^$2\x07")
    figure.draw_without_rendering()
    assert ticks(figure.axes[0]) == ["10  $y_{$=2.5  n=−3"]
    assert figure.get_suptitle() == r"$1 or ^$2\x07"


def test_wide_states_are_written_as_changes():
    program = QuadraticProgram()
    program.binary_var_list(300)
    program.minimize(linear=np.ones(300))
    states = (np.zeros(300), 0.5), (np.eye(300)[17], 0.3), (np.ones(300), 0.2)
    assert ticks(plot_states(result_of(program, *states)).axes[0]) == [
        "the answer",
        "x17=1",
        "x0=1, x1=1, x2=1, x3=1 and 296 more",
    ]


def test_convergence_marks_the_steps_of_each_cycle(cycled):
    figure = plot_convergence(cycled)
    upper, history = figure.axes[0], cycled.history
    assert list(line(figure, "cost").get_ydata()) == [entry.cost for entry in history]
    assert line(figure, "best").get_ydata()[-1] == history[-1].best
    assert [text.get_text() for text in upper.texts] == [
        f"cycle {cycle}\nstep {step}" for cycle in (1, 2) for step in (1, 3)
    ]
    spans = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in upper.patches]
    for entry in history:
        assert any(start < entry.evaluation < end for start, end in spans) == (entry.step == 3)


def test_long_runs_and_large_penalties_get_logarithmic_axes(cycled):
    short = plot_convergence(with_history(cycled, [(1, 1, 5.0, 5.0), (1, 3, 6.0, 6.0)])).axes[0]
    assert (short.get_xscale(), short.get_yscale()) == ("linear", "linear")
    entries = [(1, 1, -1e5, None), (1, 1, -np.inf, None), *[(1, 1, 4.0, 4.0)] * 5000]
    figure = plot_convergence(with_history(cycled, entries))
    figure.draw_without_rendering()
    assert (figure.axes[0].get_xscale(), figure.axes[0].get_yscale()) == ("log", "symlog")
    assert line(figure, "best").get_xdata()[0] == 3


def test_no_feasible_point_and_no_history(cycled):
    lower = plot_convergence(with_history(cycled, [(1, 1, 0.0, None)])).axes[1]
    assert [text.get_text() for text in lower.texts] == ["no feasible point"]
    figure = plot_convergence(with_history(cycled, []))
    assert not figure.axes and "Nothing was evaluated" in figure.texts[-1].get_text()


def test_a_decomposition_is_plotted_by_window():
    optimizer = DecompositionOptimizer(HighsOptimizer(), max_qubits=8, local_search=False, seed=1)
    result = optimizer.solve(generate_batch(30, seed=1).to_quadratic_program())
    figure = plot_convergence(result)
    assert [axes.get_xlabel() for axes in figure.axes] == ["window"]
    assert list(line(figure, "best").get_ydata()) == [entry.best for entry in result.history]
    figure = plot_convergence(with_history(result, [(1, 1, 9.0, None), (1, 1, 7.0, 7.0)]))
    assert line(figure, "not yet feasible").get_xydata().tolist() == [[1, 9]]


@pytest.mark.parametrize("plot", [plot_states, plot_convergence])
def test_wrong_results_and_titles(plot, cycled):
    with pytest.raises(InputError, match=r"not SettlementReport; pass report\.result"):
        plot(paper_case("dvp").verify([]))
    with pytest.raises(InputError, match="title must be text"):
        plot(cycled, title=3)


@pytest.mark.parametrize("count", [0, 101, 2.5, True, None])
def test_wrong_max_states(count, cycled):
    with pytest.raises(InputError, match="max_states"):
        plot_states(cycled, max_states=count)


def test_a_result_without_a_point():
    program = QuadraticProgram()
    program.binary_var()
    program.linear_constraint([1], ">=", 2)
    with pytest.raises(InputError, match="no samples"):
        plot_states(HighsOptimizer().solve(program))
