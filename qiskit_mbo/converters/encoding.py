"""Integers as bits, fixed variables as constants, and interchangeable bits as one count."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.problems.form.arrays import ProgramArrays

# Beyond this a float no longer holds every whole number.
MAX_INTEGER_SPAN = 2.0**53
# Multiplied out in bits, a product that can be this large loses its last units to rounding.
_WIDE_PRODUCT = 2.0**44
# The bits of a count move together, which makes searching harder. Small sets are not worth that.
_LEAST_SIZE = 8


@dataclass(frozen=True)
class Encoding:
    """The map ``point = matrix @ encoded + offset``. The bits come first, then the ``y``."""

    arrays: ProgramArrays
    matrix: sparse.csr_array
    offset: Floats
    owner: Indices
    weight: Floats
    lower: Floats

    def restore(self, encoded: Floats) -> Floats:
        """The points, one per column, that encoded ones stand for."""
        return self.matrix @ encoded + self.offset[:, None]

    def project(self, point: Floats) -> Floats:
        """The encoded point nearest to ``point``."""
        left = point - self.lower
        encoded = np.clip(point[self.owner], self.arrays.lower, self.arrays.upper)
        for bit in np.flatnonzero(self.arrays.integral)[::-1]:
            encoded[bit] = left[self.owner[bit]] > self.weight[bit] - 0.5
            left[self.owner[bit]] -= encoded[bit] * self.weight[bit]
        return encoded


def encode(arrays: ProgramArrays, *, links_wide: bool = False) -> Encoding:
    """Write each integer as its lower bound plus weighted bits, and drop fixed variables.

    The weights are 1, 2, 4, … and a remainder, so that no string passes the upper bound.
    With ``links_wide``, an integer in a wide product is also kept as a continuous variable, which
    stands for it in all terms. An equality, which floats hold exactly, ties that to its bits.
    """
    free, reach = arrays.lower < arrays.upper, np.maximum(abs(arrays.lower), abs(arrays.upper))
    is_general = free & arrays.integral & ~arrays.binary & links_wide
    is_wide = np.where(is_general, reach, 1.0)[arrays.pairs].prod(axis=1) >= _WIDE_PRODUCT
    is_linked = is_general & np.isin(np.arange(len(free)), arrays.pairs[is_wide])
    integers = np.flatnonzero(free & arrays.integral)
    continuous = np.flatnonzero((free & ~arrays.integral) | is_linked)
    spans = (arrays.upper - arrays.lower)[integers]
    widths = np.frexp(spans)[1]
    bit_owner = np.repeat(np.arange(len(integers)), widths)
    place = np.arange(len(bit_owner)) - (np.cumsum(widths) - widths)[bit_owner]
    bit_weight = np.minimum(2.0**place, spans[bit_owner] - (2.0**place - 1))
    by_size = np.lexsort((bit_weight, bit_owner))

    owner = np.r_[integers[bit_owner], continuous]
    weight = np.r_[bit_weight[by_size], np.ones(len(continuous))]
    shape = (arrays.num_variables, len(owner))
    is_bit, places = np.arange(len(owner)) < len(place), (owner, np.arange(len(owner)))
    matrix = sparse.csr_array((weight * ~(is_bit & is_linked[owner]), places), shape=shape)
    matrix.eliminate_zeros()
    offset = arrays.lower.copy()
    offset[continuous] = 0.0
    names = arrays.names[owner]
    for bit in np.flatnonzero(widths[bit_owner] > 1):
        names[bit] = f"{names[bit]}@{place[bit]}"
    encoded = arrays.substitute(
        matrix,
        offset,
        names=names,
        lower=np.r_[np.zeros(len(place)), arrays.lower[continuous]],
        upper=np.r_[np.ones(len(place)), arrays.upper[continuous]],
        integral=is_bit,
    )
    if is_linked.any():
        shape, lower = (len(free), len(encoded.costs)), arrays.lower[is_linked]
        links = sparse.csr_array((np.where(is_bit, -weight, 1.0), places), shape=shape)
        encoded = encoded.with_rows(
            links[is_linked], lower, lower, arrays.names[is_linked] + "@bits"
        )
    return Encoding(encoded, matrix, offset, owner, weight, arrays.lower)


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
