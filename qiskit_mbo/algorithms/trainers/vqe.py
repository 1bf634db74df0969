"""The built-in trainer as a ``SamplingVQE``."""

import copy
import time
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.passmanager import BasePassManager
from qiskit.primitives import BaseSamplerV2
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit_optimization.minimum_eigensolvers import SamplingVQE, SamplingVQEResult
from qiskit_optimization.minimum_eigensolvers.list_or_dict import ListOrDict

from qiskit_mbo._types import Seed
from qiskit_mbo.algorithms.heuristics.schedule import Improvement
from qiskit_mbo.algorithms.search.costs import PenalizedCost
from qiskit_mbo.algorithms.search.effort import Size, either, tail_effort
from qiskit_mbo.algorithms.search.experiment import Experiment, SolverCallback
from qiskit_mbo.algorithms.search.limits import Limits
from qiskit_mbo.algorithms.search.settings import Settings, generator
from qiskit_mbo.algorithms.search.state import Sampled, State, Step
from qiskit_mbo.algorithms.trainers.ansatz import RyAnsatz, TailAnsatz, own_copy
from qiskit_mbo.algorithms.trainers.dicke import tail_family
from qiskit_mbo.algorithms.trainers.interface import Diagonal, solver_result
from qiskit_mbo.algorithms.trainers.tail import TailSearch, angles_near, concentrate
from qiskit_mbo.sampling import AnsatzSampler, ry_ansatz
from qiskit_mbo.sampling.devices.device import Device

_SHOTS = 1024


