"""Everything that a decomposition needs to go on from where it stands.

A checkpoint stores these fields by name: a change here is a new checkpoint version.
"""

from dataclasses import dataclass, field

from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms.results.records import Contribution, HistoryEntry
from qiskit_mbo.algorithms.search.formulation import total_violation
from qiskit_mbo.algorithms.search.incumbent import Elite, Memory, is_better
from qiskit_mbo.problems.form.arrays import ProgramArrays


def judged(arrays: ProgramArrays, point: Floats) -> Elite:
    return Elite(point, float(total_violation(arrays, point)), float(arrays.cost(point)))


@dataclass(frozen=True)
class Window:
    """The variables to free, and the point at which the others are held."""

    variables: list[int]
    base: Floats
    seed: int
    is_closed: bool


@dataclass(frozen=True)
class Round:
    """So many windows, each with at most so many jobs, and so many shots an evaluation."""

    windows: int
    jobs: int
    shots: int


@dataclass
class WindowState:
    """A decomposition. ``pending`` windows are out for solving, oldest first.

    On a device, ``round`` is what those were granted.
    """

    answer: Elite
    found_by: str = "presolve"
    contributions: dict[str, Contribution] = field(default_factory=dict)
    pending: list[Window] = field(default_factory=list)
    opened: int = 0
    fruitless: int = 0
    num_qubits: int = 0
    sampler: str = "none"
    history: list[HistoryEntry] = field(default_factory=list)
    kept_constraints: dict[str, int] = field(default_factory=dict)
    round: Round | None = None
    memory: Memory = field(default_factory=Memory)

    def offer(self, answer: Elite, source: str) -> bool:
        """Move to ``answer`` unless it is worse. Returns whether it is better."""
        old = self.answer
        improves = is_better(answer.violation, answer.cost, old.violation, old.cost)
        if improves:
            self.found_by = source
            if not answer.violation:
                self.credit(source, old, answer)
        if improves or (answer.violation <= old.violation and answer.cost <= old.cost):
            self.answer = answer
        return improves

    def credit(self, source: str, old: Elite, new: Elite) -> None:
        gain = Contribution(1, 0.0 if old.violation else old.cost - new.cost)
        self.contributions[source] = self.contributions.get(source, Contribution()) + gain
