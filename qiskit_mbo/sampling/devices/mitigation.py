"""Readout mitigation with mthree."""

from collections.abc import Collection
from importlib.util import find_spec

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2

from qiskit_mbo._types import Floats
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.circuits.gates import measured_qubits
from qiskit_mbo.sampling.devices.job_log import JobLog
from qiskit_mbo.sampling.devices.metering import Meter
from qiskit_mbo.sampling.jobs import Shots, bitstrings

CALIBRATION_SHOTS = 4096
"""The shots of each of the two calibration circuits."""

# Below this gap between P(1 | 1) and P(1 | 0), inverting the readout only amplifies shot noise.
_LEAST_CONTRAST = 0.1
_EXACT_UP_TO_BITS = 10


class Mitigator:
    """Corrects readout errors in the shots of physical circuits.

    The job log keeps what calibration measured, under the device's `name`, so that a resumed run
    need not pay for it again.
    """

    def __init__(self, meter: Meter, job_log: JobLog, name: str, backend: BackendV2 | None) -> None:
        if find_spec("mthree") is None:
            raise InputError("Readout mitigation needs mthree. Install it with: pip install mthree")
        self._meter, self._job_log, self._name, self._backend = meter, job_log, name, backend

    def calibrate_for(self, pubs: list[SamplerPub], foreseen: Collection[int]) -> None:
        """If `pubs` measure a new qubit, calibrate all new ones among theirs and `foreseen`."""
        job_log = self._job_log
        measured = {qubit for pub in pubs for qubit in measured_qubits(pub.circuit).values()}
        new = sorted(q for q in {*measured, *foreseen} if self._key(q) not in job_log.readout)
        if measured.isdisjoint(new):
            return
        width = max(new[-1] + 1, *(pub.circuit.num_qubits for pub in pubs))
        zeros = QuantumCircuit(QuantumRegister(width, "q"), ClassicalRegister(len(new), "meas"))
        ones = zeros.copy()
        ones.x(new)
        for circuit in zeros, ones:
            circuit.barrier(new)
            circuit.measure(new, range(len(new)))
        if self._backend is not None and "x" not in self._backend.operation_names:
            ones = transpile(
                ones, self._backend, initial_layout=[*range(width)], optimization_level=0
            )
        calibration = [SamplerPub(circuit, shots=CALIBRATION_SHOTS) for circuit in (zeros, ones)]
        # A calibration that no job can follow would be paid for in vain.
        self._meter.require_room(calibration, pubs)
        earlier = len(job_log.receipts)
        read_one = [shots.bits.mean(axis=1).tolist() for (shots,) in self._meter.run(calibration)]
        del job_log.receipts[earlier:]  # The job log itself holds what that job gave.
        job_log.readout.update(zip(map(self._key, new), zip(*read_one, strict=True), strict=True))

    def corrected(self, circuit: QuantumCircuit, raw: Shots) -> Shots:
        """The distribution over the measured strings that is nearest to mthree's correction."""
        from mthree import M3Mitigation

        source, width, mitigator = measured_qubits(circuit), len(raw.bits), M3Mitigation()
        matrices = [self._confusion(source.get(clbit)) for clbit in range(width)]
        mitigator.cals_from_matrices([matrix.astype(np.float32) for matrix in matrices])
        bits, counts = np.unique(raw.bits, axis=1, return_counts=True)
        labels = bitstrings(bits)
        nearest = mitigator.apply_correction(
            dict(zip(labels, counts.tolist(), strict=True)),
            list(range(width)),
            distance=-1 if width <= _EXACT_UP_TO_BITS else None,
        ).nearest_probability_distribution()
        weights = np.array([nearest.get(label, 0.0) for label in labels], dtype=float).clip(min=0)
        return Shots(np.ascontiguousarray(bits), weights / weights.sum(), raw.num_shots)

    def _key(self, qubit: int) -> str:
        return f"{self._name} {qubit}"

    def _confusion(self, qubit: int | None) -> Floats:
        """Column j is what is read when j was prepared."""
        rates = np.array((0, 1) if qubit is None else self._job_log.readout[self._key(qubit)])
        return np.array([1 - rates, rates]) if rates[1] - rates[0] >= _LEAST_CONTRAST else np.eye(2)
