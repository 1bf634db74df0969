"""Solving a block once for each distinct value of the bits that it depends on."""

from collections import OrderedDict
from collections.abc import Callable

import numpy as np

from qiskit_mbo._types import Bits, Floats, Indices, Mask
from qiskit_mbo.problems.best_y.blocks import Block
from qiskit_mbo.problems.form.bit_strings import distinct_columns

#: Takes the bits, the activities at ``y = 0`` and a start, if there is one.
SolveOne = Callable[[Floats, Floats, Floats | None], tuple[Floats, bool]]

_CACHE_BYTES = 2**28
_ENTRY_OVERHEAD = 400


class CachedBlock:
    """A solver of one sample at a time, made into a solver of batches."""

    def __init__(
        self,
        block: Block,
        solve_one: SolveOne,
        num_caches: int,
    ) -> None:
        self.block = block
        self._solve_one = solve_one
        self._known: OrderedDict[bytes, tuple[Floats, bool]] = OrderedDict()
        self._capacity = _CACHE_BYTES // num_caches // (8 * len(block.variables) + _ENTRY_OVERHEAD)

    def _keys(self, bits: Bits) -> tuple[Indices, Indices, list[bytes]]:
        first, place = distinct_columns(bits[self.block.bits])
        packed = np.packbits(bits[self.block.bits][:, first], axis=0).T
        return first, place, [key.tobytes() for key in packed]

    def misses(self, bits: Bits) -> tuple[Indices, Mask]:
        """A sample for each case that is not known yet, and which samples are of such a case."""
        first, place, keys = self._keys(bits)
        is_new = np.array([key not in self._known for key in keys])
        return first[is_new], is_new[place]

    def solve(self, bits: Bits, activities: Floats, starts: Floats | None) -> tuple[Floats, Mask]:
        """``y`` and unboundedness for each sample, given the rows' activities at ``y = 0``."""
        first, place, keys = self._keys(bits)
        y = np.empty((len(first), len(self.block.variables)))
        unbounded = np.empty(len(first), dtype=bool)
        # The keys are sorted, so each solve starts from the basis of a similar sample.
        for index, (sample, key) in enumerate(zip(first, keys, strict=True)):
            if key not in self._known:
                if len(self._known) > self._capacity:
                    self._known.popitem(last=False)
                start = None if starts is None else starts[self.block.variables, sample]
                x = bits[:, sample].astype(float)
                self._known[key] = self._solve_one(x, activities[:, sample], start)
            y[index], unbounded[index] = self._known[key]
        return y[place].T, unbounded[place]
