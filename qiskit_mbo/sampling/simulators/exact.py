"""Choosing a built-in simulator for a circuit, and drawing from it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Protocol

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit

from qiskit_mbo._types import Indices
from qiskit_mbo.sampling.checks import fits_in_memory, require_memory
from qiskit_mbo.sampling.circuits.angles import AngleMap
from qiskit_mbo.sampling.circuits.gates import GateList, remembered_gates
from qiskit_mbo.sampling.simulators.mps import plan_mps
from qiskit_mbo.sampling.simulators.phased import PhasedSimulator
from qiskit_mbo.sampling.simulators.row_keeping import Rows, draw_rows, split
from qiskit_mbo.sampling.simulators.statevector import RealSimulator

_MAX_REAL_QUBITS = 34
# Past this, Aer is asked, as one of its other methods may need far less than a statevector.
_MAX_PHASED_QUBITS = 26
_TYPICAL_SHOTS = 2048


class Simulator(Protocol):
    """Draws exact shots from circuits of one structure."""

    @property
    def num_bytes(self) -> int:
        """The memory it needs, besides the shots."""

    def work(self, shots: int) -> float:
        """A rough count of the nanoseconds that one call of `sample` takes."""

    def sample(self, angles: np.ndarray, seed: int, bits: np.ndarray) -> None:
        """Fill `bits` (qubits, shots) with shots of the circuit at these gate angles."""


class ExactCircuit:
    """A circuit bound to the simulator that suits it. Later changes to the circuit are not seen.

    Attributes:
        simulator: The simulator that was chosen.
        measured: The qubit that each measured clbit holds.
    """

    def __init__(
        self, gates: GateList, parameters: Iterable[Parameter], simulator: Simulator
    ) -> None:
        self.simulator = simulator
        self.measured = gates.measured
        self._num_qubits = gates.num_qubits
        self._angles = AngleMap(gates.angles, parameters)

    def sample(self, values: np.ndarray, shots: int, rng: np.random.Generator) -> np.ndarray:
        """Draw a (qubits, shots) array of bits at one set of parameter values."""
        return draw_bits(self.simulator, self._num_qubits, self._angles(values), shots, rng)


def draw_bits(
    simulator: Simulator, num_qubits: int, angles: np.ndarray, shots: int, rng: np.random.Generator
) -> np.ndarray:
    """A (qubits, shots) array of bits at these gate angles."""
    require_memory(
        (3 * num_qubits + 16) * shots,
        f"Drawing {shots:,} shots of {num_qubits:,} qubits",
        "Ask for fewer shots.",
    )
    bits = np.empty((num_qubits, shots), dtype=np.uint8)
    simulator.sample(angles, int(rng.integers(2**63)), bits)
    return bits


@dataclass(frozen=True)
class RowKeeping:
    """Counting rows, beside a simulator of the ``others`` that takes the first ``split`` angles."""

    rows: Rows
    others: Indices
    rest: Simulator | None
    split: int
    num_bytes = 0

    def work(self, shots: int) -> float:
        return 2.0 * len(self.rows.qubits) * shots + (self.rest.work(shots) if self.rest else 0)

    def sample(self, angles: np.ndarray, seed: int, bits: np.ndarray) -> None:
        # The rest has the stream that starts at ``seed``, so the rows take another.
        draw_rows(self.rows, angles[self.split :], seed ^ 0x5DEECE66D, bits)
        if self.rest:
            own = np.empty((len(self.others), bits.shape[1]), dtype=np.uint8)
            self.rest.sample(angles[: self.split], seed, own)
            bits[self.others] = own


def recognize(circuit: QuantumCircuit) -> ExactCircuit | None:
    """Find the fastest built-in simulator that holds `circuit` exactly, if there is one."""
    gates = remembered_gates(circuit)
    if gates is None or gates.num_qubits == 0:
        return None
    if not any(step.name in ("cx", "cry") for step in gates.steps):
        simulator = _fastest(gates)
        return ExactCircuit(gates, circuit.parameters, simulator) if simulator else None
    parts = split(gates)
    rest = _fastest(parts.rest) if parts and len(parts.others) else None
    if parts is None or (len(parts.others) and rest is None):
        return None
    simulator = RowKeeping(Rows.of(parts.counts), parts.others, rest, len(parts.rest.angles))
    reordered = replace(gates, angles=[gates.angles[place] for place in parts.places])
    return ExactCircuit(reordered, circuit.parameters, simulator)


def _fastest(gates: GateList) -> Simulator | None:
    simulators = _simulators(_ByStructure(gates))
    return next((each for each in simulators if fits_in_memory(each.num_bytes)), None)


class _ByStructure:
    """A cache key made of the gates themselves, so a circuit that was edited cannot match."""

    def __init__(self, gates: GateList) -> None:
        self.gates = gates
        self._structure = gates.structure()

    def __hash__(self) -> int:
        return hash((self.gates.num_qubits, len(self._structure)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByStructure) and self._structure == other._structure


@lru_cache(maxsize=8)
def _simulators(key: _ByStructure) -> list[Simulator]:
    """The simulators that can run these gates, fastest first."""
    gates = key.gates
    found: list[Simulator] = []
    if all(step.name in ("ry", "cz") for step in gates.steps):
        if gates.num_qubits <= _MAX_REAL_QUBITS:
            found.append(RealSimulator(gates))
        if mps := plan_mps(gates):
            found.append(mps)
    elif gates.num_qubits <= _MAX_PHASED_QUBITS:
        found.append(PhasedSimulator(gates))
    return sorted(found, key=lambda simulator: simulator.work(_TYPICAL_SHOTS))
