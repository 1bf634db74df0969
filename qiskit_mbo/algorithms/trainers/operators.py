"""Diagonal operators as functions of bits, and a solver's result on one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit.quantum_info.operators.symplectic import Pauli, SparsePauliOp
from qiskit.result import QuasiDistribution
from qiskit_optimization.minimum_eigensolvers import SamplingVQEResult
from qiskit_optimization.optimizers import OptimizerResult
from scipy import sparse

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.search.cvar import cvar
from qiskit_mbo.algorithms.search.state import Sampled
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.evaluation import Evaluation
from qiskit_mbo.problems.form.bit_strings import distinct_columns
from qiskit_mbo.sampling.devices.drawing import with_measurements
from qiskit_mbo.sampling.simulators.kernels import z_energies


@dataclass(frozen=True)
class Diagonal:
    """An operator that is known by the energy of each string, so that it needs no Pauli terms."""

    num_qubits: int
    energies: Callable[[Bits], Floats]

    @classmethod
    def of(cls, operator: "BaseOperator | Diagonal") -> "Diagonal":
        if isinstance(operator, Diagonal):
            return operator
        if not isinstance(operator, SparsePauliOp | Pauli):
            raise InputError(
                f"The operator must be a SparsePauliOp, not {type(operator).__name__}."
            )
        terms = SparsePauliOp(operator)
        weights = np.asarray(terms.coeffs, dtype=complex)
        if terms.paulis.x[weights != 0].any() or not np.allclose(weights, weights.real):
            raise InputError("The operator must be diagonal: I and Z terms with real coefficients.")
        qubits = sparse.csr_array(terms.paulis.z)
        return cls(qubits.shape[1], partial(z_energies, qubits, weights.real.copy()))

    def evaluate(self, bits: Bits, share: float = 1.0, weights: Floats | None = None) -> Evaluation:
        count = bits.shape[1]
        return Evaluation(self.energies(bits), np.zeros((0, count)), np.zeros(count))

    def best_of(self, bits: Bits, evaluation: Evaluation) -> tuple[int, float, float]:
        return int(evaluation.cost.argmin()), 0.0, float(evaluation.cost.min())


def solver_result(
    circuit: QuantumCircuit, last: Sampled, operator: Diagonal, alpha: float, evaluations: int
) -> SamplingVQEResult:
    """What the stock ``SamplingVQE`` reports, from the last samples of a trained circuit."""
    first, place = distinct_columns(last.bits)
    masses = np.bincount(place, last.weights)
    masses, strings = masses / masses.sum(), np.ascontiguousarray(last.bits[:, first])
    labels = [string.tobytes().decode() for string in strings[::-1].T + np.uint8(ord("0"))]
    energies = operator.energies(strings)
    best = int(energies.argmin())
    result, found = SamplingVQEResult(), OptimizerResult()
    result.eigenvalue = result.optimal_value = found.fun = cvar(energies, masses, alpha)
    result.cost_function_evals = found.nfev = evaluations
    result.optimal_point = found.x = last.angles
    result.optimizer_result = found
    result.optimal_parameters = dict(zip(circuit.parameters, last.values.tolist(), strict=True))
    result.optimal_circuit = with_measurements(circuit)
    shares = dict(zip(labels, masses.tolist(), strict=True))
    result.eigenstate = QuasiDistribution(shares, shots=last.bits.shape[1])
    result.best_measurement = {
        "state": int(labels[best], 2),
        "bitstring": labels[best],
        "value": float(energies[best]),
        "probability": float(masses[best]),
    }
    return result
