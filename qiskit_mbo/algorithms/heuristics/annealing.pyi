import numpy as np

from qiskit_mbo._types import Clock, Floats
from qiskit_mbo.problems.evaluation import Evaluator

class BendersAnnealer:
    def __init__(self, evaluator: Evaluator, *, until_feasible: bool = False) -> None: ...
    def search(
        self, start: Floats, work: float, rng: np.random.Generator, seconds_left: Clock
    ) -> Floats: ...
