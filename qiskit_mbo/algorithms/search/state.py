"""Everything that a run needs to go on from where it stands.

A checkpoint stores these fields by name: a change here is a new checkpoint version.
"""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.results.records import POOL_SIZE, HistoryEntry
from qiskit_mbo.algorithms.search.incumbent import Incumbent, Memory
from qiskit_mbo.problems.form.structure import distinct_columns


class Step(IntEnum):
    """Where a run stands, by the paper's numbers. Step 2 runs no circuit, so none rests in it."""

    FREE_Y = 1
    FIXED_Y = 3
    FINAL_SAMPLING = 4
    DONE = 5


@dataclass
class Chain:
    """One start of the built-in trainer."""

    angles: Floats
    weights: Floats
    best: Incumbent = field(default_factory=Incumbent)
    stalled: int = 0
    age: int = 0
    is_warm: bool = False


@dataclass
class Sampled:
    """The latest circuit and what was measured from it."""

    angles: Floats
    values: Floats
    bits: Bits
    weights: Floats | None


@dataclass
class StepState:
    """What is known only within one step."""

    evaluations: int = 0
    chains: list[Chain] = field(default_factory=list)
    leader: Chain | None = None
    starts: int = 0
    fruitless_starts: int = 0
    # The digest and value of each point that a general optimizer asked for. Its own state is out
    # of reach, so it resumes by being run again on these answers.
    tape: list[tuple[int, float]] = field(default_factory=list)
    seed: int | None = None


@dataclass
class Pool:
    """The cheapest distinct feasible strings that a run has met, the best first."""

    strings: list[Bits] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)

    def offer(self, bits: Bits, cost: Floats, violation: Floats) -> None:
        worst = self.costs[-1] if len(self.costs) == POOL_SIZE else np.inf
        wanted = np.flatnonzero((violation == 0) & (cost < worst))
        # Equal strings have equal costs, so this spares a look at most repeats.
        _, first = np.unique(cost[wanted], return_index=True)
        if len(first) > POOL_SIZE:
            wanted = wanted[cost[wanted] <= cost[wanted[first[POOL_SIZE - 1]]]]
        if not len(wanted):
            return
        strings = np.column_stack([*self.strings, bits[:, wanted]])
        costs = np.concatenate([self.costs, cost[wanted]])
        distinct = np.sort(distinct_columns(strings)[0])
        kept = distinct[np.argsort(costs[distinct], kind="stable")[:POOL_SIZE]]
        self.strings, self.costs = list(strings.T[kept]), costs[kept].tolist()


@dataclass
class State:
    """A run."""

    angles: Floats
    y: Floats
    slacks: Floats
    weights: Floats = field(default_factory=lambda: np.zeros(0))
    cycle: int = 1
    step: Step = Step.FREE_Y
    within: StepState = field(default_factory=StepState)
    best: Incumbent = field(default_factory=Incumbent)
    last: Sampled | None = None
    history: list[HistoryEntry] = field(default_factory=list)
    stop_reason: str = "converged"
    pool: Pool = field(default_factory=Pool)
    memory: Memory = field(default_factory=Memory)

    def enter(self, step: Step) -> None:
        self.step, self.within = step, StepState()
