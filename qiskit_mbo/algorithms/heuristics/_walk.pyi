from qiskit_mbo._runtime import Deadline
from qiskit_mbo._types import Floats

class Walk:
    point: Floats
    best: Floats
    best_cost: float
    best_violation: float
    work: int
    moves: int
    temperature: float
    until_feasible: bool
    def __init__(self, model: object, tuning: dict[str, float]) -> None: ...
    def restart(self, start: Floats, seed: int) -> None: ...
    def tabu_search(self, work: int, tenure: float, deadline: Deadline) -> None: ...
    def anneal(
        self, work: int, first: float, last: float, is_strict: bool, deadline: Deadline
    ) -> None: ...
