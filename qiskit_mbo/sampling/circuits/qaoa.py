"""A QAOA circuit that stays the same while its cost operator changes."""

from typing import Any

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.circuit.library import evolved_operator_ansatz
from qiskit.quantum_info.operators.symplectic import Pauli, SparsePauliOp

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.checks import qubit_pairs, whole_number


class QaoaAnsatz:
    """QAOA for `H = Σ fields_i Z_i + Σ couplings_k Z_i Z_j`, with the coefficients left open.

    Each repetition applies `exp(−iγH)` and then the mixer `exp(−iβM)`. The angle of every cost
    gate, `2γ` times a coefficient, is a parameter of its own. So the circuit is transpiled once,
    whatever the coefficients, and binding it evaluates no products.

    Args:
        num_qubits: The width of the circuit.
        pairs: The qubits `(i, j)` of each coupling.
        reps: The number of repetitions.
        mixer: The operator `M`, by default `Σ X_i`. Or a circuit, whose parameters take the
            place of `β` in each repetition.
        initial_state: A circuit to start with, by default a Hadamard gate on each qubit.

    Attributes:
        circuit: The circuit, without measurements.
        num_angles: The number of angles to train. As in Qiskit's `QAOAAnsatz` these are the `β`,
            then the `γ`, with any parameters of `initial_state` sorted in by name.

    Example:
        >>> ansatz = QaoaAnsatz(2, [(0, 1)], reps=1)
        >>> ansatz.values([0.3, 0.5], fields=[1.0, 2.0], couplings=[4.0]).tolist()
        [0.3, 1.0, 2.0, 4.0]
    """

    def __init__(
        self,
        num_qubits: int,
        pairs: Any,
        reps: int,
        mixer: Any = None,
        initial_state: QuantumCircuit | None = None,
    ) -> None:
        num_qubits = whole_number("num_qubits", num_qubits, least=1)
        reps = whole_number("reps", reps, least=1)
        pairs = qubit_pairs("pairs", pairs, num_qubits).tolist()
        mixer = _mixer_circuit(mixer, num_qubits)
        self._sizes = num_qubits, len(pairs)
        betas = ParameterVector("β", reps * mixer.num_parameters)
        gammas = ParameterVector("γ", reps)
        costs = ParameterVector("γ_cost", reps * (num_qubits + len(pairs)))

        circuit = QuantumCircuit(num_qubits, name="QAOA")
        if initial_state is None:
            circuit.h(range(num_qubits))
        else:
            _check_part("initial_state", initial_state, num_qubits)
            circuit.compose(initial_state, inplace=True)
        # Qiskit's own rule for ordering parameters is only on offer through a circuit.
        trained = QuantumCircuit(1)
        for parameter in (*circuit.parameters, *betas, *gammas):
            trained.rz(parameter, 0)

        unused_betas, unused_costs = iter(betas), iter(costs)
        for _ in range(reps):
            for qubit in range(num_qubits):
                circuit.rz(next(unused_costs), qubit)
            for first, second in pairs:
                circuit.rzz(next(unused_costs), first, second)
            own = [next(unused_betas) for _ in mixer.parameters]
            circuit.compose(mixer.assign_parameters(own), inplace=True)

        self.circuit = circuit
        self.num_angles = trained.num_parameters
        place = {parameter: k for k, parameter in enumerate([*trained.parameters, *costs])}
        self._gammas = [place[gamma] for gamma in gammas]
        self._sources = np.array([place[parameter] for parameter in circuit.parameters])

    def values(self, angles: Any, fields: Any, couplings: Any) -> np.ndarray:
        """The values of `circuit.parameters` for these angles and coefficients of `H`."""
        given = {"angles": angles, "fields": fields, "couplings": couplings}
        for (name, array), size in zip(given.items(), (self.num_angles, *self._sizes), strict=True):
            if np.shape(array) != (size,):
                raise InputError(f"QAOA needs {size} {name}, not the shape {np.shape(array)}.")
        angles = np.asarray(angles, dtype=float)
        costs = np.outer(2 * angles[self._gammas], np.concatenate([fields, couplings]))
        return np.concatenate([angles, costs.ravel()])[self._sources]


def _mixer_circuit(mixer: Any, num_qubits: int) -> QuantumCircuit:
    if mixer is None:
        terms = [("X", [qubit], 1.0) for qubit in range(num_qubits)]
        mixer = SparsePauliOp.from_sparse_list(terms, num_qubits)
    _check_part("mixer", mixer, num_qubits)
    if isinstance(mixer, QuantumCircuit):
        return mixer
    return evolved_operator_ansatz(SparsePauliOp(mixer) if isinstance(mixer, Pauli) else mixer)


def _check_part(name: str, part: Any, num_qubits: int) -> None:
    width = getattr(part, "num_qubits", None)
    if width is None:
        raise InputError(f"The QAOA {name} cannot be a {type(part).__name__}.")
    if width != num_qubits:
        raise InputError(f"The QAOA {name} has {width} qubits, but {num_qubits} are needed.")
    if getattr(part, "num_clbits", 0):
        raise InputError(f"The QAOA {name} must not have classical bits.")
