"""Windows on other threads, other processes and a Dask cluster on loopback."""

import os
import signal
import subprocess
import sys
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from functools import partial

import dask
import psutil
import pytest
from distributed import Client, LocalCluster

from qiskit_mbo import DecompositionOptimizer
from qiskit_mbo.algorithms.decomposition import windows
from qiskit_mbo.cli import main
from qiskit_mbo.settlement import generate_batch
from support.controls import stop_after
from support.models import enumerated_optimum, knapsack

WINDOWS = 12


@pytest.fixture(scope="module")
def program():
    return generate_batch(300, seed=2, objective="value").to_quadratic_program()


def solve(program, midway=lambda: None, **options):
    def callback(entry):
        if entry.evaluation == 5:
            midway()
        if entry.evaluation == WINDOWS:
            raise StopIteration

    options |= {"max_qubits": 48, "local_search": False, "seed": 0, "callback": callback}
    return DecompositionOptimizer(**options).solve(program)


@pytest.fixture(scope="module")
def expected(program):
    """Windows are merged in a fixed order, so who solves them makes no difference."""
    result = solve(program, workers=1)
    assert program.is_feasible(result.x)
    assert result.history[-1].best > result.history[0].best
    return result.history


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    quiet = {"dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(**options, **quiet) as local, Client(local, set_as_default=False) as own:
        yield own


def test_threads(program, expected):
    with ThreadPoolExecutor(2) as executor:
        assert solve(program, executor=executor, workers=2).history == expected


def test_local_cores_with_a_worker_killed(program, expected):
    others = set(psutil.Process().children())

    def processes():
        children = set(psutil.Process().children()) - others
        return [child for child in children if "LokyProcess" in " ".join(child.cmdline())]

    assert solve(program, lambda: processes()[0].kill(), workers=2).history == expected
    assert not processes()


def test_dask_with_a_worker_killed(program, expected, client):
    victim = min(client.run(os.getpid).values())
    result = solve(program, lambda: os.kill(victim, signal.SIGTERM), executor=client)
    assert result.history == expected
    client.wait_for_workers(2)
    assert victim not in client.run(os.getpid).values()


def test_the_command_line_reaches_a_scheduler(client, tmp_path, capsys):
    files = generate_batch(40, seed=0).to_files(tmp_path)
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    flags = ["--scheduler", client.scheduler.address, "--max-qubits", "24", "--shots", "32"]
    flags += ["--time-limit", "4"]
    assert main(["settle", *map(str, files.values()), *flags]) == 0
    assert "Exact audit: passed" in capsys.readouterr().out
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before


def test_a_lost_scheduler_leaves_the_search_to_this_computer(program, expected, tmp_path):
    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    quiet = {"dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    path = tmp_path / "run.json"
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        LocalCluster(**options, **quiet) as local,
        Client(local.scheduler_address, set_as_default=False) as own,
    ):
        stop = partial(local.sync, local.scheduler.close)
        with pytest.warns(RuntimeWarning, match="scheduler is lost"):
            result = solve(program, stop, executor=own, workers=1, checkpoint=path)
        assert result.history == expected
        # A later solve, such as the next priority class, finds it gone from the start.
        with pytest.warns(RuntimeWarning, match="scheduler is lost"):
            later = DecompositionOptimizer(executor=own, seed=0).solve(knapsack(8))
        assert later.fval == enumerated_optimum(knapsack(8))
    resumed = DecompositionOptimizer(
        max_qubits=48, local_search=False, workers=1, checkpoint=path, callback=stop_after(1)
    ).solve(program)
    assert resumed.history[:WINDOWS] == expected


def test_a_cluster_whose_workers_have_all_gone_leaves_it_too(program, expected, monkeypatch):
    monkeypatch.setattr(windows, "_SILENCE_SECONDS", 0)
    monkeypatch.setattr(windows, "_EMPTY_SECONDS", 0)
    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    quiet = {"dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(**options, **quiet) as local, Client(local, set_as_default=False) as own:
        with pytest.warns(RuntimeWarning, match="has no workers"):
            result = solve(program, lambda: local.scale(0), executor=own, workers=1)
        assert result.history == expected


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="needs POSIX signals")
def test_a_scheduler_that_stops_answering_counts_as_lost(program, expected, monkeypatch, tmp_path):
    monkeypatch.setattr(windows, "_SILENCE_SECONDS", 0)
    monkeypatch.setattr(windows, "_PING_SECONDS", 1)
    file, nowhere = tmp_path / "scheduler.json", "127.0.0.1:0"
    words = ["--host", nowhere, "--dashboard-address", nowhere, "--scheduler-file", str(file)]
    command = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--no-dashboard", *words]
    scheduler = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    try:
        with Client(scheduler_file=str(file), set_as_default=False, timeout=120) as own:
            scheduler.send_signal(signal.SIGSTOP)
            with pytest.warns(RuntimeWarning, match="scheduler is lost"):
                assert solve(program, executor=own, workers=1).history == expected
            scheduler.kill()
    finally:
        scheduler.kill()
        scheduler.wait()


def test_an_executor_that_was_shut_down_leaves_the_answer_so_far(program):
    with ThreadPoolExecutor(1) as executor, pytest.warns(RuntimeWarning, match="workers failed"):
        result = solve(program, executor.shutdown, executor=executor, workers=1)
    assert (result.stop_reason, program.is_feasible(result.x)) == ("workers_failed", True)


def test_a_result_that_dask_loses_is_asked_for_again_but_an_error_is_raised(program, expected):
    class Failing:
        def __init__(self, error):
            self.errors = [error]

        def submit(self, job):
            future = Future()
            future.set_exception(self.errors.pop()) if self.errors else future.set_result(job())
            return future

    lost = ValueError("not enough values to unpack (expected 3, got 2)")
    assert solve(program, executor=Failing(lost), workers=1).history == expected
    with pytest.raises(ValueError, match="a true error"):
        solve(program, executor=Failing(ValueError("a true error")), workers=1)


def test_an_executor_that_stays_broken_leaves_the_answer_so_far(program):
    class Broken:
        def submit(self, *arguments):
            raise BrokenExecutor("no workers")

    with pytest.warns(RuntimeWarning, match="workers failed"):
        result = solve(program, executor=Broken())
    assert (result.stop_reason, program.is_feasible(result.x)) == ("workers_failed", True)
