"""Readout mitigation with mthree."""

from collections.abc import Callable, Collection, Sequence
from importlib.util import find_spec

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.primitives import SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.devices.drawing import MITIGATED, Shots
from qiskit_mbo.sampling.devices.job_log import JobLog
from qiskit_mbo.sampling.devices.metering import MeteredSampler
from qiskit_mbo.sampling.devices.sharing import PackingSampler
from qiskit_mbo.sampling.jobs import SamplerWrapper, as_data

CALIBRATION_SHOTS = 4096
"""The shots of each calibration circuit."""
CALIBRATION_CIRCUITS = 2

# Below this gap between P(1 | 1) and P(1 | 0), inverting the readout only amplifies shot noise.
_LEAST_CONTRAST = 0.1
_EXACT_UP_TO_BITS = 10


class MitigatingSampler(SamplerWrapper):
    """Corrects readout errors in the results of physical circuits.

    A qubit is calibrated when it is first measured, through the same sampler. Each result keeps
    the corrected probabilities for `Shots.from_result`. Its bit arrays hold the same distribution
    rounded to whole shots, for callers that use `get_counts`. Both have only measured strings.

    Args:
        inner: Runs circuits as they are.
        translate: Rewrites X gates in the device's own, on the same qubits.
        job_log: Keeps what calibration measured, so that a resumed run need not pay for it again.
        name: Tells this device's qubits from another's there.
        foreseen: Qubits that later circuits may measure. The first calibration covers them too.
    """

    def __init__(
        self,
        inner: MeteredSampler | PackingSampler,
        translate: Callable[[QuantumCircuit], QuantumCircuit],
        job_log: JobLog,
        name: str,
        foreseen: Collection[int] = (),
    ) -> None:
        super().__init__(inner, inner.default_shots)
        self._require_room, self._translate = inner.require_room, translate
        self._job_log, self._name, self._foreseen = job_log, name, foreseen

    def _key(self, qubit: int) -> str:
        return f"{self._name} {qubit}"

    def _uncalibrated(self, circuits: Sequence[QuantumCircuit]) -> list[int]:
        """The physical qubits to calibrate before `circuits` run."""
        measured = {q for circuit in circuits for q in _measured_qubits(circuit) if q is not None}
        new = {q for q in {*measured, *self._foreseen} if self._key(q) not in self._job_log.readout}
        return sorted(new) if new & measured else []

    def _matrix(self, qubit: int | None) -> np.ndarray:
        """Column j is what is read when j was prepared."""
        rates = np.array((0, 1) if qubit is None else self._job_log.readout[self._key(qubit)])
        return np.array([1 - rates, rates]) if rates[1] - rates[0] >= _LEAST_CONTRAST else np.eye(2)

    def _sample(self, pubs: list[SamplerPub]) -> list[SamplerPubResult]:
        if qubits := self._uncalibrated([pub.circuit for pub in pubs]):
            width = max(qubits[-1] + 1, *(pub.circuit.num_qubits for pub in pubs))
            calibration = self._calibration(qubits, width)
            # A calibration that no job can follow would be paid for in vain.
            self._require_room(calibration, pubs)
            self._calibrate(qubits, calibration)
        results = self.inner.run(pubs).result()
        return [self._mitigate(pub, result) for pub, result in zip(pubs, results, strict=True)]

    def _calibration(self, qubits: list[int], width: int) -> list[SamplerPub]:
        zeros = QuantumCircuit(QuantumRegister(width, "q"), ClassicalRegister(len(qubits), "meas"))
        ones = zeros.copy()
        ones.x(qubits)
        for circuit in zeros, ones:
            circuit.barrier(qubits)
            circuit.measure(qubits, range(len(qubits)))
        return [
            SamplerPub(each, shots=CALIBRATION_SHOTS) for each in (zeros, self._translate(ones))
        ]

    def _calibrate(self, qubits: list[int], calibration: list[SamplerPub]) -> None:
        earlier = len(self._job_log.receipts)
        results = self.inner.run(calibration).result()
        del self._job_log.receipts[earlier:]  # The job_log itself holds what that job gave.
        read_one = np.array([Shots.from_result(result)[0].bits.mean(axis=1) for result in results])
        for qubit, (zero, one) in zip(qubits, read_one.T.tolist(), strict=True):
            self._job_log.readout[self._key(qubit)] = zero, one

    def _mitigate(self, pub: SamplerPub, result: SamplerPubResult) -> SamplerPubResult:
        matrices = [self._matrix(qubit) for qubit in _measured_qubits(pub.circuit)]
        packed = {r.name: result.data[r.name].array.copy() for r in pub.circuit.cregs}
        raw_shots = Shots.from_result(SamplerPubResult(as_data(packed, pub)))
        mitigated = []
        for index, raw in zip(np.ndindex(pub.shape), raw_shots, strict=True):
            bits, firsts, counts = np.unique(
                raw.bits, axis=1, return_index=True, return_counts=True
            )
            weights = _corrected(bits, counts, matrices)
            mitigated.append(Shots(np.ascontiguousarray(bits), weights, raw.num_shots))
            chosen = np.repeat(firsts, _whole_shots(weights, raw.num_shots))
            for array in packed.values():
                array[index] = array[index][chosen]
        return SamplerPubResult(as_data(packed, pub), {**result.metadata, MITIGATED: mitigated})


def require_mthree() -> None:
    """Refuse to go on, before any job is paid for, if mthree is not installed."""
    if find_spec("mthree") is None:
        raise InputError("Readout mitigation needs mthree. Install it with: pip install mthree")


def _measured_qubits(circuit: QuantumCircuit) -> list[int | None]:
    """The qubit last measured into each bit of each register."""
    source = {
        item.clbits[0]: circuit.find_bit(item.qubits[0]).index
        for item in circuit.data
        if item.name.startswith("measure")
    }
    return [source.get(clbit) for register in circuit.cregs for clbit in register]


def _corrected(bits: np.ndarray, counts: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """The probability distribution over the columns of `bits` nearest to mthree's correction."""
    from mthree import M3Mitigation

    mitigator = M3Mitigation()
    mitigator.cals_from_matrices([matrix.astype(np.float32) for matrix in matrices])
    labels = [string.tobytes().decode() for string in bits[::-1].T + np.uint8(ord("0"))]
    quasi = mitigator.apply_correction(
        dict(zip(labels, counts.tolist(), strict=True)),
        list(range(len(matrices))),
        distance=-1 if len(matrices) <= _EXACT_UP_TO_BITS else None,
    )
    nearest = quasi.nearest_probability_distribution()
    weights = np.array([nearest.get(label, 0.0) for label in labels], dtype=float).clip(min=0)
    return weights / weights.sum()


def _whole_shots(weights: np.ndarray, shots: int) -> np.ndarray:
    """Counts that sum to `shots`, by the method of largest remainders."""
    counts, remainders = np.divmod(weights * shots, 1)
    counts[np.argsort(-remainders, kind="stable")[: shots - int(counts.sum())]] += 1
    return counts.astype(np.intp)
