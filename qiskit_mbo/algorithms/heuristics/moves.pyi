from qiskit_mbo._runtime import Deadline
from qiskit_mbo._types import Floats

class WeightedSearch:
    point: Floats
    best: Floats
    best_cost: float
    best_violation: float
    def __init__(self, model: object, until_feasible: bool = False) -> None: ...
    def restart(self, start: Floats, seed: int) -> None: ...
    def tabu_search(self, work: int, rates: dict[str, float], deadline: Deadline) -> None: ...
    def anneal(
        self,
        work: int,
        rates: dict[str, float],
        hottest: float,
        is_strict: bool,
        deadline: Deadline,
    ) -> None: ...
