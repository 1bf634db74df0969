"""The built-in trainer, and the one choice among all trainers."""

from typing import cast

from qiskit_mbo._types import Bits
from qiskit_mbo.algorithms.search.effort import Size, tail_effort, usual_tail_shots
from qiskit_mbo.algorithms.search.settings import Settings
from qiskit_mbo.algorithms.search.state import State
from qiskit_mbo.algorithms.trainers.ansatz import TailAnsatz
from qiskit_mbo.algorithms.trainers.dicke import tail_family
from qiskit_mbo.algorithms.trainers.interface import Trainer
from qiskit_mbo.algorithms.trainers.qaoa import RampTrainer
from qiskit_mbo.algorithms.trainers.tail import TailSearch, angles_near
from qiskit_mbo.algorithms.trainers.variational import JointTrainer, OptimizerTrainer
from qiskit_mbo.algorithms.trainers.vqe import TailFollowingVQE
from qiskit_mbo.algorithms.trainers.wrapped import SolverTrainer


class _FixedByTail(Trainer):
    """Step 3 is a ``TailFollowingVQE`` on H(y), from the best sample."""

    family_of = staticmethod(tail_family)

    def at_fixed_y(self, state: State) -> None:
        ansatz, experiment = cast(TailAnsatz, self.ansatz), self.experiment
        done = state.within.evaluations
        if not done:
            state.angles = angles_near(ansatz, self.best_sample(state), self.rng)
        if done < experiment.effort.fixed_y_evaluations and not experiment.must_end_step():
            vqe = (self.solver or TailFollowingVQE())._within(experiment, ansatz)
            self.result = vqe.compute_minimum_eigenvalue(self.operator(state))


class TailTrainer(_FixedByTail):
    """Follows the tail in both steps."""

    name, reps, only_ranks = "built-in", 1, True
    effort = staticmethod(tail_effort)

    @classmethod
    def usual_shots(cls, size: Size) -> int:
        return usual_tail_shots(size, super().usual_shots(size))

    def begin(self, state: State, near: Bits | None) -> None:
        if near is not None and not len(state.angles):
            state.angles = self.ansatz.first_angles(self.rng, near)

    def with_free_y(self, state: State) -> None:
        ansatz = cast(TailAnsatz, self.ansatz)
        TailSearch(self.experiment, ansatz, self.cost, self.improve, self.rng, self.suggest).run(
            state
        )


class _JointThenTail(_FixedByTail, JointTrainer):
    pass


class _JointThenSolver(SolverTrainer, JointTrainer):
    pass


def choose_trainer(settings: Settings, resumed: object = None) -> type[Trainer]:
    """``resumed`` is the trainer that a checkpoint names: QAOA once had an optimizer by default."""
    per_sample: type[Trainer]
    joint: type[Trainer]
    if isinstance(settings.solver, TailFollowingVQE):
        per_sample, joint = TailTrainer, _JointThenTail
    elif settings.solver is not None:
        per_sample, joint = SolverTrainer, _JointThenSolver
    elif settings.family in ("ry", "constrained") and settings.optimizer is None:
        per_sample, joint = TailTrainer, JointTrainer
    elif settings.family == "qaoa" and settings.optimizer is settings.initial_point is None:
        per_sample = OptimizerTrainer if resumed == OptimizerTrainer.name else RampTrainer
        joint = JointTrainer
    else:
        per_sample, joint = OptimizerTrainer, JointTrainer
    return joint if settings.slack == "joint" else per_sample
