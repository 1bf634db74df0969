"""Backends by name, fake devices' noise, transpiling and readout mitigation."""

from functools import partial

import numpy as np
import pytest
import qiskit_ibm_runtime
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime.accounts import AccountNotFoundError
from qiskit_ibm_runtime.exceptions import IBMNotAuthorizedError
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeValenciaV2

from qiskit_mbo import AnsatzSampler, InputError
from qiskit_mbo.sampling import ry_ansatz
from qiskit_mbo.sampling.devices.backends import resolve_backend
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.devices.sharing import run_in_step
from qiskit_mbo.sampling.devices.transpiling import Placement
from qiskit_mbo.sampling.jobs import make_pub
from support.runtime import Api

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

CIRCUIT = ry_ansatz(3, 1)
ANGLES = np.array([0.3, 2.6, 1.2, 0.2, -0.1, 0.5])
TRUTH = Statevector(CIRCUIT.assign_parameters(ANGLES)).probabilities()


@pytest.fixture(autouse=True)
def account(monkeypatch):
    """Stands in for the saved account: its devices, or the error that it raises, by name."""
    devices = {}

    class Service:
        def backend(self, name):
            if isinstance(devices[name], Exception):
                raise devices[name]
            return devices[name]

    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", Service)
    return devices


def distribution(device, shots=20_000):
    (drawn,) = device.prepare(CIRCUIT)(ANGLES[None], shots)
    masses = np.bincount([1, 2, 4] @ drawn.bits, drawn.weights, minlength=8)
    return masses / masses.sum()


def distance(first, second):
    return np.abs(first - second).sum() / 2


def placed_on(layout, backend):
    return generate_preset_pass_manager(1, backend, initial_layout=layout, seed_transpiler=0)


def misreading_backend(errors):
    """A simulator whose only noise is P(1 | 0) and P(0 | 1) on each qubit."""
    noise = NoiseModel()
    for qubit, (up, down) in enumerate(errors):
        noise.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    return AerSimulator(noise_model=noise)


@pytest.mark.parametrize("name", ["fake_valencia", "FakeValenciaV2", "fake-valencia"])
def test_a_fake_backend_is_found_in_any_usual_spelling(name):
    assert isinstance(resolve_backend(name), FakeValenciaV2)


@pytest.mark.parametrize(
    ("name", "message"),
    [("fake_valensia", "Did you mean 'fake_valencia'"), (" ", "must be a"), (5, "must be a")],
)
def test_a_wrong_backend_name_is_explained(name, message):
    with pytest.raises(InputError, match=message):
        resolve_backend(name)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (AccountNotFoundError("secret"), "save_account"),
        (QiskitBackendNotFoundError("secret"), "no device named 'ibm_example'"),
        (IBMNotAuthorizedError("token secret"), "IBMNotAuthorizedError"),
    ],
)
def test_account_errors_are_explained_without_their_text(account, error, message):
    account["ibm_example"] = error
    with pytest.raises(InputError, match=message) as raised:
        resolve_backend("ibm_example")
    assert "secret" not in str(raised.value) and raised.value.__suppress_context__


def test_a_device_of_the_account_runs_through_runtime(account):
    api = Api()
    account["ibm_example"] = api.backend()
    device = Device(backend="ibm_example")
    assert distance(distribution(device, 2000), TRUTH) < 0.05
    assert device.job_log.job_ids == [job.id for job in api.jobs] == ["job-1"]


@pytest.mark.parametrize(("width", "reps"), [(4, 1), (4, 4)])
def test_circuits_side_by_side_get_their_own_shots_for_the_price_of_one(width, reps):
    device = Device(backend=FakeGuadalupeV2(), rng=0)
    shared, patterns = device.shared(3, width), [[1, 0, 0, 0], [0, 1, 1, 0], [1, 1, 0, 1]]

    def means(lane, pattern):
        draw = lane.prepare(ry_ansatz(width, reps, lane.entanglement(width)))
        return draw(np.pi * np.r_[np.zeros(width * reps), pattern][None], 200)[0].bits.mean(axis=1)

    lanes, seats = zip(*shared.lanes, strict=True)
    tasks = [partial(means, *pair) for pair in zip(lanes, patterns, strict=True)]
    found, failure = run_in_step(shared.sampler, seats, tasks)
    assert failure is None and np.round(found).tolist() == patterns
    assert (shared.abreast, device.job_log.jobs, device.job_log.shots) == (3, 1, 200)


def test_a_fake_device_has_the_noise_of_the_backend_itself():
    backend = FakeValenciaV2()
    manager = placed_on([4, 0, 2], backend)
    own = BackendSamplerV2(backend=backend, options={"seed_simulator": 0})
    reference = distribution(Device(sampler=own, pass_manager=manager))
    found = distribution(Device(backend=backend, pass_manager=manager, rng=0))
    assert distance(found, reference) < 0.02 < 0.06 < distance(found, TRUTH)


