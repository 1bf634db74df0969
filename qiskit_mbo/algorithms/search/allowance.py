"""What an optimizer grants to a task that is made of several solves."""

from dataclasses import dataclass

from qiskit_mbo._types import FilePath, Seed


@dataclass(frozen=True)
class Allowance:
    """The task shares out the time, and may run aids of its own where these are switched on."""

    time_limit: float | None = None
    seed: Seed = None
    checkpoint: FilePath | None = None
    greedy_start: bool = False
    local_search: bool = False
