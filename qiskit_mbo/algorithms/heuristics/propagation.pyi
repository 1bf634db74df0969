from scipy import sparse

from qiskit_mbo._types import Floats, Indices, Mask

class Domain:
    lower: Floats
    upper: Floats
    def __init__(
        self,
        matrix: sparse.csr_array,
        row_lower: Floats,
        row_upper: Floats,
        lower: Floats,
        upper: Floats,
        integral: Mask,
    ) -> None: ...
    def propagate(self) -> bool: ...
    def narrow(self, column: int, lower: float, upper: float) -> bool: ...
    def fix(self, order: Indices, wanted: Floats, leave: int) -> None: ...