@pytest.mark.parametrize("middle", ["delay", "reset", "measure"])
def test_a_fake_device_runs_what_only_aer_can(middle):
    circuit = QuantumCircuit(2, 2)
    circuit.x([0, 1])
    getattr(circuit, middle)(*{"delay": (160, 0), "reset": (0,), "measure": (0, 0)}[middle])
    circuit.x(0)
    circuit.measure([0, 1], [0, 1])
    ((drawn,),) = Device(backend="fake_valencia", rng=0).run([make_pub(circuit, [], 200)])
    assert drawn.bits.mean(axis=1).round().tolist() == [middle == "reset", 1]


def test_idle_clbits_are_dropped_and_measurements_are_refused():
    circuit, device = QuantumCircuit(2, 3), Device(backend="aer")
    circuit.x(1)
    assert device.prepare(circuit)(np.zeros((1, 0)), 2)[0].bits.tolist() == [[0, 0], [1, 1]]
    circuit.measure(0, 0)
    with pytest.raises(InputError, match="without measurements"):
        device.prepare(circuit)


def test_a_chip_without_an_x_gate_is_calibrated_in_its_own_gates():
    backend = GenericBackendV2(3, basis_gates=["cz", "rz", "sx"], seed=0)
    device = Device(backend=backend, mitigate_readout=True, rng=0)
    assert distance(distribution(device, 2000), TRUTH) < 0.06
    assert min(one - zero for zero, one in device.job_log.readout.values()) > 0.9


def test_a_solve_that_crashes_ends_the_shared_jobs():
    device = Device(backend="aer", rng=0)
    shared = device.shared(2, 3)
    lanes, seats = zip(*shared.lanes, strict=True)
    with pytest.raises(ZeroDivisionError):
        run_in_step(shared.sampler, seats, [lambda: 1 / 0, partial(distribution, lanes[1])])
    assert device.job_log.jobs == 0


def test_a_pass_manager_for_another_backend_is_refused():
    other = GenericBackendV2(5, basis_gates=["cz", "rz", "sx"], seed=0)
    with pytest.raises(InputError, match="must be one for this backend"):
        distribution(Device(backend="fake_valencia", pass_manager=placed_on([0, 1, 2], other)))


@pytest.mark.parametrize("layout", [[0, 1, 2], [4, 0, 2], [2, 4, 3]], ids=str)
def test_routing_keeps_the_distribution(layout):
    manager = placed_on(layout, FakeValenciaV2())
    device = Device(sampler=AnsatzSampler(), pass_manager=manager, rng=0)
    assert device.estimate(CIRCUIT)[1] > 3
    assert distance(distribution(device), TRUTH) < 0.015


def test_placement_avoids_a_broken_coupler():
    backend = GenericBackendV2(6, coupling_map=[[k, k + 1] for k in range(5)], seed=0)
    backend.target["cx"][1, 2].error = 1.0
    placement = Placement(backend.target)
    layout = placement.best_qubits(4, frozenset(placement.working))
    pairs = {tuple(sorted((layout[a], layout[b]))) for a, b in placement.pairs(layout)}
    assert pairs == {(2, 3), (3, 4), (4, 5)}


@pytest.mark.parametrize("seed", range(3))
def test_mitigation_undoes_asymmetric_readout_on_the_measured_qubits(seed):
    backend = misreading_backend([(0.02, 0.25), (0.2, 0.03), (0.15, 0.01), (0, 0.2), (0.01, 0.1)])
    manager = placed_on([4, 0, 2], FakeValenciaV2())
    raw, corrected = (
        distribution(Device(backend=backend, pass_manager=manager, mitigate_readout=on, rng=seed))
        for on in (False, True)
    )
    assert distance(corrected, TRUTH) < 0.025 and distance(raw, TRUTH) > 0.1
    assert corrected.min() >= 0


def test_mitigation_helps_on_valencia():
    raw, corrected = (
        distribution(Device(backend="fake_valencia", mitigate_readout=on, rng=0))
        for on in (False, True)
    )
    assert distance(corrected, TRUTH) < distance(raw, TRUTH) / 1.5


def test_mitigated_counts_are_whole_shots_and_calibration_runs_once():
    device = Device(backend=misreading_backend([(0.02, 0.25)] * 3), mitigate_readout=True, rng=0)
    pub = make_pub(CIRCUIT.measure_all(inplace=False), [ANGLES, ANGLES], 5000)
    for _ in range(2):
        (sets,) = device.run([pub])
        counts = np.bincount([1, 2, 4] @ sets[1].unweighted(), minlength=8)
        assert counts.sum() == 5000 and distance(counts / 5000, TRUTH) < 0.05
    assert (device.job_log.jobs, device.job_log.shots) == (3, 8192 + 20_000)


def test_a_qubit_that_reads_at_random_is_left_uncorrected():
    backend = misreading_backend([(0.5, 0.5), (0.0, 0.3)])
    circuit = QuantumCircuit(2)
    circuit.x([0, 1])
    draw = Device(backend=backend, mitigate_readout=True, rng=0).prepare(circuit)
    (drawn,) = draw(np.zeros((1, 0)), 4000)
    assert drawn.bits @ drawn.weights == pytest.approx([0.5, 1], abs=0.05)


def test_a_missing_mthree_is_named_before_any_job(monkeypatch):
    monkeypatch.setattr("qiskit_mbo.sampling.devices.device.find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install mthree"):
        Device(backend="aer", mitigate_readout=True)
