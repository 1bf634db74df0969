"""Interchangeable bits as one count: 1,000 equal payments then take 10 qubits."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.problems.form.arrays import ProgramArrays

# The bits of a count move together, which makes searching harder. Small sets are not worth that.
_LEAST_SIZE = 8


@dataclass(frozen=True)
class Bundling:
    """Variable i of the source is 1 when its count, number ``owner[i]``, exceeds ``rank[i]``."""

    arrays: ProgramArrays
    owner: Indices
    rank: Indices

    def restore(self, counts: Floats) -> Floats:
        """Whole points, one per column. The earliest bits of a bundle are the ones set."""
        points = counts[self.owner]
        bits = self.arrays.integral[self.owner]
        points[bits] = points[bits] > self.rank[bits, None] + 0.5
        return points

    def project(self, point: Floats) -> Floats:
        return np.bincount(self.owner, point).astype(float)


def bundle(arrays: ProgramArrays) -> Bundling | None:
    """Join the bits that have the same cost and coefficients, if there are any such sets."""
    if arrays.functions:
        return None
    size, columns = arrays.num_variables, arrays.columns
    is_linear = arrays.integral & ~np.isin(np.arange(size), arrays.pairs)
    alike = defaultdict(list)
    for bit in np.flatnonzero(is_linear).tolist():
        span = slice(columns.indptr[bit], columns.indptr[bit + 1])
        key = arrays.costs[bit], columns.indices[span].tobytes(), columns.data[span].tobytes()
        alike[key].append(bit)
    leader, rank, upper = np.arange(size), np.zeros(size, dtype=np.intp), arrays.upper.copy()
    for bits in alike.values():
        if len(bits) >= _LEAST_SIZE:
            leader[bits], rank[bits], upper[bits[0]] = bits[0], range(len(bits)), len(bits)
    kept, owner = np.unique(leader, return_inverse=True)
    if len(kept) == size:
        return None
    return Bundling(replace(arrays, upper=upper).restrict(kept, np.zeros(size)), owner, rank)
