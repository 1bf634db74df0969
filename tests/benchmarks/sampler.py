"""The speed and memory of `AnsatzSampler`, beside Aer's."""

import time
import tracemalloc
from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np
from common import table
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_mbo.sampling import AnsatzSampler, ry_ansatz
from qiskit_mbo.sampling.circuits.ansatzes import QaoaAnsatz

SHOTS = 8192
DEPTH = 3
QAOA_DEPTH = 2
WIDE = (250, 500, 1000)

_WIDEST_STATEVECTOR = 24
_LEAST_CALLS = 3
_LEAST_SECONDS = 1.0


def run() -> str:
    """Measure everything, and return it as Markdown tables."""
    return "\n\n".join([_ry_table(), _width_table(), _qaoa_table()]) + "\n"


def _ry_table() -> str:
    rows = []
    for width in (7, 16, 20, 40):
        circuit = _measured(ry_ansatz(width, DEPTH))
        ours = _seconds(AnsatzSampler(seed=0), circuit)
        chain = _seconds(_aer("matrix_product_state"), circuit)
        vector = _seconds(_aer("statevector"), circuit) if width <= _WIDEST_STATEVECTOR else None
        fastest = min(chain, vector or chain)
        times = [_ms(ours), _ms(vector) if vector else "too large", _ms(chain)]
        rows.append([width, *times, f"{fastest / ours:,.0f}×"])
    return _table(
        f"All-pairs Ry/CZ circuit, d={DEPTH}, {SHOTS:,} shots; median time of one `run`:",
        ["Qubits", "`AnsatzSampler`", "Aer statevector", "Aer MPS", "Speed-up"],
        rows,
    )


def _width_table() -> str:
    rows = []
    for width in WIDE:
        circuit = _measured(ry_ansatz(width, DEPTH))
        sampler = AnsatzSampler(seed=0)
        _call(sampler, _measured(ry_ansatz(width // 2, DEPTH)))  # Loads the compiled kernels.
        first = _call(sampler, circuit)
        later = _seconds(sampler, circuit)
        # A circuit that was not seen before, so that laying it out counts too.
        circuit.cz(0, 1)
        peak = _peak_bytes(sampler, circuit)
        rows.append([width, _ms(first), _ms(later), _ms(later / width, 2), f"{peak / 1e6:.0f} MB"])
    return _table(
        "The same circuit, wider. Memory is what a first call allocates, beside the circuit:",
        ["Qubits", "First call", "Later calls", "Per qubit", "Peak memory"],
        rows,
    )


def _qaoa_table() -> str:
    rows = []
    for width in (16, 20):
        ansatz = QaoaAnsatz(width, list(combinations(range(width), 2)), QAOA_DEPTH)
        circuit = _measured(ansatz.circuit)
        ours = _seconds(AnsatzSampler(seed=0), circuit)
        vector = _seconds(_aer("statevector"), circuit)
        rows.append([width, _ms(ours), _ms(vector), f"{vector / ours:,.0f}×"])
    return _table(
        f"QAOA with all pairs coupled, p={QAOA_DEPTH}, {SHOTS:,} shots:",
        ["Qubits", "`AnsatzSampler`", "Aer statevector", "Speed-up"],
        rows,
    )


def _aer(method: str) -> BaseSamplerV2:
    return AerSampler(seed=0, options={"backend_options": {"method": method}})


def _measured(circuit: QuantumCircuit) -> QuantumCircuit:
    circuit.measure_all()
    return circuit


def _call(sampler: BaseSamplerV2, circuit: QuantumCircuit, seed: int = 0) -> float:
    angles = np.random.default_rng(seed).uniform(-np.pi, np.pi, circuit.num_parameters)
    began = time.perf_counter()
    sampler.run([(circuit, angles)], shots=SHOTS).result()
    return time.perf_counter() - began


def _seconds(sampler: BaseSamplerV2, circuit: QuantumCircuit) -> float:
    """The median over calls with new angles each. One slow first call does not move it."""
    times: list[float] = []
    while len(times) < _LEAST_CALLS or sum(times[1:]) < _LEAST_SECONDS:
        times.append(_call(sampler, circuit, seed=len(times)))
    return float(np.median(times))


def _peak_bytes(sampler: BaseSamplerV2, circuit: QuantumCircuit) -> int:
    tracemalloc.start()
    try:
        _call(sampler, circuit)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _ms(seconds: float, digits: int | None = None) -> str:
    digits = int(seconds < 0.1) if digits is None else digits
    return f"{1000 * seconds:,.{digits}f} ms"


def _table(caption: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return f"{caption}\n\n{table(header, rows)}"
