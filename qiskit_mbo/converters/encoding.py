"""Integers as bits, and fixed variables as constants."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.problems.form.arrays import ProgramArrays

# Beyond this a float no longer holds every whole number.
MAX_INTEGER_SPAN = 2.0**53


@dataclass(frozen=True)
class Encoding:
    """The map ``point = matrix @ encoded + offset``. The bits come first, then the ``y``."""

    arrays: ProgramArrays
    matrix: sparse.csr_array
    offset: Floats
    owner: Indices
    weight: Floats

    def restore(self, encoded: Floats) -> Floats:
        """The points, one per column, that encoded ones stand for."""
        return self.matrix @ encoded + self.offset[:, None]

    def project(self, point: Floats) -> Floats:
        """The encoded point nearest to ``point``."""
        left = point - self.offset
        encoded = np.clip(left[self.owner], self.arrays.lower, self.arrays.upper)
        for bit in np.flatnonzero(self.arrays.integral)[::-1]:
            encoded[bit] = left[self.owner[bit]] > self.weight[bit] - 0.5
            left[self.owner[bit]] -= encoded[bit] * self.weight[bit]
        return encoded


def encode(arrays: ProgramArrays) -> Encoding:
    """Write each integer as its lower bound plus weighted bits, and drop fixed variables.

    The weights are 1, 2, 4, … and a remainder, so that no string passes the upper bound.
    """
    free = arrays.lower < arrays.upper
    integers = np.flatnonzero(free & arrays.integral)
    continuous = np.flatnonzero(free & ~arrays.integral)
    spans = (arrays.upper - arrays.lower)[integers]
    widths = np.frexp(spans)[1]
    bit_owner = np.repeat(np.arange(len(integers)), widths)
    place = np.arange(len(bit_owner)) - (np.cumsum(widths) - widths)[bit_owner]
    bit_weight = np.minimum(2.0**place, spans[bit_owner] - (2.0**place - 1))
    by_size = np.lexsort((bit_weight, bit_owner))

    owner = np.r_[integers[bit_owner], continuous]
    weight = np.r_[bit_weight[by_size], np.ones(len(continuous))]
    shape = (arrays.num_variables, len(owner))
    matrix = sparse.csr_array((weight, (owner, np.arange(len(owner)))), shape=shape)
    offset = np.where(free & ~arrays.integral, 0.0, arrays.lower)
    names = arrays.names[owner]
    for bit in np.flatnonzero(widths[bit_owner] > 1):
        names[bit] = f"{names[bit]}@{place[bit]}"
    encoded = arrays.substitute(
        matrix,
        offset,
        names=names,
        lower=np.r_[np.zeros(len(place)), arrays.lower[continuous]],
        upper=np.r_[np.ones(len(place)), arrays.upper[continuous]],
        integral=arrays.integral[owner],
    )
    return Encoding(encoded, matrix, offset, owner, weight)
