"""What the schedule asks of a heuristic."""

from typing import Protocol

import numpy as np

from qiskit_mbo._types import Clock, Floats


class Heuristic(Protocol):
    """A search on one program. It may keep what it learns from one call to the next.

    The schedule runs two heuristics at a time, each in a thread, and never one object in both.
    """

    def search(
        self, start: Floats, work: float, rng: np.random.Generator, seconds_left: Clock
    ) -> Floats:
        """The best point found from ``start``: the cheapest feasible, or else the least violating.

        Args:
            start: A value for each variable, within its bounds. It may break rows.
            work: About how many seconds to spend. It is counted in operations and never by the
                clock, so that a seed gives one answer.
            rng: The only source of chance.
            seconds_left: The search returns promptly once this is 0 or less.
        """
