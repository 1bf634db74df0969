"""Tail-following: one circuit per evaluation, however many angles it has.

Each evaluation turns the last layer so that the mean of every bit moves toward its mean over the
best share α of the samples. It needs only the samples, so it runs on hardware as it stands.
This is the cross-entropy method (Rubinstein, 1999) on a circuit.
"""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.passmanager import BasePassManager
from qiskit.primitives import BaseSamplerV2
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit_optimization.minimum_eigensolvers import SamplingVQE, SamplingVQEResult
from qiskit_optimization.minimum_eigensolvers.list_or_dict import ListOrDict
from scipy.special import expit, logit

from qiskit_mbo._types import Bits, Floats, Indices, Seed
from qiskit_mbo.algorithms.heuristics.portfolio import Improvement
from qiskit_mbo.algorithms.search.costs import PenalizedCost, lower_tail
from qiskit_mbo.algorithms.search.experiment import Experiment, SolverCallback
from qiskit_mbo.algorithms.search.settings import Limits, Settings, generator
from qiskit_mbo.algorithms.search.state import Chain, State, Step, StepState, best_column, is_better
from qiskit_mbo.algorithms.search.strategy import Size, either, tail_effort, usual_tail_shots
from qiskit_mbo.algorithms.trainers.ansatz import RyAnsatz, TailAnsatz, leaning, tail_family
from qiskit_mbo.algorithms.trainers.interface import Diagonal, Trainer, solver_result
from qiskit_mbo.problems.evaluation import Evaluation
from qiskit_mbo.sampling import AnsatzSampler, ry_ansatz
from qiskit_mbo.sampling.circuits.gates import own_copy
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.jobs import Shots


@dataclass(frozen=True)
class TailTuning:
    # How many bits of a sample may still differ from the best: at a new start, and at last.
    start_doubt: float = 1.5
    final_doubt: float = 0.1
    # A start near the answer reopens a share of the bits drawn from this range.
    reopened: tuple[float, float] = (0.2, 0.6)
    # This share of the starts ignores the answer, so that the search can leave its basin.
    fresh: float = 0.3
    # Learned penalties lead each start into the same basin, so this share draws its own.
    reweighed: float = 0.5
    # With few jobs, the log-odds of n bits must move about this many times √n in all.
    way: float = 3.0
    # A longer stride than this follows the noise of the tail.
    longest_reach: float = 4.0
    # Rows start lenient, so that the objective shapes the distribution, and end strict.
    tolerated: tuple[float, float] = (0.25, 0.08)
    # With this share of its jobs to go, a start with no feasible sample tolerates no broken row.
    last_chance: float = 0.4


TUNING = TailTuning()


@dataclass(frozen=True)
class Stride:
    """One move. The defaults are those of a run with many jobs."""

    # How many times the way from all samples to the tail it goes, in log-odds.
    reach: float = 1.0
    # How many bits of a sample may still differ from the tail's choice.
    doubt: float = 1.5
    # A row's weight settles where this share of the tail breaks it, and gets there at this rate.
    tolerated: float = 0.1
    adaption: float = 0.15
    # How often the weights adapt to this evaluation's own samples before the tail is taken.
    rehearsals: int = 0

    def target(self, overall: Floats, in_tail: Floats, tail_size: float) -> Floats:
        """The means to move toward."""
        if self.reach == 1:
            return in_tail
        overall = np.clip(overall, 1e-4, 1 - 1e-4)
        # A bit on which the whole tail agrees must not get infinite odds.
        shrunk = (tail_size * np.clip(in_tail, 0, 1) + overall) / (tail_size + 1)
        return expit(logit(overall) + self.reach * (logit(shrunk) - logit(overall)))


def long_stride(experiment: Experiment, chain: Chain, num_bits: int) -> Stride:
    """A move that covers the whole way in the jobs that are left: the fewer, the longer."""
    effort = experiment.effort
    later = min(experiment.jobs_left_in_step(), effort.lifetime - chain.age - 1)
    jobs = chain.age + 1 + later
    # Taking the tail moves n bits by about √(log(1/α) / n) each.
    way = TUNING.way * math.sqrt(num_bits / max(-math.log(effort.alpha), 1.0))
    tolerated = float(np.interp(chain.age, [0, max(jobs - 2, 1)], TUNING.tolerated))
    if later <= max(2, TUNING.last_chance * jobs) and not chain.best.is_feasible:
        tolerated = 0.0
    reach = min(max(way / jobs, 1.0), TUNING.longest_reach)
    return Stride(reach, min(2.5, 0.08 * max(num_bits, 6)), tolerated, adaption=0.5, rehearsals=8)


