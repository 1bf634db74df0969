from scipy import sparse

from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.problems.form.arrays import Bounds

class Domain:
    lower: Floats
    upper: Floats
    def __init__(
        self, matrix: sparse.csr_array, limits: Bounds, bounds: Bounds, integral: Mask
    ) -> None: ...
    def propagate(self) -> bool: ...
    def narrow(self, column: int, lower: float, upper: float) -> bool: ...
    def fix(self, order: Indices, wanted: Floats, leave: int) -> None: ...
