"""What a user sees of a run while it lasts, and the answers beside the best."""

import io
import pickle
import sys
from itertools import product
from types import SimpleNamespace

import pytest

from qiskit_mbo import DecompositionOptimizer, InputError, MixedBinaryResult, SlackCyclingOptimizer
from qiskit_mbo.algorithms import HistoryEntry
from qiskit_mbo.algorithms.search import progress
from qiskit_mbo.sampling.circuits import ansatzes
from support.controls import stop_after
from support.models import knapsack


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("kind", [SlackCyclingOptimizer, DecompositionOptimizer])
@pytest.mark.parametrize("wanted", [True, False])
def test_a_bar_is_drawn_and_wiped_only_if_it_is_wanted(kind, wanted, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    kind(seed=0, progress=wanted).solve(knapsack(6))
    shown = screen.getvalue()
    assert ("Solving" in shown and shown.endswith(" \r")) if wanted else not shown


def test_a_log_gets_nothing_by_default(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    SlackCyclingOptimizer(seed=0).solve(knapsack(6))
    assert capsys.readouterr().err == ""


def test_a_notebook_gets_a_bar_whose_text_stays_text(monkeypatch):
    drawn = []
    place = SimpleNamespace(update=lambda content, raw: drawn.append(content))
    shell = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", shell)
    display = SimpleNamespace(display=lambda *_, **__: place)
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    with progress.watched(None, True, None, "<b>"):
        pass
    assert drawn[0]["text/html"].endswith("</progress> &lt;b&gt; ...")
    assert drawn[-1] == {"text/plain": ""}


def test_the_share_done_follows_the_clock_under_a_time_limit(monkeypatch):
    clock, seen = SimpleNamespace(monotonic=lambda: 100.0), []
    monkeypatch.setattr(progress, "time", clock)
    with progress.watched(seen.append, False, 20) as report:
        clock.monotonic = lambda: 115.0
        report(HistoryEntry(1, 1, 1, 0.0, None, 1e-9))
    assert seen[0].progress == 0.75


@pytest.mark.parametrize("seed", range(5))
def test_the_pool_of_a_small_knapsack_is_its_best_answers(seed):
    program = knapsack(8, seed)
    rows = [(row.linear.to_array(), row.rhs + 1e-9) for row in program.linear_constraints]
    points = [x for x in product((0, 1), repeat=8) if all(a @ x <= rhs for a, rhs in rows)]
    values = sorted(points @ program.objective.linear.to_array(), reverse=True)
    pool = SlackCyclingOptimizer(seed=seed, presolve=False).solve(program).pool(5)
    assert [answer.fval for answer in pool] == values[:5]
    assert len({tuple(answer.x) for answer in pool} & set(points)) == 5


def test_the_pool_outlives_saving_and_pickling(tmp_path):
    result = SlackCyclingOptimizer(seed=0).solve(knapsack(8))
    result.save(tmp_path / "result.json")
    for twin in (
        MixedBinaryResult.load(tmp_path / "result.json"),
        pickle.loads(pickle.dumps(result)),
    ):
        assert [list(each.x) for each in twin.pool(9)] == [list(each.x) for each in result.pool(9)]
        assert twin.strategy == result.strategy
    with pytest.raises(InputError, match="k must be"):
        result.pool(0)


def test_a_neighbor_that_beats_the_answer_is_saved_too(tmp_path):
    beaten = 0
    for seed in range(5):
        # The callback ends the run before the local search has begun.
        optimizer = SlackCyclingOptimizer(seed=seed, shots=8, callback=stop_after(1))
        result = optimizer.solve(knapsack(12, seed))
        result.save(tmp_path / "result.json")
        values = [each.fval for each in result.pool()]
        loaded = MixedBinaryResult.load(tmp_path / "result.json")
        assert [each.fval for each in loaded.pool()] == values
        beaten += max(values, default=result.fval) > result.fval
    assert beaten


def test_a_circuit_that_keeps_a_row_is_built_only_when_it_is_asked_for(monkeypatch):
    program, built, build = knapsack(8), [], ansatzes.dicke_circuit
    program.linear_constraint([1] * 8, "==", 3)
    monkeypatch.setattr(ansatzes, "dicke_circuit", lambda *parts: built.append(1) or build(*parts))
    result = SlackCyclingOptimizer(seed=0, presolve=False).solve(program)
    assert result.kept_constraints and not built
    twin = pickle.loads(pickle.dumps(result))
    assert twin.circuit == result.circuit and built == [1]
    assert twin.min_eigen_solver_result.optimal_circuit.num_qubits == 8
