"""A general optimizer on the CVaR of sampled costs."""

from collections.abc import Callable

import numpy as np

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.search.effort import Effort, Size, optimizer_effort
from qiskit_mbo.algorithms.search.settings import Settings
from qiskit_mbo.algorithms.search.state import State, Step
from qiskit_mbo.algorithms.trainers.ansatz import TailAnsatz
from qiskit_mbo.algorithms.trainers.interface import Trainer
from qiskit_mbo.algorithms.trainers.minimizers import Domain, Objective
from qiskit_mbo.algorithms.trainers.operators import solver_result
from qiskit_mbo.problems.evaluation import Evaluation

# An optimizer needs a cost that holds still, so its weights start high and do not adapt.
_STEADY_WEIGHT = 4.0

#: The angles, ``y`` and the slacks.
Point = tuple[Floats, Floats, Floats]
_Costs = Callable[[Bits, Evaluation, Floats, Floats], Floats]


class OptimizerTrainer(Trainer):
    """Tunes the angles alone: with each sample at its own best ``y``, and then on H(y)."""

    @staticmethod
    def effort(settings: Settings, shots: int, size: Size) -> Effort:
        return optimizer_effort(settings, shots, size, size.num_angles)

    def begin(self, state: State, near: Bits | None) -> None:
        state.weights *= _STEADY_WEIGHT
        if len(state.angles):
            return
        if (
            near is None
            and isinstance(self.ansatz, TailAnsatz)
            and (means := self.suggest(None)) is not None
        ):
            state.angles = self.ansatz.angles_for(means, self.rng)
        else:
            state.angles = self.ansatz.first_angles(self.rng, near)

    def with_free_y(self, state: State) -> None:
        limit = self.experiment.effort.search_evaluations
        self._tune(
            state, lambda _, evaluation, *__: self.cost(evaluation, state.weights), limit, 1.0
        )

    def at_fixed_y(self, state: State) -> None:
        limit = self.experiment.effort.polish_evaluations
        self._tune(
            state, lambda bits, _, *fixed: self.hamiltonian.energies(bits, *fixed), limit, 0.0
        )

    def sample_final_circuit(self, state: State) -> None:
        super().sample_final_circuit(state)
        count = sum(
            entry.cycle == state.cycle and entry.step == Step.FIXED_Y for entry in state.history
        )
        if count and state.last and self.result is None:
            circuit, alpha = self.ansatz.circuit, self.experiment.effort.alpha
            self.result = solver_result(circuit, state.last, self.operator(state), alpha, count)

    def _tune(self, state: State, costs: _Costs, limit: int, share: float) -> None:
        objective = self._objective(lambda angles: (angles, state.y, state.slacks), costs, share)
        state.angles = self._minimize(objective, state.angles, limit)
        self._polish_latest(state)

    def _minimize(
        self, objective: Objective, start: Floats, limit: int, domain: Domain | None = None
    ) -> Floats:
        domain = domain or Domain.whole(len(start))
        return self.minimizer.minimize(objective, start, domain, limit, self.experiment, self.rng)

    def _objective(
        self, split: Callable[[Floats], Point], costs: _Costs, share: float
    ) -> Objective:
        experiment, alpha = self.experiment, self.experiment.effort.alpha

        def objective(points: Floats) -> list[float]:
            parts = [split(point) for point in points]
            rows = np.array([self.ansatz.values(*part) for part in parts])
            results = []
            for part, row, shots in zip(parts, rows, experiment.draw(rows), strict=True):
                each = costs(shots.bits, experiment.observe(shots, part[0], row, share), *part[1:])
                results.append(self.minimizer.aggregate(each, shots.weights, alpha))
            return results

        return objective

    def _polish_latest(self, state: State) -> None:
        if state.last and state.best.bits is not None:
            bits = np.column_stack([state.best.bits, state.last.bits])
            evaluation = self.experiment.judge.evaluate(bits)
            self.polish(evaluation.among(bits)[0], self.cost(evaluation, state.weights), 1)
