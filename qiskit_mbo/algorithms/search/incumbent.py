"""The best point so far, and who found it."""

from dataclasses import dataclass, field

import numpy as np

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.results.records import Contribution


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
    """The cheapest feasible point offered, or failing that the least violating.

    Attributes:
        point: The bits with their ``y``, where a heuristic found that too. A local solver might
            not find it again from the bits alone.
    """

    bits: Bits | None = None
    violation: float = np.inf
    cost: float = np.inf
    found_by: str = ""
    contributions: dict[str, Contribution] = field(default_factory=dict)
    point: Floats | None = None

    @property
    def is_feasible(self) -> bool:
        return self.violation == 0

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
    """How one heuristic has done. Work and reward fade as the run goes on.

    Attributes:
        share: The share of the integers that its next neighborhood leaves free.
    """

    work: float = 0.0
    reward: float = 0.0
    calls: int = 0
    share: float = 0.3


@dataclass
class Memory:
    """What the heuristics have learned. A checkpoint stores it.

    Attributes:
        elites: The pool of good points, best first.
        work: The nominal seconds that they have spent in all.
        credit: The work that they may still do before the next circuit.
    """

    elites: list[Elite] = field(default_factory=list)
    records: dict[str, Record] = field(default_factory=dict)
    work: float = 0.0
    credit: float = 0.0