class TailFollowingVQE(SamplingVQE):
    """A CVaR ``SamplingVQE`` that needs one circuit an evaluation, however many angles it has.

    It has no optimizer. Each evaluation turns the angles so that the mean of every bit moves
    toward its mean over the best samples, and it starts again when that stalls. It uses no
    heuristic. ``SlackCyclingOptimizer`` runs it as step 3, and takes one as its solver.

    Args:
        sampler: A ``BaseSamplerV2``. The default is :class:`~qiskit_mbo.AnsatzSampler`.
        ansatz: A circuit from :func:`~qiskit_mbo.sampling.ry_ansatz` or
            :func:`~qiskit_mbo.sampling.constrained_ansatz`. The default fits each operator.
        aggregation: α, the share of the best samples that CVaR averages; 0.1 by default.
        shots: Shots per evaluation.
        maxiter: The most evaluations in the search, and again in the closing concentration.
        restarts: How often it starts again. By default it goes on until that stops helping.
        initial_point: The first angles.
        callback: Called with the count, the angles, the CVaR and metadata of each evaluation.
        pass_manager: Transpiles the circuit, once.
        seed: Makes a simulated run repeatable.

    >>> from qiskit.quantum_info import SparsePauliOp
    >>> operator = SparsePauliOp(["ZZ", "IZ"], [1.0, 0.5])
    >>> best = TailFollowingVQE(seed=1).compute_minimum_eigenvalue(operator).best_measurement
    >>> best["bitstring"], best["value"]
    ('01', -1.5)
    """

    def __init__(
        self,
        sampler: BaseSamplerV2 | None = None,
        ansatz: QuantumCircuit | None = None,
        *,
        aggregation: float | None = None,
        shots: int | None = None,
        maxiter: int | None = None,
        restarts: int | None = None,
        initial_point: ArrayLike | None = None,
        callback: SolverCallback | None = None,
        pass_manager: BasePassManager | None = None,
        seed: Seed = None,
    ) -> None:
        # The base class would warn of any other sampler, which this one transpiles for itself.
        given: Any = {"ansatz": ansatz, "optimizer": None, "initial_point": initial_point}
        super().__init__(AnsatzSampler(), aggregation=aggregation, callback=callback, **given)
        vars(self).update(sampler=sampler, pass_manager=pass_manager)
        self.seed = seed
        self.shots, self.maxiter, self.restarts = shots, maxiter, restarts
        self._host: tuple[Experiment, TailAnsatz] | None = None
        Settings(**self._settings())

    def _settings(self) -> dict[str, Any]:
        names = "sampler", "ansatz", "shots", "maxiter", "restarts", "initial_point"
        given = {name: getattr(self, name) for name in (*names, "pass_manager", "seed")}
        return given | {"alpha": self.aggregation}

    def _within(self, experiment: Experiment, ansatz: TailAnsatz) -> "TailFollowingVQE":
        """A copy that goes on from where a run stands, under that run's limits."""
        hosted = copy.copy(self)
        hosted._host = experiment, ansatz
        return hosted

    def compute_minimum_eigenvalue(
        self,
        operator: BaseOperator | Diagonal,
        aux_operators: ListOrDict[BaseOperator] | None = None,
    ) -> SamplingVQEResult:
        """Minimize a diagonal operator. The final circuit is concentrated on the best sample.

        Args:
            operator: A sum of I and Z terms.
            aux_operators: Diagonal operators, whose means are taken over the final samples.
        """
        began, diagonal = time.monotonic(), Diagonal.of(operator)
        listed = (
            aux_operators if isinstance(aux_operators, dict) else enumerate(aux_operators or ())
        )
        others = {key: Diagonal.of(op) for key, op in dict(listed).items() if op is not None}
        experiment, ansatz = self._host or self._search(diagonal)
        state = experiment.state
        concentrate(state, experiment, ansatz, diagonal.energies)
        assert state.last is not None
        count = state.within.evaluations if self._host else len(state.history)
        result = solver_result(ansatz, state.last, diagonal, experiment.effort.alpha, count)
        result.optimizer_time = time.monotonic() - began
        means: Any = {key: _mean(other, state.last) for key, other in others.items()}
        if isinstance(aux_operators, dict):
            result.aux_operators_evaluated = means
        elif aux_operators is not None:
            result.aux_operators_evaluated = list(map(means.get, range(len(aux_operators))))
        return result

    def _search(self, operator: Diagonal) -> tuple[Experiment, TailAnsatz]:
        settings, width = Settings(**self._settings()), operator.num_qubits
        rng = generator(either(self.seed, settings.sampler_seed))
        device = Device(sampler=settings.sampler, pass_manager=self.pass_manager, rng=rng)
        ansatz: TailAnsatz
        if not isinstance(self.ansatz, QuantumCircuit):
            ansatz = RyAnsatz(ry_ansatz(width, 1, device.entanglement(width)))
        else:
            ansatz = tail_family(own_copy(self.ansatz, width))
        size = Size(width, ansatz.num_angles, 0, is_costly=False, is_builtin=device.is_builtin)
        effort = tail_effort(settings, self.shots or device.default_shots or _SHOTS, size)
        if self.restarts is None and device.is_builtin:
            # With no rows to get caught in, a start ends soon and few are needed.
            effort = replace(effort, patience=5 + width // 8, restart_patience=3 + width // 4)
        none = np.zeros(0)
        first = none if self.initial_point is None else ansatz.checked(self.initial_point)
        state, limits = State(first, none, none), Limits(None, device.job_log)
        experiment = Experiment(state, device, ansatz.prepare, operator, effort, limits)
        if callback := self.callback:
            experiment.solver_callback = lambda _, *rest: callback(len(state.history), *rest)
        cost = PenalizedCost([], 1.0, none, none, is_exact=True)
        TailSearch(experiment, ansatz, cost, Improvement(), rng).run(state)
        assert state.best.bits is not None
        state.angles = angles_near(ansatz, state.best.bits, rng)
        experiment.enter(Step.FIXED_Y)
        return experiment, ansatz


def _mean(operator: Diagonal, last: Sampled) -> tuple[float, dict[str, int]]:
    mean = np.average(operator.energies(last.bits), weights=last.weights)
    return float(mean), {"shots": last.bits.shape[1]}
