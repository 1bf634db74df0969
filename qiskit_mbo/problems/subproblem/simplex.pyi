from enum import IntEnum

from scipy import sparse

from qiskit_mbo._runtime import Deadline
from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.problems.subproblem.compiled import StandardForm

class Status(IntEnum):
    OPTIMAL = 0
    CUT_OFF = 1
    SCREENED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    FAILED = 5
    UNSOLVED = 6

class SparseLines:
    def __init__(self, matrix: sparse.csr_array | sparse.csc_array) -> None: ...

class SampleBatch:
    status: Bits
    bounds: Floats
    values: Floats
    is_cut: bool

    def __init__(
        self,
        form: StandardForm,
        bits: Bits,
        costs: Floats,
        masses: Floats,
        wanted: float,
        deadline: Deadline,
    ) -> None: ...
