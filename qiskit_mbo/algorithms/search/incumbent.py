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
    """The cheapest feasible point offered, or failing that the least violating."""

    bits: Bits | None = None
    violation: float = np.inf
    cost: float = np.inf
    found_by: str = ""
    contributions: dict[str, Contribution] = field(default_factory=dict)

    @property
    def is_feasible(self) -> bool:
        return self.violation == 0

    def offer(self, bits: Bits, violation: float, cost: float, source: str) -> bool:
        """Keep the point if it is better, and credit ``source`` with the gain."""
        if not is_better(violation, cost, self.violation, self.cost):
            return False
        if self.violation == violation and np.array_equal(bits, self.bits):  # type: ignore[arg-type]
            return False
        if violation == 0:
            gain = Contribution(1, self.cost - cost if self.is_feasible else 0.0)
            self.contributions[source] = self.contributions.get(source, Contribution()) + gain
        self.bits, self.violation, self.cost, self.found_by = bits.copy(), violation, cost, source
        return True
