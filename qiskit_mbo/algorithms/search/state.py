"""The best point so far, and all else that a run needs to go on from where it stands.

A checkpoint stores these fields by name: a change here is a new checkpoint version.
"""

from bisect import bisect_right
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property

import numpy as np

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.results.records import POOL_SIZE, Contribution, HistoryEntry

_TIES_SEEN = 4


def is_better(violation: float, cost: float, than_violation: float, than_cost: float) -> bool:
    """Less violation comes first, then less cost. Rounding noise is no improvement."""
    if abs(violation - than_violation) > 1e-12 * min(violation, than_violation):
        return violation < than_violation
    return cost < than_cost - 1e-15 * abs(cost)


def best_column(violation: Floats, cost: Floats) -> int:
    """The cheapest of the least violating samples."""
    return int(np.where(violation == violation.min(), cost, np.inf).argmin())


@dataclass
class Incumbent:
    """The cheapest feasible point offered, or failing that the least violating."""

    bits: Bits | None = None
    violation: float = np.inf
    cost: float = np.inf
    found_by: str = ""
    contributions: dict[str, Contribution] = field(default_factory=dict)
    # The bits with a heuristic's y, which a local solver might not find again from the bits.
    point: Floats | None = None

    @property
    def is_feasible(self) -> bool:
        return self.violation == 0

    @property
    def standing(self) -> tuple[float, float]:
        return self.violation, self.cost

    def offer(
        self, bits: Bits, violation: float, cost: float, source: str, point: Floats | None = None
    ) -> bool:
        """Keep the point if it is better, and credit ``source`` with the gain."""
        if not is_better(violation, cost, self.violation, self.cost):
            return False
        is_same = self.bits is not None and np.array_equal(bits, self.bits)
        if self.violation == violation and is_same and cost > self.cost - 1e-9 * abs(cost):
            return False
        # A better y for the same bits is still owed to whoever found the bits.
        source = self.found_by if is_same and self.is_feasible else source
        if violation == 0:
            gain = Contribution(1, self.cost - cost if self.is_feasible else 0.0)
            self.contributions[source] = self.contributions.get(source, Contribution()) + gain
        self.bits, self.violation, self.cost, self.found_by = bits.copy(), violation, cost, source
        self.point = point
        return True


@dataclass(frozen=True)
class Elite:
    """A good point, in the variables that the heuristics search."""

    point: Floats
    violation: float
    cost: float

    @property
    def standing(self) -> tuple[float, float]:
        return self.violation, self.cost

    def beats(self, other: "Elite") -> bool:
        """Whether it is better by more than a solver's last digits."""
        cost = self.cost + 1e-7 * abs(self.cost)
        return is_better(1.001 * self.violation, cost, other.violation, other.cost)


@dataclass
class Record:
    """How one heuristic has done. Work and reward fade as the run goes on."""

    work: float = 0.0
    reward: float = 0.0
    calls: int = 0
    share: float = 0.3  # Of the integers, which its next neighborhood leaves free.


@dataclass
class Memory:
    """What the heuristics have learned."""

    elites: list[Elite] = field(default_factory=list)  # The best first.
    records: dict[str, Record] = field(default_factory=dict)
    work: float = 0.0  # The nominal seconds that they have spent in all.
    credit: float = 0.0  # The work that they may still do before the next circuit.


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
        if not len(wanted := ((violation == 0) & (cost < worst)).nonzero()[0]):
            return
        # Most of these are repeats. Each cost that is new gets a look, and a few of the ties.
        known, offered = np.array([*self.costs, np.inf]), cost[wanted]
        if len(fresh := wanted[known[known.searchsorted(offered)] != offered]):
            fresh = fresh[np.unique(cost[fresh], return_index=True)[1][:POOL_SIZE]]
        for column in (*fresh, *wanted[:_TIES_SEEN]):
            if (key := hash(bits[:, column].tobytes())) not in self._known:
                self._known.add(key)
                place = bisect_right(self.costs, cost[column])
                self.strings.insert(place, bits[:, column].copy())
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
