"""What the loop asks of a trainer, and the defaults that go with each."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit_optimization.minimum_eigensolvers import SamplingVQEResult

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.heuristics.schedule import Polish
from qiskit_mbo.algorithms.heuristics.space import Suggest, no_suggestion
from qiskit_mbo.algorithms.search.effort import Effort, Size
from qiskit_mbo.algorithms.search.experiment import Experiment
from qiskit_mbo.algorithms.search.hamiltonian import Hamiltonian
from qiskit_mbo.algorithms.search.penalized_cost import PenalizedCost
from qiskit_mbo.algorithms.search.settings import Settings
from qiskit_mbo.algorithms.search.state import State, Step
from qiskit_mbo.algorithms.trainers.ansatz import Ansatz
from qiskit_mbo.algorithms.trainers.minimizers import Minimizer
from qiskit_mbo.algorithms.trainers.operators import Diagonal, solver_result

_COSTLY_SHOTS = 128


@dataclass
class Trainer(ABC):
    """Trains a circuit in steps 1 and 3. ``result`` is that of the last step 3."""

    #: Its name in a checkpoint.
    name: ClassVar[str] = "optimizer"
    reps: ClassVar[int] = 2
    shots: ClassVar[int] = 1024
    #: On a simulator. ``None`` leaves the choice to the device.
    entanglement: ClassVar[str | None] = None
    has_aids: ClassVar[bool] = True
    eliminates_y: ClassVar[bool] = True
    #: Whether it only ranks samples, so that penalties may be as large as they like.
    only_ranks: ClassVar[bool] = False

    experiment: Experiment
    ansatz: Ansatz
    hamiltonian: Hamiltonian
    cost: PenalizedCost
    polish: Polish
    rng: np.random.Generator
    #: The user's, if any.
    solver: Any
    minimizer: Minimizer
    #: The means that a relaxation suggests, if warm starts are on.
    suggest: Suggest = no_suggestion
    #: Step 2: the best continuous values and slacks for a string.
    best_y: Callable[[Bits], tuple[Floats, Floats]] = lambda _: (np.zeros(0), np.zeros(0))
    result: SamplingVQEResult | None = None

    @staticmethod
    def family_of(circuit: QuantumCircuit) -> Ansatz:
        """What it makes of a circuit of the user's own."""
        return Ansatz(circuit)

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

    def polish_latest(self, state: State) -> None:
        """Give the heuristics the best string and the last samples."""
        if state.last and state.best.bits is not None:
            bits = np.column_stack([state.best.bits, state.last.bits])
            evaluation = self.experiment.judge.evaluate(bits)
            self.polish(evaluation.among(bits)[0], self.cost(evaluation, state.weights), 1)

    def report_last_step(self, state: State) -> None:
        """Make ``result`` from the final samples, if there was a step 3 and it left none."""
        count = sum((e.cycle, e.step) == (state.cycle, Step.FIXED_Y) for e in state.history)
        if count and state.last and self.result is None:
            circuit, alpha = self.ansatz.circuit, self.experiment.effort.alpha
            self.result = solver_result(circuit, state.last, self.operator(state), alpha, count)

    @staticmethod
    def penalties(
        state: State, cost: PenalizedCost, hamiltonian: Hamiltonian
    ) -> Iterable[tuple[str, float]]:
        """The weight that each row had."""
        return zip(cost.row_names, cost.in_own_units(state.weights), strict=True)
