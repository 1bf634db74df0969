"""Everything that a run needs to go on from where it stands.

A checkpoint stores these fields by name: a change here is a new checkpoint version.
"""

from bisect import bisect_right
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property

import numpy as np

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.results.records import POOL_SIZE, HistoryEntry
from qiskit_mbo.algorithms.search.incumbent import Incumbent, Memory

_TIES_SEEN = 4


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
        # Most of these are repeats. Each cost that is new gets a look, and a few of the ties.
        known = np.array([*self.costs, np.inf])
        fresh = wanted[known[known.searchsorted(cost[wanted])] != cost[wanted]]
        if len(fresh):
            fresh = fresh[np.unique(cost[fresh], return_index=True)[1][:POOL_SIZE]]
        for column in (*fresh, *wanted[:_TIES_SEEN]):
            string, place = bits[:, column].copy(), bisect_right(self.costs, cost[column])
            if place < POOL_SIZE and (key := hash(string.tobytes())) not in self._known:
                self._known.add(key)
                self.strings.insert(place, string)
                self.costs.insert(place, float(cost[column]))
        del self.strings[POOL_SIZE:], self.costs[POOL_SIZE:]

    @cached_property
    def _known(self) -> set[int]:
        return {hash(string.tobytes()) for string in self.strings}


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
