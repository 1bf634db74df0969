"""Checkpoints and saved results."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit_optimization.minimum_eigensolvers import SamplingVQE
from qiskit_optimization.optimizers import COBYLA, SPSA

from qiskit_mbo import (
    AnsatzSampler,
    DecompositionOptimizer,
    InputError,
    MixedBinaryProgram,
    MixedBinaryResult,
    SlackCyclingOptimizer,
)
from support.controls import stop_after
from support.models import knapsack, random_model

TESTS = Path(__file__).parents[2]

# Dies, as in a power cut, when the checkpoint's fourth version is written and not yet in place.
KILLED_WHILE_WRITING = """
import os, sys
from qiskit_mbo import SlackCyclingOptimizer
from qiskit_mbo.algorithms.search import state
from support.models import knapsack

state._LEAST_INTERVAL = state._WORK_PER_SAVE = 0
writes = []

def die_at_the_fourth(descriptor):
    writes.append(descriptor)
    if len(writes) == 4:
        os.ftruncate(descriptor, 100)
        os._exit(9)

os.fsync = die_at_the_fourth
SlackCyclingOptimizer(seed=3, checkpoint=sys.argv[1]).solve(knapsack(12))
"""


def essence(result):
    samples = [(s.x.tolist(), s.fval, s.probability, s.status) for s in result.samples]
    return result.x.tolist(), result.history, result.angles.tolist(), samples, result.contributions


@pytest.mark.parametrize("evaluation", [1, 9, 23])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sets_per_job": 3},
        {"maxiter": 15, "cycles": 2},
        {"slack": "joint", "maxiter": 15},
        {"ansatz": "qaoa", "maxiter": 15},
        {"optimizer": SPSA(maxiter=10, learning_rate=0.1, perturbation=0.1)},
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(options, evaluation, tmp_path):
    program, path = knapsack(8), tmp_path / "run.json"
    whole = SlackCyclingOptimizer(seed=1, **options).solve(program)
    stop = stop_after(evaluation, KeyboardInterrupt)
    cut = SlackCyclingOptimizer(seed=1, checkpoint=path, callback=stop, **options).solve(program)
    seen = []
    resumed = SlackCyclingOptimizer(seed=1, checkpoint=path, callback=seen.append, **options).solve(
        program
    )
    assert essence(resumed) == essence(whole)
    assert resumed.shots_used == whole.shots_used
    assert seen == whole.history[len(cut.history) :]


def test_a_wrapped_solver_resumes(tmp_path):
    def solve(**options):
        solver = SamplingVQE(AnsatzSampler(), real_amplitudes(5, reps=1), COBYLA(maxiter=15))
        return SlackCyclingOptimizer(solver, seed=1, **options).solve(knapsack(5))

    path = tmp_path / "run.json"
    assert solve(checkpoint=path, callback=stop_after(20)).stop_reason == "callback"
    assert essence(solve(checkpoint=path)) == essence(solve())


@pytest.mark.parametrize("seed", range(4))
def test_a_model_with_continuous_variables_resumes(seed, tmp_path):
    program, path = random_model(seed).program(), tmp_path / "run.json"
    SlackCyclingOptimizer(seed=1, presolve=False, checkpoint=path, callback=stop_after(4)).solve(
        program
    )
    resumed = SlackCyclingOptimizer(seed=1, presolve=False, checkpoint=path).solve(program)
    whole = SlackCyclingOptimizer(seed=1, presolve=False).solve(program)
    assert resumed.x == pytest.approx(whole.x)
    assert resumed.shots_used == whole.shots_used


def test_a_decomposition_resumes(tmp_path):
    def solve(**options):
        return DecompositionOptimizer(max_qubits=12, local_search=False, seed=1, **options).solve(
            knapsack(40)
        )

    path, seen = tmp_path / "run.json", []
    solve(checkpoint=path, callback=stop_after(5, KeyboardInterrupt))
    resumed, whole = solve(checkpoint=path, callback=seen.append), solve()
    assert (resumed.x.tolist(), resumed.history) == (whole.x.tolist(), whole.history)
    assert (seen, resumed.shots_used) == (whole.history[5:], whole.shots_used)


def test_a_run_killed_while_it_writes_resumes(tmp_path):
    path, seen = tmp_path / "run.json", []
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, path], cwd=TESTS)
    assert killed.returncode == 9
    resumed = SlackCyclingOptimizer(seed=3, checkpoint=path, callback=seen.append).solve(
        knapsack(12)
    )
    assert essence(resumed) == essence(SlackCyclingOptimizer(seed=3).solve(knapsack(12)))
    assert seen[0].evaluation == 3


def test_a_finished_run_is_not_paid_for_again(tmp_path):
    seen = []
    optimizer = SlackCyclingOptimizer(
        seed=1, checkpoint=tmp_path / "run.json", callback=seen.append
    )
    first, second = optimizer.solve(knapsack(5)), optimizer.solve(knapsack(5))
    assert (essence(first), first.history) == (essence(second), seen)


def test_a_program_of_functions_is_known_by_their_values(tmp_path):
    def solve(shift):
        program = MixedBinaryProgram.from_functions(2, [(0, 3)], linear=lambda y: [y[0], shift])
        options = {"shots": 4, "checkpoint": tmp_path / "run.json", "callback": stop_after(1)}
        return SlackCyclingOptimizer(**options).solve(program)

    assert [len(solve(1.0).history) for _ in range(2)] == [1, 2]
    with pytest.raises(InputError, match="another problem"):
        solve(2.0)


def test_a_cap_holds_across_resumptions(tmp_path):
    options = {"seed": 1, "checkpoint": tmp_path / "run.json", "max_jobs": 30}
    SlackCyclingOptimizer(callback=stop_after(20), **options).solve(knapsack(20))
    assert 20 < SlackCyclingOptimizer(**options).solve(knapsack(20)).jobs_used <= 30


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: text.replace('"step":1', '"step":3'), "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: text.replace('"version": 3', '"version": 4'), "Upgrade"),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_left_alone(change, message, tmp_path):
    path = tmp_path / "run.json"
    SlackCyclingOptimizer(checkpoint=path, callback=stop_after(2)).solve(knapsack(5))
    path.write_text(damaged := change(path.read_text()))
    with pytest.raises(InputError, match=message):
        SlackCyclingOptimizer(checkpoint=path).solve(knapsack(5))
    assert path.read_text() == damaged


@pytest.mark.parametrize(
    ("kind", "options", "seed", "message"),
    [
        (SlackCyclingOptimizer, {}, 1, "another problem"),
        (SlackCyclingOptimizer, {"slack": "joint"}, 0, "slack='per_sample'"),
        (DecompositionOptimizer, {"max_qubits": 2}, 0, "max_qubits"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused_and_left_alone(
    kind, options, seed, message, tmp_path
):
    path = tmp_path / "run.json"
    SlackCyclingOptimizer(checkpoint=path, callback=stop_after(2)).solve(knapsack(5))
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        kind(checkpoint=path, **options).solve(knapsack(5, seed))
    assert path.read_bytes() == before


def test_a_path_that_cannot_be_written_is_found_before_any_job(tmp_path):
    seen = []
    with pytest.raises(InputError, match="cannot write the checkpoint"):
        SlackCyclingOptimizer(checkpoint=tmp_path / "no" / "x", callback=seen.append).solve(
            knapsack(5)
        )
    assert not seen


@pytest.mark.parametrize(
    "optimizer",
    [
        SlackCyclingOptimizer(seed=0, presolve=False),
        SlackCyclingOptimizer(seed=0, presolve=False, ansatz="qaoa", maxiter=6),
        DecompositionOptimizer(max_qubits=2, seed=0, presolve=False, callback=stop_after(3)),
    ],
)
def test_a_result_loads_whole(optimizer, tmp_path):
    result, path = optimizer.solve(random_model(0).program()), tmp_path / "result.json"
    result.save(path)
    loaded = MixedBinaryResult.load(path)
    assert json.loads(path.read_text())["version"] == 3
    assert essence(loaded) == essence(result)
    assert (str(loaded), loaded.circuit) == (str(result), result.circuit)
    assert (loaded.slacks, loaded.penalties) == (result.slacks, result.penalties)
    assert [v.as_tuple() for v in loaded.variables] == [v.as_tuple() for v in result.variables]
    with pytest.raises(InputError, match="not a checkpoint"):
        SlackCyclingOptimizer(checkpoint=path).solve(knapsack(3))


def test_a_decomposition_interrupted_within_a_window_resumes(tmp_path):
    def solve(callback, **options):
        inner = SlackCyclingOptimizer(callback=callback, local_search=False)
        return DecompositionOptimizer(inner, max_qubits=12, seed=1, **options).solve(knapsack(40))

    path = tmp_path / "run.json"
    assert solve(stop_after(3, KeyboardInterrupt), checkpoint=path).stop_reason == "interrupted"
    resumed, whole = solve(id, checkpoint=path), solve(id)
    assert (resumed.x.tolist(), resumed.history) == (whole.x.tolist(), whole.history)


@pytest.mark.parametrize(
    "make", [SlackCyclingOptimizer, lambda **own: DecompositionOptimizer(max_qubits=4, **own)]
)
def test_a_full_disk_costs_the_checkpoint_and_not_the_answer(make, tmp_path, monkeypatch):
    def sync(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.warns(RuntimeWarning, match="No space left") as caught:
        result = make(seed=0, checkpoint=tmp_path / "run.json").solve(knapsack(8))
    assert len(caught) == 1 and result.fval == make(seed=0).solve(knapsack(8)).fval
    assert not list(tmp_path.iterdir())
