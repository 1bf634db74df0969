"""Everything that a run needs to go on from where it stands.

A checkpoint stores these fields by name: a change here is a new checkpoint version.
"""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.results.records import HistoryEntry
from qiskit_mbo.algorithms.search.incumbent import Incumbent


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

    def enter(self, step: Step) -> None:
        self.step, self.within = step, StepState()
