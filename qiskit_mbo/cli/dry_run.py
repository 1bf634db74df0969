"""``--dry-run``: what a command would ask of the sampler."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import (
    OptimizationAlgorithm,
    OptimizationResult,
    OptimizationResultStatus,
)

from qiskit_mbo.algorithms import RunPlan
from qiskit_mbo.algorithms.search.limits import Allowance
from qiskit_mbo.cli.solvers import quantum_optimizer
from qiskit_mbo.cli.terminal import EXIT_ANSWER, show, show_json

_MOST_SECONDS = 10.0


def dry_run(arguments: Namespace, task: Callable[[OptimizationAlgorithm], Any]) -> int:
    """Print the plan of ``task``: the widest circuit, and the bill of all its solves."""
    planner = _DryRun(arguments, [])
    task(planner)
    plans = planner.plans or [RunPlan("none", 0, 0, 0, 0, 0)]
    plan = replace(
        max(plans, key=lambda plan: plan.num_qubits),
        jobs=_total([plan.jobs for plan in plans]),
        shots=_total([plan.shots for plan in plans]),
        qpu_seconds=_total([plan.qpu_seconds for plan in plans]),
    )
    show_json(asdict(plan)) if arguments.json else show(str(plan))
    return EXIT_ANSWER


def _total(counts: list[Any]) -> Any:
    return None if None in counts else round(sum(counts), 6)


class _DryRun(OptimizationAlgorithm):
    """Notes the plan for each problem that it is given, and solves none."""

    def __init__(
        self, arguments: Namespace, plans: list[RunPlan], stage: tuple[int, int] = (0, 1)
    ) -> None:
        self._arguments, self.plans, self._stage = arguments, plans, stage

    @property
    def allowance(self) -> Allowance:
        """A batch's own heuristics run as they would, since they decide which solves follow."""
        limit = self._arguments.time_limit and min(self._arguments.time_limit, _MOST_SECONDS)
        return replace(
            quantum_optimizer(self._arguments).allowance, time_limit=limit, checkpoint=None
        )

    def for_stage(self, index: int, count: int, share: Allowance | None = None) -> "_DryRun":
        return _DryRun(self._arguments, self.plans, (index, count))

    def get_compatibility_msg(self, problem: QuadraticProgram) -> str:
        return ""

    def solve(self, problem: QuadraticProgram) -> OptimizationResult:
        arguments = self._arguments
        # What presolve decides in a later stage depends on the answers to those before it.
        presolve = not (arguments.no_presolve or self._stage[0])
        optimizer = quantum_optimizer(arguments, time_limit=arguments.time_limit, presolve=presolve)
        self.plans.append(optimizer.for_stage(*self._stage).dry_run(problem))
        return OptimizationResult(None, None, problem.variables, OptimizationResultStatus.FAILURE)
