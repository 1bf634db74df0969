"""What only a real ``IBMBackend`` shows: queues, lost replies, bills, and jobs that outlive us."""

import errno
import json
import os
import random
import shutil
import socket
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import qiskit_ibm_runtime
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.primitives import BaseSamplerV2
from qiskit.quantum_info import Statevector
from qiskit_ibm_runtime import server_side
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeGuadalupeV2

from qiskit_mbo import DecompositionOptimizer, InputError, MixedBinaryResult, SlackCyclingOptimizer
from qiskit_mbo.algorithms.results.storage import write_document
from qiskit_mbo.algorithms.search import settings
from qiskit_mbo.cli import main
from qiskit_mbo.sampling.devices import backends, metering
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.devices.job_log import SamplingFailed
from qiskit_mbo.settlement import paper_case
from support.controls import CIRCUITS_ONLY
from support.models import knapsack
from support.runtime import Api, dropped

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

QUEUED = {"status": "Queued"}


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """No connection can be opened, and time passes only in pauses."""
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("It tried to connect."))
    pauses = []
    own = SimpleNamespace(sleep=pauses.append, time=lambda: sum(pauses))
    own.monotonic = own.time
    for module in (metering, settings, qiskit_ibm_runtime.runtime_job_v2):
        monkeypatch.setattr(module, "time", own)
    return pauses


def solve(api, **settings):
    settings = {"maxiter": 3, "cycles": 0, "shots": 32, "seed": 0} | settings
    if "sampler" not in settings:
        settings["backend"] = api.backend()
    return SlackCyclingOptimizer(**settings, **CIRCUITS_ONLY).solve(knapsack(4))


def in_windows(api, optimizer=None, **options):
    settings = {"mitigate_readout": True, "maxiter": 2, "shots": 32} | (optimizer or {})
    inner = SlackCyclingOptimizer(backend=api.backend(), **settings, **CIRCUITS_ONLY)
    return DecompositionOptimizer(inner, max_qubits=4, greedy_start=False, seed=0, **options)


def at(event, numbers, *outcomes):
    """Each of these jobs meets the outcomes in turn. The last of a state holds for good."""
    left = {number: list(outcomes) for number in numbers}

    def on(happening, number):
        if happening != event or not left.get(number):
            return None
        if isinstance(left[number][0], dict):
            return left[number][0]
        raise left[number].pop(0)

    return on


def assert_same_account(result, api):
    assert (result.jobs_used, result.shots_used) == (len(api.jobs), api.shots)
    assert sorted(result.job_ids) == sorted(job.id for job in api.jobs)
    assert result.qpu_seconds == pytest.approx(api.seconds)


@pytest.fixture
def sound():
    return solve(Api())


@pytest.mark.filterwarnings("error::DeprecationWarning:qiskit_mbo")
def test_a_backend_gets_the_client_side_sampler_and_the_bill_is_the_services(tmp_path):
    result = solve(api := Api(slowness=1.5))
    assert_same_account(result, api)
    assert {job.program for job in api.jobs} == {"executor"}
    assert "IBM Quantum device" in result.sampler and "4 jobs, about 12 QPU seconds" in str(result)
    result.save(tmp_path / "result.json")
    assert MixedBinaryResult.load(tmp_path / "result.json").qpu_seconds == result.qpu_seconds


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", [qiskit_ibm_runtime.Sampler, server_side.SamplerV2])
def test_either_sampler_of_the_users_is_taken_and_left_as_it_was(kind, sound):
    api = Api()
    api.on = at("reply", [2], dropped())
    sampler = kind(api.backend(), options={"environment": {"job_tags": ["mine"]}})
    result = solve(api, sampler=sampler, max_qpu_seconds=100)
    assert_same_account(result, api)
    assert result.history == sound.history and all("mine" in job.tags for job in api.jobs)
    assert sampler.options.environment.job_tags == ["mine"]
    assert not sampler.options.max_execution_time


def test_a_seed_for_simulators_does_not_lift_the_cap_on_a_device():
    api = Api(slowness=100)
    sampler = qiskit_ibm_runtime.Sampler(api.backend())
    sampler.options.simulator.seed_simulator = 1
    with pytest.raises(SamplingFailed, match="MaxTimeout"):
        solve(api, sampler=sampler, max_qpu_seconds=30)
    assert api.seconds == 30


