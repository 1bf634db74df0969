from qiskit_mbo._runtime import Deadline
from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.settlement.model.annealing import Network

class EjectionChains:
    weight: Floats
    is_above: Mask
    steps: Floats
    best: Floats
    def __init__(self, network: Network, seed: int) -> None: ...
    def restart(self, steps: Floats) -> None: ...
    def sweep(
        self,
        roots: Indices,
        place: int,
        temperature: float,
        usual_length: float,
        deadline: Deadline,
    ) -> int: ...