@dataclass
class TailSearch:
    """Step 1: trains on each sample's own best slack, and starts again whenever that stalls."""

    experiment: Experiment
    ansatz: TailAnsatz
    cost: PenalizedCost
    improve: Improvement
    rng: np.random.Generator
    suggest: Callable[[], Floats | None] = lambda: None

    def run(self, state: State) -> None:
        experiment, effort, step = self.experiment, self.experiment.effort, state.within
        while step.evaluations >= effort.search_evaluations or not experiment.must_end_step():
            while (
                len(step.chains) < effort.sets_per_job
                and step.starts <= effort.restarts
                and step.fruitless_starts < effort.restart_patience
            ):
                step.chains.append(self._start(state))
            chains = step.chains[: max(0, effort.search_evaluations - step.evaluations)]
            if not chains or (self.improve.is_done and state.last):
                state.stop_reason = "maxiter" if step.chains and not chains else "converged"
                break
            rows = np.array([self.ansatz.values(chain.angles) for chain in chains])
            drawn = experiment.draw(rows)
            if effort.is_timed and not step.evaluations:
                # Costing these samples can take long, so the heuristics begin at once.
                self.improve(drawn[0].bits, np.zeros(drawn[0].bits.shape[1]), 0)
            experiment.record(
                [self._advance(state, *each) for each in zip(chains, rows, drawn, strict=True)]
            )
        for chain in list(step.chains):
            self._finish(step, chain, None)
        self.improve.finish()
        if step.leader:
            state.angles, state.weights = step.leader.angles, step.leader.weights

    def _start(self, state: State) -> Chain:
        rng, size = self.rng, self.ansatz.num_qubits
        step, best = state.within, state.best.bits
        step.starts += 1
        weights = (step.leader.weights if step.leader else state.weights).copy()
        if step.starts == 1 and len(state.angles):
            return Chain(state.angles, weights)
        if step.starts > 1 and rng.random() < TUNING.reweighed:
            weights = rng.lognormal(size=len(weights))
        means, is_warm = np.full(size, 0.5), False
        if best is not None and state.best.is_feasible and rng.random() >= TUNING.fresh:
            reopened = rng.random(size) < rng.uniform(*TUNING.reopened)
            means = leaning(best, np.where(reopened, 0.5, min(0.25, TUNING.start_doubt / size)))
        elif (suggested := self.suggest()) is not None:
            means, is_warm = suggested, True
        return Chain(self.ansatz.angles_for(means, rng), weights, is_warm=is_warm)

    def _advance(self, state: State, chain: Chain, values: Floats, shots: Shots) -> float:
        """Learn from one evaluation, and return its CVaR."""
        effort, best = self.experiment.effort, state.best
        before = best.violation, best.cost
        is_first = chain.best.bits is None
        source = "warm_start" if is_first and chain.is_warm else "circuits"
        evaluation = self.experiment.observe(shots, chain.angles, values, effort.alpha, source)
        bits, weights = evaluation.among(shots.bits, shots.weights)
        # Where each job costs much, none of its samples may go unused.
        is_thrifty = effort.has_few_jobs
        stride = long_stride(self.experiment, chain, len(bits)) if is_thrifty else Stride()
        for _ in range(stride.rehearsals):
            self._adapt(chain, evaluation, *self._tail(chain, evaluation, weights)[1:], stride)
        costs, tail, shares = self._tail(chain, evaluation, weights)
        column = best_column(evaluation.violation, evaluation.cost)
        standing = float(evaluation.violation[column]), float(evaluation.cost[column])
        if is_thrifty or effort.is_wide or (is_first and state.within.starts > 1):
            # A new start's first samples are the most varied that repair and local search will see.
            self.improve(bits[:, tail], costs[tail], 0)
        improved = chain.best.offer(bits[:, column], *standing, "circuits")
        chain.stalled = 0 if improved else chain.stalled + 1
        chain.age += 1
        goes_on = chain.stalled < effort.patience and chain.age < effort.lifetime
        if goes_on or is_thrifty:
            overall, in_tail = _overall(shots), bits.take(tail, axis=1) @ shares
            target = stride.target(overall, in_tail, effort.alpha * shots.num_shots)
            wanted = _doubted(target, stride.doubt)
            chain.angles = self.ansatz.moved(chain.angles, overall, wanted, effort.rate)
            self._adapt(chain, evaluation, tail, shares, stride)
        if not goes_on:
            self._finish(state.within, chain, (bits[:, tail], costs[tail]))
        if is_better(best.violation, best.cost, *before):
            state.within.fruitless_starts = 0
        return float(costs[tail] @ shares)

    def _tail(
        self, chain: Chain, evaluation: Evaluation, weights: Floats | None
    ) -> tuple[Floats, Indices, Floats]:
        costs = self.cost(evaluation, chain.weights)
        return costs, *lower_tail(self.cost.ranks(costs), weights, self.experiment.effort.alpha)

    def _adapt(
        self, chain: Chain, evaluation: Evaluation, tail: Indices, shares: Floats, stride: Stride
    ) -> None:
        if len(chain.weights):
            broken = (evaluation.violations[:, tail] > 0) @ shares
            chain.weights = self.cost.adapted(
                chain.weights, broken, tolerated=stride.tolerated, rate=stride.adaption
            )

    def _finish(self, step: StepState, chain: Chain, tail: tuple[Bits, Floats] | None) -> None:
        best, leader = chain.best, step.leader and step.leader.best
        step.chains = [other for other in step.chains if other is not chain]
        step.fruitless_starts += 1
        if best.bits is None:
            return
        if not leader or is_better(best.violation, best.cost, leader.violation, leader.cost):
            step.leader = chain
        bits, costs = tail or (np.zeros((len(best.bits), 0), dtype=np.uint8), np.zeros(0))
        self.improve(np.column_stack([best.bits, bits]), np.r_[-np.inf, costs], step.starts)


