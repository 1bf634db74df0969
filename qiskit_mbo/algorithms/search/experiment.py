"""A circuit on its sampler, with the limits, the checkpoint and the callbacks around each job."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from qiskit_mbo._input_error import SamplingFailed
from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.results.records import Callback, HistoryEntry
from qiskit_mbo.algorithms.search.settings import Limits, WorkersFailed, warn
from qiskit_mbo.algorithms.search.state import Checkpoint, Sampled, State, Step, StepState
from qiskit_mbo.algorithms.search.strategy import Effort
from qiskit_mbo.problems.evaluation import Evaluation
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.devices.job_log import BudgetExhausted, OutOfTime
from qiskit_mbo.sampling.jobs import Draw, Shots

SolverCallback = Callable[[int, Floats, float, dict[str, int]], None]

STOP_REASONS: dict[type[BaseException], str] = {
    OutOfTime: "time_limit",
    BudgetExhausted: "budget",
    SamplingFailed: "sampler_failed",
    WorkersFailed: "workers_failed",
    KeyboardInterrupt: "interrupted",
    StopIteration: "callback",
}


def stop_reason(error: BaseException) -> str:
    """Why ``error`` ends a run that has an answer. A failure is also warned of."""
    reason = next(reason for kind, reason in STOP_REASONS.items() if isinstance(error, kind))
    if failed := {"sampler_failed": "Sampling", "workers_failed": "The workers"}.get(reason):
        warn(f"{failed} failed, so the result is the best so far. {error}")
    return reason


class Judge(Protocol):
    """Says what strings are worth."""

    def evaluate(self, bits: Bits, share: float = 1.0, weights: Floats | None = None) -> Evaluation:
        """Cost the columns of ``bits``: at least the best, and the best ``share`` by weight."""

    def best_of(self, bits: Bits, evaluation: Evaluation) -> tuple[int, float, float]:
        """The best sample: its column, violation and cost."""


@dataclass
class Experiment:
    """All that a trainer sees of the world. ``senses`` are those of the cost and of the best."""

    state: State
    device: Device
    prepare: Callable[[Device], Draw]
    judge: Judge
    effort: Effort
    limits: Limits
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    senses: tuple[int, int] = (1, 1)
    callback: Callback | None = None
    solver_callback: SolverCallback | None = None
    keeps_pool: bool = False
    is_cut_short: bool = False
    _observed: list[tuple[Floats, int]] = field(default_factory=list)

    @cached_property
    def _sample(self) -> Draw:
        return self.prepare(self.device)

    def draw(self, values: Floats) -> list[Shots]:
        """Run one job, with a row of parameter values for each circuit."""
        return self._sample(values, self.effort.shots)

    def observe(
        self, shots: Shots, angles: Floats, values: Floats, share: float, source: str = "circuits"
    ) -> Evaluation:
        """Cost the best ``share`` of a circuit's samples, and keep all as the latest."""
        evaluation = self.offer(shots.bits, source, share, shots.weights)
        self.state.last = Sampled(angles, values, shots.bits, shots.weights)
        self._observed.append((angles, shots.num_shots))
        return evaluation

    def offer(
        self, bits: Bits, source: str, share: float = 1.0, weights: Floats | None = None
    ) -> Evaluation:
        """Cost strings, and keep the best if it beats the answer so far."""
        self.checkpoint.invalidate()
        evaluation = self.judge.evaluate(bits, share, weights)
        costed = evaluation.among(bits)[0]
        column, violation, cost = self.judge.best_of(costed, evaluation)
        self.state.best.offer(costed[:, column], violation, cost, source)
        if self.keeps_pool:
            self.state.pool.offer(costed, evaluation.cost, evaluation.violation)
        if evaluation.is_cut:
            raise OutOfTime
        return evaluation

    def record(self, costs: list[float]) -> None:
        """Close a job whose evaluations are all in the state: log them, save, and call back."""
        state, observed, self._observed = self.state, self._observed, []
        best = self.senses[1] * state.best.cost + 0.0 if state.best.is_feasible else None
        step, planned = int(state.step), self.effort.planned_evaluations
        for number, cost in enumerate(costs, len(state.history) + 1):
            share = min(1.0, number / planned)
            seen = self.senses[0] * cost + 0.0
            state.history.append(HistoryEntry(number, state.cycle, step, seen, best, share))
        first = state.within.evaluations + 1
        state.within.evaluations += len(costs)
        self.checkpoint.commit(state, state.best)
        if self.solver_callback:
            for index, (angles, shots) in enumerate(observed):
                self.solver_callback(first + index, angles, costs[index], {"shots": shots})
        if self.callback:
            for entry in state.history[-len(costs) :]:
                self.callback(entry)

    def enter(self, step: Step) -> None:
        self.state.step, self.state.within = step, StepState()
        self.checkpoint.commit(self.state, self.state.best)

    def _closing(self) -> tuple[int, int]:
        """The shots of a job, and the jobs that follow this step."""
        effort = self.effort
        has_step_3 = self.state.step is Step.FREE_Y and effort.cycles > 0
        shots = self.device.billed_shots(effort.shots) * effort.sets_per_job
        return shots, 1 + has_step_3 * effort.fixed_y_evaluations

    def jobs_left_in_step(self) -> int:
        """How many jobs of step 1 may follow the one that is being learned from."""
        evaluations = self.effort.search_evaluations - self.state.within.evaluations - 1
        planned = evaluations // self.effort.sets_per_job
        return int(max(0, min(planned, self.limits.spare_jobs(*self._closing()))))

    def must_end_step(self) -> bool:
        """Whether time or budget leave no room for another job in this step."""
        state = self.state
        reason = state.last and self.limits.nearly_reached(*self._closing())
        if reason:
            # What follows is a short cut, so a resumed run must go on from here.
            self.checkpoint.freeze()
            self.is_cut_short, state.stop_reason = True, reason
        return bool(reason)
