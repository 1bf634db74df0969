from collections.abc import Sequence

from qiskit_mbo._types import Bits, Floats, Indices, Mask
from qiskit_mbo.sampling.circuits.ansatzes import Count

GATES: tuple[str, ...]

def draw_states(probabilities: Floats, seed: int, bits: Bits) -> Indices: ...
def final_probabilities(gates: Indices, angles: Floats, stages: int, width: int) -> Floats: ...
def z_energies(starts: Indices, qubits: Indices, weights: Floats, bits: Bits) -> Floats: ...

class SiteChain:
    sites: memoryview
    def __init__(self, plan: object, angles: Floats) -> None: ...
    def draw(
        self, first_site: int, bonds: Floats, drawn: Indices, seed: int, bits: Bits
    ) -> None: ...

class DickeRows:
    starts: Indices
    qubits: Indices
    negated: Mask
    least: Indices
    most: Indices
    num_angles: int
    def __init__(self, counts: Sequence[Count]) -> None: ...
    def draw(self, angles: Floats, seed: int, bits: Bits) -> None: ...
    def spread(self, logs: Floats, with_angles: bool = True) -> tuple[Floats, Floats]: ...