def concentrate(experiment: Experiment, ansatz: TailAnsatz, operator: Diagonal) -> None:
    """Step 3: train on fixed energies until most of the weight is on the lowest."""
    state, effort = experiment.state, experiment.effort
    while True:
        values = ansatz.values(state.angles)
        (shots,) = experiment.draw(values[None])
        experiment.observe(shots, state.angles, values, 0.0)
        energies = operator.energies(shots.bits)
        tail, shares = lower_tail(energies, shots.weights, effort.alpha)
        wanted = _doubted(shots.bits.take(tail, axis=1) @ shares, TUNING.final_doubt)
        state.angles = ansatz.moved(state.angles, _overall(shots), wanted, max(effort.rate, 0.5))
        experiment.record([float(energies[tail] @ shares)])
        if state.within.evaluations >= effort.fixed_y_evaluations or experiment.must_end_step():
            return


def angles_near(ansatz: TailAnsatz, bits: Bits, rng: np.random.Generator) -> Floats:
    """Angles that put about half of the weight on ``bits``."""
    return ansatz.angles_for(leaning(bits, min(0.25, 0.7 / len(bits))), rng)


def _overall(shots: Shots) -> Floats:
    """Each bit's mean over all samples."""
    bits, count = shots.bits, shots.bits.shape[1]
    if shots.weights is not None:
        return bits @ shots.weights
    return bits.sum(axis=1, dtype=np.min_scalar_type(count)) / count


def _doubted(means: Floats, doubt: float) -> Floats:
    """``means``, kept so far from 0 and 1 that ``doubt`` bits of a sample differ."""
    margin = doubt / max(len(means), 6)
    return np.minimum(np.maximum(means, margin), 1 - margin)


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
        # If set, it goes on from where that run stands, under that run's limits.
        self._host: tuple[Experiment, TailAnsatz] | None = None
        Settings(**self._settings())

    def _settings(self) -> dict[str, Any]:
        names = "sampler", "ansatz", "shots", "maxiter", "restarts", "initial_point"
        given = {name: getattr(self, name) for name in (*names, "pass_manager", "seed")}
        return given | {"alpha": self.aggregation}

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
        given: Any = aux_operators or ()
        is_named = isinstance(aux_operators, dict)
        listed = dict(given if is_named else enumerate(given))
        others = {key: Diagonal.of(other) for key, other in listed.items() if other is not None}
        experiment, ansatz = self._host or self._search(diagonal)
        state = experiment.state
        concentrate(experiment, ansatz, diagonal)
        assert state.last is not None
        count = state.within.evaluations if self._host else len(state.history)
        result = solver_result(ansatz, state.last, diagonal, experiment.effort.alpha, count)
        result.optimizer_time = time.monotonic() - began
        if aux_operators is not None:
            means: Any = {key: other.mean(state.last) for key, other in others.items()}
            result.aux_operators_evaluated = means if is_named else list(map(means.get, listed))
        return result

    def _search(self, operator: Diagonal) -> tuple[Experiment, TailAnsatz]:
        settings, width = Settings(**self._settings()), operator.num_qubits
        rng = generator(either(self.seed, settings.sampler_seed))
        device = Device(sampler=settings.sampler, pass_manager=self.pass_manager, rng=rng)
        if isinstance(self.ansatz, QuantumCircuit):
            ansatz = tail_family(own_copy(self.ansatz, width))
        else:
            ansatz = RyAnsatz(ry_ansatz(width, 1, device.entanglement(width)))
        size = Size(width, ansatz.num_angles, 0, is_costly=False, is_builtin=device.is_builtin)
        effort = tail_effort(settings, self.shots or device.default_shots or Trainer.shots, size)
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


class FixedByTail(Trainer):
    """Step 3 is a ``TailFollowingVQE`` on H(y), from the best sample."""

    family_of = staticmethod(tail_family)
    ansatz: TailAnsatz

    def at_fixed_y(self, state: State) -> None:
        ansatz, experiment, done = self.ansatz, self.experiment, state.within.evaluations
        if not done:
            state.angles = angles_near(ansatz, self.best_sample(state), self.rng)
        if done < experiment.effort.fixed_y_evaluations and not experiment.must_end_step():
            vqe = copy.copy(self.settings.solver or TailFollowingVQE())
            vqe._host = experiment, ansatz
            self.result = vqe.compute_minimum_eigenvalue(self.operator(state))


class TailTrainer(FixedByTail):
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
        experiment, rng = self.experiment, self.rng
        TailSearch(experiment, self.ansatz, self.cost, self.improve, rng, self.suggest).run(state)
