"""What the loop asks of a trainer, the defaults that go with each, and its result on H(y)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit.quantum_info.operators.symplectic import Pauli, SparsePauliOp
from qiskit.result import QuasiDistribution
from qiskit_optimization.minimum_eigensolvers import SamplingVQEResult
from qiskit_optimization.optimizers import OptimizerResult
from scipy import sparse

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.heuristics.portfolio import Improvement
from qiskit_mbo.algorithms.search.costs import Hamiltonian, PenalizedCost, cvar
from qiskit_mbo.algorithms.search.experiment import Experiment
from qiskit_mbo.algorithms.search.settings import Settings
from qiskit_mbo.algorithms.search.state import Sampled, State, Step
from qiskit_mbo.algorithms.search.strategy import Effort, Size
from qiskit_mbo.algorithms.trainers.ansatz import Ansatz
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.evaluation import Evaluation
from qiskit_mbo.problems.form.structure import distinct_columns
from qiskit_mbo.problems.vectorized import sum_terms
from qiskit_mbo.sampling.circuits.gates import with_measurements
from qiskit_mbo.sampling.jobs import bitstrings

_COSTLY_SHOTS = 128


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
            kind = type(operator).__name__
            raise InputError(f"The operator must be a SparsePauliOp, not {kind}.")
        terms = SparsePauliOp(operator)
        weights = np.asarray(terms.coeffs, dtype=complex)
        if terms.paulis.x[weights != 0].any() or not np.allclose(weights, weights.real):
            raise InputError("The operator must be diagonal: I and Z terms with real coefficients.")
        qubits, signed = sparse.csr_array(terms.paulis.z, dtype=np.uint8), -2 * weights.real
        # A term is 1 − 2p, with p its parity: a + b − 2ab for a pair, and else one more bit.
        is_pair = np.diff(qubits.indptr) == 2
        pairs, others, total = qubits[is_pair], qubits[~is_pair], weights.real.sum()
        costs = np.r_[signed[is_pair] @ pairs, signed[~is_pair], -2 * signed[is_pair]]
        factors = np.r_[np.arange(len(costs) - pairs.shape[0]).repeat(2), pairs.indices]
        line = np.array([0, len(costs)]), factors.reshape(-1, 2), costs
        return cls(qubits.shape[1], lambda x: total + sum_terms(np.r_[x, others @ x & 1], *line)[0])

    def evaluate(self, bits: Bits, share: float = 1.0, weights: Floats | None = None) -> Evaluation:
        count = bits.shape[1]
        return Evaluation(self.energies(bits), np.zeros((0, count)), np.zeros(count))

    def mean(self, last: Sampled) -> tuple[float, dict[str, int]]:
        """As the stock solvers report an auxiliary operator."""
        mean = np.average(self.energies(last.bits), weights=last.weights)
        return float(mean), {"shots": last.bits.shape[1]}

    def best_of(self, bits: Bits, evaluation: Evaluation) -> tuple[int, float, float]:
        return int(evaluation.cost.argmin()), 0.0, float(evaluation.cost.min())


class _LazyResult(SamplingVQEResult):
    """Builds the circuit when it is asked for. One that keeps a long row takes seconds."""

    def __init__(self, ansatz: Ansatz, values: Floats) -> None:
        super().__init__()
        self._ansatz, self._values = ansatz, values

    @cached_property
    def optimal_parameters(self) -> dict[Parameter, float]:
        return dict(zip(self._ansatz.circuit.parameters, self._values.tolist(), strict=True))

    @cached_property
    def optimal_circuit(self) -> QuantumCircuit:
        return with_measurements(self._ansatz.circuit)

    def __getstate__(self) -> dict[str, object]:
        built = {name: getattr(self, name) for name in ("optimal_parameters", "optimal_circuit")}
        return vars(self) | built | {"_ansatz": None}


def solver_result(
    ansatz: Ansatz, last: Sampled, operator: Diagonal, alpha: float, evaluations: int
) -> SamplingVQEResult:
    """What the stock ``SamplingVQE`` reports, from the last samples of a trained circuit."""
    first, place = distinct_columns(last.bits)
    masses = np.bincount(place, last.weights)
    masses, strings = masses / masses.sum(), np.ascontiguousarray(last.bits[:, first])
    labels = bitstrings(strings)
    energies = operator.energies(strings)
    best = int(energies.argmin())
    result, found = _LazyResult(ansatz, last.values), OptimizerResult()
    result.eigenvalue = result.optimal_value = found.fun = cvar(energies, masses, alpha)
    result.cost_function_evals = found.nfev = evaluations
    result.optimal_point = found.x = last.angles
    result.optimizer_result = found
    shares = dict(zip(labels, masses.tolist(), strict=True))
    result.eigenstate = QuasiDistribution(shares, shots=last.bits.shape[1])
    result.best_measurement = {
        "state": int(labels[best], 2),
        "bitstring": labels[best],
        "value": float(energies[best]),
        "probability": float(masses[best]),
    }
    return result


@dataclass
class Trainer(ABC):
    """Trains a circuit in steps 1 and 3. ``result`` is that of the last step 3."""

    #: Its name in a checkpoint.
    name: ClassVar[str] = "optimizer"
    reps: ClassVar[int] = 2
    shots: ClassVar[int] = 1024
    #: On a simulator. ``None`` leaves the choice to the device.
    entanglement: ClassVar[str | None] = None
    has_heuristics: ClassVar[bool] = True
    eliminates_y: ClassVar[bool] = True
    #: Whether it only ranks samples, so that penalties may be as large as they like.
    only_ranks: ClassVar[bool] = False
    #: What it makes of a circuit of the user's own.
    family_of = staticmethod(Ansatz)

    experiment: Experiment
    ansatz: Ansatz
    hamiltonian: Hamiltonian
    cost: PenalizedCost
    improve: Improvement
    rng: np.random.Generator
    settings: Settings
    #: Step 2: the best continuous values and slacks for a string.
    best_y: Callable[[Bits], tuple[Floats, Floats]]
    #: The means that a relaxation suggests, if warm starts are on.
    suggest: Callable[[], Floats | None]
    result: SamplingVQEResult | None = None

    @classmethod
    def usual_shots(cls, size: Size) -> int:
        """The shots of an evaluation, where neither the user nor the sampler has set them."""
        return _COSTLY_SHOTS if size.is_costly else cls.shots

    @staticmethod
    @abstractmethod
    def effort(settings: Settings, shots: int, size: Size) -> Effort:
        """The numbers that steer it."""

    @abstractmethod
    def begin(self, state: State, near: Bits | None) -> None:
        """Set the first weights and angles. ``near`` is a warm start."""

    @abstractmethod
    def with_free_y(self, state: State) -> None:
        """Step 1: train while the continuous variables and the slacks are free."""

    def best_sample(self, state: State) -> Bits:
        """The string whose best ``y`` step 2 fixes."""
        assert state.best.bits is not None
        return state.best.bits

    @abstractmethod
    def at_fixed_y(self, state: State) -> None:
        """Step 3: train on H(y)."""

    def operator(self, state: State) -> Diagonal:
        """H(y), with its offset."""
        energies = partial(self.hamiltonian.energies, y=state.y, slacks=state.slacks)
        return Diagonal(self.ansatz.num_qubits, energies)

    def sample_final_circuit(self, state: State) -> None:
        values = self.ansatz.values(state.angles, state.y, state.slacks)
        self.experiment.observe(self.experiment.draw(values[None])[0], state.angles, values, 0.0)
        self.report_last_step(state)

    def improve_latest(self, state: State) -> None:
        """Give the heuristics the best string and the last samples."""
        if state.last and state.best.bits is not None:
            bits = np.column_stack([state.best.bits, state.last.bits])
            evaluation = self.experiment.judge.evaluate(bits)
            self.improve(evaluation.among(bits)[0], self.cost(evaluation, state.weights), 1)

    def report_last_step(self, state: State) -> None:
        """Make ``result`` from the final samples, if there was a step 3 and it left none."""
        count = sum((e.cycle, e.step) == (state.cycle, Step.FIXED_Y) for e in state.history)
        if count and state.last and self.result is None:
            alpha = self.experiment.effort.alpha
            self.result = solver_result(self.ansatz, state.last, self.operator(state), alpha, count)

    @staticmethod
    def penalties(
        state: State, cost: PenalizedCost, hamiltonian: Hamiltonian
    ) -> Iterable[tuple[str, float]]:
        """The weight that each row had."""
        return zip(cost.row_names, cost.in_own_units(state.weights), strict=True)
