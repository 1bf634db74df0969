"""Several solves in a row, under one optimizer's time limit and caps."""

import math
from dataclasses import replace
from inspect import signature

from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import OptimizationAlgorithm, OptimizationResult

from qiskit_mbo._types import Clock, Floats
from qiskit_mbo.algorithms.search.limits import Allowance, countdown
from qiskit_mbo.problems.form.arrays import ProgramArrays

_LEAST_SECONDS = 1e-3


class StagedOptimizer(OptimizationAlgorithm):
    """An optimizer that can make one solve of a task that has several."""

    #: :meta private:
    is_exact = False

    @property
    def allowance(self) -> Allowance:
        """:meta private:"""
        return Allowance()

    def for_stage(
        self, index: int, count: int, share: Allowance | None = None
    ) -> "StagedOptimizer":
        """A copy for solve number ``index`` of ``count``, which share the time and the caps.

        :meta private:
        """
        return self

    def solve_once(
        self, program: QuadraticProgram, arrays: ProgramArrays, start: Floats | None
    ) -> OptimizationResult:
        """Solve for one objective, within the bounds of ``arrays``.

        :meta private:
        """
        return solve_from(self, program, start)


class _Foreign(StagedOptimizer):
    """Another package's optimizer, which keeps its own limits."""

    def __init__(self, optimizer: OptimizationAlgorithm) -> None:
        self._optimizer = optimizer

    def get_compatibility_msg(self, problem: QuadraticProgram) -> str:
        return self._optimizer.get_compatibility_msg(problem)

    def solve(
        self, problem: QuadraticProgram, initial_solution: Floats | None = None
    ) -> OptimizationResult:
        return solve_from(self._optimizer, problem, initial_solution)


def staged(optimizer: OptimizationAlgorithm) -> StagedOptimizer:
    """Any optimizer, as one that a task can use."""
    return optimizer if isinstance(optimizer, StagedOptimizer) else _Foreign(optimizer)


def solve_from(
    optimizer: OptimizationAlgorithm, program: QuadraticProgram, start: Floats | None
) -> OptimizationResult:
    """Solve, from ``start`` if the optimizer takes one."""
    takes_start = start is not None and "initial_solution" in signature(optimizer.solve).parameters
    return optimizer.solve(program, **{"initial_solution": start} if takes_start else {})


class Stages:
    """Runs up to ``count`` solves. Each has an equal part of the caps, and its own checkpoint."""

    def __init__(
        self,
        optimizer: OptimizationAlgorithm,
        count: int,
        allowance: Allowance | None = None,
        seconds_left: Clock | None = None,
    ) -> None:
        self._optimizer, self._count = staged(optimizer), count
        self._allowance = allowance or self._optimizer.allowance
        self.seconds_left = seconds_left or countdown(self._allowance.time_limit)
        self.results: list[OptimizationResult] = []

    @property
    def is_over(self) -> bool:
        """Whether time is up, or the last solve was stopped."""
        return bool(self.results) and (ended_early(self.results[-1]) or self.seconds_left() <= 0)

    def solve(
        self,
        index: int,
        program: QuadraticProgram,
        arrays: ProgramArrays,
        start: Floats | None,
        share: float = 1.0,
        closing: float = 0.0,
    ) -> OptimizationResult:
        """Solve ``program``, whose arrays these are, in a ``share`` of the time that is left.

        ``closing`` is the seconds of that share which the caller needs afterwards.
        """
        seconds = max(share * self.seconds_left() - closing, _LEAST_SECONDS)
        granted = replace(self._allowance, time_limit=seconds if seconds < math.inf else None)
        stage = self._optimizer.for_stage(index, self._count, granted)
        self.results.append(stage.solve_once(program, arrays, start))
        return self.results[-1]


def stop_reason_of(result: OptimizationResult) -> str:
    """An empty text for the results of other packages, which give none."""
    return getattr(result, "stop_reason", "")


def ended_early(result: OptimizationResult) -> bool:
    """Whether the user or a failure stopped the solve, so that no other should follow."""
    return stop_reason_of(result) in ("interrupted", "callback", "sampler_failed")


def withdraw_claim(result: OptimizationResult) -> None:
    """Take back a proof that holds for one stage, but not for the problem that the user gave."""
    if stop_reason_of(result) == "optimal":
        vars(result)["stop_reason"] = "finished"
