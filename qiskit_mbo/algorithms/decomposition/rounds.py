"""Windows on a device: in rounds that share their jobs, and no more than the caps can pay for."""

import math
from dataclasses import dataclass

from qiskit_mbo.algorithms.search.effort import fitted
from qiskit_mbo.sampling.devices.ledger import Room

# More windows than this, all cut from one answer, would mostly get in each other's way.
MOST_WINDOWS = 32
_USUAL_WINDOWS = 8
# With fewer jobs, training leaves a wide window's samples little better than guesses.
_LEAST_JOBS = 6


@dataclass(frozen=True)
class Round:
    """So many windows, each with at most so many jobs, and so many shots an evaluation."""

    windows: int
    jobs: int
    shots: int


@dataclass(frozen=True)
class Schedule:
    """Shapes rounds.

    Attributes:
        sweep: The windows that cover the problem once.
        abreast: How many windows share one circuit.
        jobs: What a window would take without caps.
        shots: Likewise, for each evaluation.
        sets: The most evaluations of one window in a job.
        keeps_shots: Whether the user has set the shots.
    """

    sweep: int
    abreast: int
    jobs: int
    shots: int
    sets: int
    keeps_shots: bool

    def circuits(self, windows: int) -> int:
        """The evaluations that one job of a round is charged for."""
        return self.sets * math.ceil(windows / self.abreast)

    def next_round(self, windows_left: int, room: Room) -> Round | None:
        """The first of as many rounds as get a useful number of jobs each, if any job fits."""
        usual = self._filling(min(self.sweep, max(_USUAL_WINDOWS, self.abreast)), windows_left)
        least = min(self.jobs, _LEAST_JOBS)
        most = int(min(math.ceil(windows_left / usual), room.jobs_of(1) / least))
        for rounds in range(most, 0, -1):
            # A cap on jobs alone lets the windows of dropped rounds join the others.
            wanted = min(math.ceil(windows_left / rounds), self.sweep, MOST_WINDOWS)
            wide = self._filling(wanted, windows_left)
            for windows in (max(wide, usual), usual):
                if (found := self._round(windows, room.share(rounds))).jobs >= least:
                    return found
        narrower = [self._round(windows, room) for windows in range(usual, 0, -1)]
        best = max(narrower, key=lambda each: min(each.jobs, least))
        return best if best.jobs else None

    def _filling(self, windows: int, windows_left: int) -> int:
        """At most ``windows``, such that no circuit but the first is half empty."""
        return min(windows - windows % self.abreast or windows, windows_left)

    def _round(self, windows: int, room: Room) -> Round:
        circuits = self.circuits(windows)
        shots = self.shots if self.keeps_shots else fitted(self.shots, self.jobs, room, circuits)
        return Round(windows, int(min(self.jobs, room.jobs_of(shots * circuits))), shots)