# Lost contact


def test_dropped_connections_use_no_retries_and_cancel_nothing(sound, clock):
    api = Api()
    api.on = at("poll", [2], *(dropped() for _ in range(12)))
    assert solve(api, retries=0).history == sound.history
    assert api.states() == ["Completed"] * 4
    assert len(clock) > 3 and clock == sorted(set(clock))


def test_a_service_that_stays_silent_is_asked_until_the_time_limit(clock):
    api = Api()
    api.on = at("poll", [2], *(dropped() for _ in range(1000)))
    with pytest.warns(RuntimeWarning, match="still being asked"):
        result = solve(api, time_limit=600)
    assert (result.stop_reason, len(api.jobs)) == ("time_limit", 2)
    assert sum(clock) == pytest.approx(600) and max(clock) == 60


@pytest.mark.parametrize("event", ["submit", "reply"])
def test_a_submission_without_a_reply_makes_one_job(event, sound):
    api = Api()
    api.on = at(event, [1, 3], dropped())
    result = solve(api, retries=int(event == "submit"))
    assert_same_account(result, api)
    assert result.history == sound.history and len(api.jobs) == 4


def test_a_job_that_is_listed_late_is_counted_and_cancelled():
    api = Api()
    api.on, listed = at("reply", [2], dropped()), api.jobs_get
    api.jobs_get = lambda job_tags, **_: listed(job_tags if len(api.jobs) != 2 else ["none"])
    result = solve(api, max_jobs=4)
    assert_same_account(result, api)
    assert api.states() == ["Completed", "Cancelled", "Completed", "Completed"]


@pytest.mark.parametrize("code", [400, 403, 422])
def test_a_refused_input_is_neither_sent_again_nor_charged(code):
    api, refusals = Api(), [RequestsApiError("The input is refused.", code) for _ in range(2)]
    api.on = at("submit", [3], *refusals)
    with pytest.warns(RuntimeWarning, match="input is refused"):
        result = solve(api)
    assert (result.stop_reason, len(api.jobs)) == ("sampler_failed", 2)
    assert_same_account(result, api)
    assert refusals[1].__traceback__ is None


@pytest.mark.parametrize(("code", "jobs"), [(9999, 4), (1517, 2)])
def test_a_failed_job_is_sent_again_only_if_that_can_help(code, jobs):
    api = Api()
    api.on = at("poll", range(2, 9), {"status": "Failed", "reason": "No.", "reason_code": code})
    with pytest.warns(RuntimeWarning, match=str(code)):
        assert_same_account(solve(api), api)
    assert len(api.jobs) == jobs


def test_the_flags_reach_the_device(monkeypatch, tmp_path, capsys):
    api, files = Api(), paper_case("dvp").to_files(tmp_path).values()
    monkeypatch.setattr(backends, "_device", lambda name: api.backend())
    api.on = at("poll", [2], {"status": "Failed", "reason": "No."})
    words = ["settle", *map(str, files), "--backend", "ibm_example", "--no-presolve", "--json"]
    words += ["--max-qpu-seconds", "12", "--retries", "0", "--shots", "32"]
    assert main([*words, "--dry-run"]) == 0 and not api.jobs
    plan = json.loads(capsys.readouterr().out)
    with warnings.catch_warnings(action="default"):
        main(words)
    printed = capsys.readouterr()
    (search,) = json.loads(printed.out)["searches"]
    assert search["stop_reason"] == "sampler_failed" and "Sampling failed" in printed.err
    assert search["qpu_seconds"] == pytest.approx(api.seconds) and len(api.jobs) == 2
    assert api.seconds < plan["qpu_seconds"] <= 12


# The queue


def test_the_time_limit_ends_a_wait_in_the_queue_and_cancels_the_job(clock):
    api = Api()
    api.on = at("poll", [3], QUEUED)
    result = solve(api, time_limit=20)
    assert (result.stop_reason, result.fval) == ("time_limit", result.history[-1].best)
    assert api.states() == ["Completed", "Completed", "Cancelled"] and sum(clock) <= 20.5


