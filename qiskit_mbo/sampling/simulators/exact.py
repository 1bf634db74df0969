"""The exact simulators, and the choice among them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Protocol

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit

from qiskit_mbo._types import Bits, Floats, Indices
from qiskit_mbo.sampling.checks import fits_in_memory, require_memory
from qiskit_mbo.sampling.circuits.ansatzes import split_dicke
from qiskit_mbo.sampling.circuits.gates import AngleMap, GateList, remembered_gates
from qiskit_mbo.sampling.simulators.kernels import (
    GATES,
    DickeRows,
    draw_states,
    final_probabilities,
)
from qiskit_mbo.sampling.simulators.mps import MpsSimulator, plan_mps

# Past this, Aer is asked, as one of its other methods may need far less than a statevector.
MAX_QAOA_QUBITS = 26
_MAX_RY_QUBITS = 34
_TYPICAL_SHOTS = 2048


class Simulator(Protocol):
    """Draws exact shots from circuits of one structure."""

    def sample(self, angles: Floats, seed: int, bits: Bits) -> None:
        """Fill `bits` (qubits, shots) with shots of the circuit at these gate angles."""


class StatevectorSimulator:
    """Holds all `2ⁿ` amplitudes of a circuit whose two-qubit gates are Rzz and CZ.

    Such a circuit alternates one-qubit gates with diagonal ones. Any one-qubit gate is an Ry
    between two phase gates, which join the diagonals on either side. That leaves a stage with a
    layer of Ry gates, which is real, and one pass over the state for the diagonal.
    """

    def __init__(self, gates: GateList) -> None:
        self.num_bytes = 16 << gates.num_qubits
        # Each gate joins the earliest stage that it can.
        stage, coupled, rows = [0] * gates.num_qubits, [False] * gates.num_qubits, []
        for name, qubits, angle in gates.steps:
            for on in qubits.tolist() if name == "cz" else [qubits]:
                low, high = min(on), max(on)
                if low < high:
                    stage[low] = stage[high] = max(stage[low], stage[high])
                    coupled[low] = coupled[high] = True
                elif coupled[low] and name != "rz":
                    stage[low], coupled[low] = stage[low] + 1, False
                rows.append((stage[low], GATES.index(name), high, low, angle))
        self._gates, self._stages = np.array(rows, dtype=np.intp).reshape(-1, 5), max(stage) + 1

    def work(self, shots: int) -> float:
        """A rough count of the nanoseconds that one call of `sample` takes."""
        width = self.num_bytes.bit_length() - 5
        return (0.4 * width + 3) * self._stages * 2.0**width + width * shots

    def sample(self, angles: Floats, seed: int, bits: Bits) -> None:
        draw_states(final_probabilities(self._gates, angles, self._stages, len(bits)), seed, bits)


@dataclass(frozen=True)
class DickeSimulator:
    """Counting rows, beside a simulator of the ``others`` that takes the first ``split`` angles."""

    rows: DickeRows
    others: Indices
    rest: Simulator | None
    split: int

    def sample(self, angles: Floats, seed: int, bits: Bits) -> None:
        # The rest has the stream that starts at ``seed``, so the rows take another.
        self.rows.draw(angles[self.split :], seed ^ 0x5DEECE66D, bits)
        if self.rest:
            own = np.empty((len(self.others), bits.shape[1]), dtype=np.uint8)
            self.rest.sample(angles[: self.split], seed, own)
            bits[self.others] = own


class ExactCircuit:
    """A circuit bound to the simulator that suits it. Later changes to the circuit are not seen."""

    def __init__(
        self, gates: GateList, parameters: Iterable[Parameter], simulator: Simulator
    ) -> None:
        self.simulator, self.measured, self._width = simulator, gates.measured, gates.num_qubits
        self._angles = AngleMap(gates.angles, parameters)

    def sample(self, values: Floats, shots: int, rng: np.random.Generator) -> Bits:
        """Draw a (qubits, shots) array of bits at one set of parameter values."""
        return draw_bits(self.simulator, self._width, self._angles(values), shots, rng)


def draw_bits(
    simulator: Simulator, num_qubits: int, angles: Floats, shots: int, rng: np.random.Generator
) -> Bits:
    """A (qubits, shots) array of bits at these gate angles."""
    what = f"Drawing {shots:,} shots of {num_qubits:,} qubits"
    require_memory((3 * num_qubits + 16) * shots, what, "Ask for fewer shots.")
    bits = np.empty((num_qubits, shots), dtype=np.uint8)
    simulator.sample(np.ascontiguousarray(angles), int(rng.integers(2**63)), bits)
    return bits


def recognize(circuit: QuantumCircuit) -> ExactCircuit | None:
    """Find the fastest built-in simulator that holds `circuit` exactly, if there is one."""
    gates = remembered_gates(circuit)
    if gates is None or gates.num_qubits == 0:
        return None
    if not any(step.name in ("cx", "cry") for step in gates.steps):
        simulator = _fastest(gates)
        return ExactCircuit(gates, circuit.parameters, simulator) if simulator else None
    parts = split_dicke(gates)
    rest = _fastest(parts.rest) if parts and len(parts.others) else None
    if parts is None or (len(parts.others) and rest is None):
        return None
    simulator = DickeSimulator(DickeRows(parts.counts), parts.others, rest, len(parts.rest.angles))
    reordered = replace(gates, angles=[gates.angles[place] for place in parts.places])
    return ExactCircuit(reordered, circuit.parameters, simulator)


def _fastest(gates: GateList) -> Simulator | None:
    return next((each for each in _simulators(gates) if fits_in_memory(each.num_bytes)), None)


@lru_cache(maxsize=8)
def _simulators(gates: GateList) -> list[StatevectorSimulator | MpsSimulator]:
    """The simulators that can run these gates, fastest first."""
    is_real = all(step.name in ("ry", "cz") for step in gates.steps)
    is_narrow = gates.num_qubits <= (_MAX_RY_QUBITS if is_real else MAX_QAOA_QUBITS)
    found = StatevectorSimulator(gates) if is_narrow else None, plan_mps(gates) if is_real else None
    return sorted(filter(None, found), key=lambda simulator: simulator.work(_TYPICAL_SHOTS))
