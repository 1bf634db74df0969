"""A sparse matrix in the form that compiled code can take."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Indices


class SparseLists(NamedTuple):
    """Line i holds ``others[starts[i]:starts[i + 1]]``, with their ``values``."""

    starts: Indices
    others: Indices
    values: Floats

    @classmethod
    def of(cls, matrix: Any) -> "SparseLists":
        lines = sparse.csr_array(matrix)
        return cls(
            lines.indptr.astype(np.intp), lines.indices.astype(np.intp), lines.data.astype(float)
        )