@pytest.mark.parametrize("number", [1, 3])
def test_with_a_checkpoint_the_job_keeps_its_place_in_the_queue(number, sound, tmp_path):
    api, settings = Api(), {"time_limit": 20, "checkpoint": tmp_path / "run.json", "max_jobs": 4}
    api.on = at("poll", [number], QUEUED)
    if number == 1:
        with pytest.raises(SamplingFailed, match="time limit"):
            solve(api, **settings)
    else:
        assert solve(api, **settings).stop_reason == "time_limit"
    assert api.states()[-1] == "Queued"
    api.on = at("poll", [])
    assert solve(api, **settings).history == sound.history and len(api.jobs) == 4


def test_the_time_limit_ends_the_wait_of_a_round_of_windows():
    api = Api()
    api.on = at("poll", [3], QUEUED)
    result = in_windows(api, time_limit=20).solve(knapsack(8))
    assert (result.stop_reason, api.states()[2:]) == ("time_limit", ["Cancelled"])
    assert result.fval > 0 and result.jobs_used == 3


# Killed and resumed


class Killed(BaseException):
    pass


def killed_at_every_job(api, event, path, run):
    """As in a power cut: whatever the dying run still does reaches neither file nor service."""
    copy, seen, cancel = path.with_suffix(".copy"), set(), api.job_cancel

    def on(happening, number):
        if happening == event and number not in seen:
            seen.add(number)
            shutil.copy(path, copy)
            api.job_cancel = lambda job_id: None
            raise Killed

    api.on = on
    while True:
        try:
            return run(), len(seen)
        except Killed:
            shutil.copy(copy, path)
            api.job_cancel = cancel


@pytest.mark.parametrize("event", ["submit", "reply", "poll"])
def test_a_run_that_is_killed_at_every_job_loses_none_and_keeps_its_cap(event, tmp_path):
    settings = {"maxiter": None, "cycles": 1, "max_jobs": 5, "mitigate_readout": True}
    whole, api, path = solve(Api(), **settings), Api(), tmp_path / "run.json"
    result, deaths = killed_at_every_job(
        api, event, path, lambda: solve(api, checkpoint=path, **settings)
    )
    assert (deaths, api.states()) == (5, ["Completed"] * 5)
    assert (result.history, result.fval) == (whole.history, whole.fval)
    assert_same_account(result, api)
    assert solve(api, checkpoint=path, **settings).fval == whole.fval and len(api.jobs) == 5


def test_windows_that_are_killed_at_every_job_lose_none(tmp_path):
    caps, api, path = {"max_jobs": 7}, Api(FakeGuadalupeV2), tmp_path / "run.json"
    whole = in_windows(Api(FakeGuadalupeV2), caps).solve(knapsack(8))
    result, deaths = killed_at_every_job(
        api, "poll", path, lambda: in_windows(api, caps, checkpoint=path).solve(knapsack(8))
    )
    assert (deaths, result.history) == (7, whole.history)
    assert_same_account(result, api)


def test_a_job_that_ctrl_c_cancelled_is_sent_again_on_resuming(tmp_path):
    api, settings = Api(), {"checkpoint": tmp_path / "run.json", "retries": 0}
    api.on = at("poll", [2], KeyboardInterrupt())
    assert solve(api, **settings).stop_reason == "interrupted"
    assert_same_account(result := solve(api, **settings), api)
    assert api.states().count("Cancelled") == 1 and len(result.history) == 3


# The bill


@pytest.mark.parametrize("slowness", [1, 1.7])
@pytest.mark.parametrize("cap", [7, 12.5])
def test_the_cap_on_qpu_seconds_holds_on_a_device_slower_than_the_estimate(cap, slowness):
    result = solve(api := Api(slowness=slowness), maxiter=20, restarts=5, max_qpu_seconds=cap)
    assert_same_account(result, api)
    assert result.stop_reason == "budget" and cap / 2 - 1 < api.seconds <= cap
    assert set(api.states()) == {"Completed"}


def test_the_service_is_told_to_stop_a_job_at_the_cap():
    with pytest.raises(SamplingFailed, match="MaxTimeout"):
        solve(api := Api(slowness=100), max_qpu_seconds=30)
    assert (len(api.jobs), api.seconds) == (1, 30)


@pytest.mark.parametrize("bill_reads", [5, 10**9])
@pytest.mark.parametrize("cap", [10, 30, 100])
def test_the_cap_holds_while_bills_are_pending(cap, bill_reads):
    api = Api(slowness=3, bill_reads=bill_reads)
    result = solve(api, maxiter=40, restarts=5, max_qpu_seconds=cap)
    assert result.stop_reason == "budget" and api.seconds <= cap
    assert bill_reads > 5 or api.seconds > cap / 2


def test_the_sixth_submission_in_a_minute_is_waited_out(clock):
    result = solve(api := Api(clock=lambda: sum(clock)), maxiter=11, restarts=99, retries=0)
    assert_same_account(result, api)
    assert api.states() == ["Completed"] * 12 and 120 <= sum(clock) < 180


def test_a_token_that_expires_while_polling_cancels_nothing(sound):
    api = Api()
    api.on = at("poll", [2], RequestsApiError("401 Client Error: Unauthorized", 401))
    assert solve(api, retries=0).history == sound.history
    assert api.states() == ["Completed"] * 4


def test_a_poll_that_never_answers_ends_with_the_time_limit(clock):
    api, release = Api(), threading.Event()

    def on(event, number):
        if (event, number) == ("poll", 2):
            clock.append(2)
            release.wait(60)
            stalls.append(number)

    api.on, stalls = on, []
    try:
        assert solve(api, time_limit=2).stop_reason == "time_limit" and not stalls
    finally:
        release.set()


def test_a_far_job_that_takes_no_timeout_is_cancelled_at_the_time_limit(clock):
    cancelled = threading.Event()

    class Queued(BaseSamplerV2):
        backend = Api().backend()

        def run(self, pubs):
            return SimpleNamespace(
                result=lambda: clock.append(0.2) or cancelled.wait(60), cancel=cancelled.set
            )

    with pytest.raises(SamplingFailed, match="time limit"):
        solve(None, sampler=Queued(), time_limit=0.2)
    assert cancelled.is_set()


def test_a_job_of_too_many_executions_is_refused_in_the_dry_run():
    optimizer = SlackCyclingOptimizer(backend=Api().backend(), shots=4_000_000, sets_per_job=3)
    with pytest.raises(InputError, match="12,000,000 executions"):
        optimizer.dry_run(knapsack(4))


# Where the samples came from


@pytest.mark.parametrize("rehearsal", [None, "fake_valencia"])
@pytest.mark.parametrize("is_older", [False, True])
def test_a_rehearsal_is_not_passed_off_as_the_device(rehearsal, is_older, tmp_path):
    path, api = tmp_path / "run.json", Api()
    settings = {"maxiter": 3, "cycles": 0, "shots": 32, "seed": 0, "checkpoint": path}
    SlackCyclingOptimizer(backend=rehearsal, **settings, **CIRCUITS_ONLY).solve(knapsack(4))
    if is_older:
        content = json.loads(path.read_text())["content"]
        del content["spent"]["origins"], content["spent"]["is_hardware"]
        write_document(path, "checkpoint", content)
    with pytest.raises(InputError, match=r"came from .*simulat"):
        solve(api, checkpoint=path)
    assert not api.jobs


def test_a_result_names_the_simulator_that_ran_its_jobs(tmp_path):
    settings = {"maxiter": 3, "checkpoint": tmp_path / "run.json", **CIRCUITS_ONLY}
    SlackCyclingOptimizer(**settings).solve(knapsack(4))
    resumed = SlackCyclingOptimizer(backend="fake_valencia", **settings).solve(knapsack(4))
    assert resumed.sampler == "built-in exact simulator"


@pytest.mark.parametrize("kind", ["tail", "qaoa", "joint", "windows"])
@pytest.mark.parametrize("seed", range(3))
def test_kills_interrupts_and_a_full_disk_keep_the_cap_the_answer_and_the_origin(
    kind, seed, tmp_path, monkeypatch
):
    warnings.simplefilter("ignore", RuntimeWarning)
    luck, path, fsync = random.Random(seed), tmp_path / "run.json", os.fsync
    api = Api(slowness=luck.uniform(1, 3), bill_reads=luck.randrange(4))
    cancel, left_at_death, is_full = api.job_cancel, [], []

    def on(event, number):
        fate = luck.random()
        if fate < 0.15 and not is_full:
            left_at_death.append(path.read_bytes())
            api.job_cancel = lambda job_id: None
            raise Killed
        if 0.15 < fate < 0.2 and number > 1:
            raise KeyboardInterrupt
        if 0.2 < fate < 0.3:
            raise dropped()
        is_full.extend([True] * (fate > 0.95))

    def sync(descriptor):
        if is_full:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", sync)
    settings = {"max_qpu_seconds": 40, "max_jobs": 8, "maxiter": 6, "retries": 9}
    settings |= {"qaoa": {"ansatz": "qaoa"}, "joint": {"slack": "joint"}}.get(kind, {})
    api.on, result = on, None
    while result is None:
        try:
            if kind == "windows":
                settings["mitigate_readout"] = False
                result = in_windows(api, settings, checkpoint=path).solve(knapsack(8))
            else:
                result = solve(api, checkpoint=path, **settings)
        except Killed:
            path.write_bytes(left_at_death.pop())
            api.job_cancel = cancel
    assert api.seconds <= 40 and len(api.jobs) <= 8
    assert result.status.name == "SUCCESS" and "IBM Quantum device" in result.sampler


# Windows


@pytest.mark.parametrize("ansatz", ["ry", "qaoa"])
def test_windows_stay_in_this_process_side_by_side_under_one_calibration(ansatz):
    class Unused(ThreadPoolExecutor):
        def submit(self, *_):
            pytest.fail("A window with a device was sent to a worker.")

    api, problem = Api(FakeGuadalupeV2), knapsack(12)
    optimizer = in_windows(api, {"ansatz": ansatz}, executor=Unused(), workers=4)
    plan, result = optimizer.dry_run(problem), optimizer.solve(problem)
    assert_same_account(result, api)
    assert result.jobs_used <= plan.jobs < 2 * len(result.history)
    assert result.shots_used <= plan.shots and result.qpu_seconds <= plan.qpu_seconds
    calibration, *training = api.jobs
    assert [pub.circuit.num_parameters for pub in calibration.pubs] == [0, 0]
    assert all(pub.circuit.num_parameters for job in training for pub in job.pubs)
    assert [pub.circuit.num_clbits for pub in training[0].pubs] == [12]


def test_a_problem_that_fits_runs_once_whatever_the_executor():
    with ThreadPoolExecutor(4) as executor:
        result = in_windows(api := Api(), executor=executor, workers=4).solve(knapsack(4))
    assert_same_account(result, api)
    assert len(api.jobs) == 6


# The chip


def test_rzz_angles_are_folded_into_the_range_that_the_service_takes():
    angles, circuit = ParameterVector("a", 2), QuantumCircuit(2)
    circuit.ry(0.9, [0, 1])
    circuit.rzz(angles[0], 0, 1)
    circuit.rx(angles[1], [0, 1])
    api = Api(FakeFractionalBackend, fractional=True)
    rows = np.array([[turn, 0.8] for turn in (-5.9, -4, -2, -0.7, 0.7, 2, 4, 5.9, 9)])
    draw = Device(backend=api.backend()).prepare(circuit)
    for row, shots in zip([*rows, rows[2]], draw(rows, 3000) + draw(rows[2:3], 3000), strict=True):
        exact = Statevector(circuit.assign_parameters(row)).probabilities()
        found = np.bincount([1, 2] @ shots.bits, minlength=4) / 3000
        assert found == pytest.approx(exact, abs=0.045)
    assert "rzz" in api.jobs[0].pubs[0].circuit.count_ops()


def test_qaoa_runs_on_a_backend_with_fractional_gates():
    api = Api(FakeFractionalBackend, fractional=True)
    assert solve(api, ansatz="qaoa").stop_reason == "maxiter"
    assert api.states() == ["Completed"] * 4


@pytest.mark.parametrize("ansatz", ["ry", "qaoa"])
@pytest.mark.parametrize("is_marked", [True, False])
def test_a_qubit_without_an_error_figure_is_avoided(is_marked, ansatz):
    def used(api):
        solve(api, maxiter=1, ansatz=ansatz)
        circuit = api.jobs[0].pubs[0].circuit
        return {circuit.find_bit(i.qubits[0]).index for i in circuit.get_instructions("measure")}

    api, best = Api(FakeGuadalupeV2), min(used(Api(FakeGuadalupeV2)))
    figures = api.properties["qubits"][best]
    figures[:] = [figure for figure in figures if figure["name"] != "readout_error"]
    figures += [figures[0] | {"name": "operational", "unit": "", "value": 0}] * is_marked
    assert best not in used(api)
    assert (Device(backend=api.backend()).max_qubits < 16) == is_marked
