"""Solving a block once for each distinct value of the bits that it depends on."""

from collections import OrderedDict
from collections.abc import Callable

import numpy as np

from qiskit_mbo._types import Bits, Floats, Mask
from qiskit_mbo.problems.best_y.blocks import Block
from qiskit_mbo.problems.form.bit_strings import distinct_columns

_CACHE_BYTES = 2**28
_ENTRY_OVERHEAD = 400


class CachedBlock:
    """A solver of one sample at a time, made into a solver of batches."""

    def __init__(
        self,
        block: Block,
        solve_one: Callable[[Floats, Floats], tuple[Floats, bool]],
        pause: Callable[[], None],
        num_caches: int,
    ) -> None:
        self.block = block
        self._solve_one = solve_one
        self._pause = pause
        self._known: OrderedDict[bytes, tuple[Floats, bool]] = OrderedDict()
        self._capacity = _CACHE_BYTES // num_caches // (8 * len(block.variables) + _ENTRY_OVERHEAD)

    def solve(self, bits: Bits, activities: Floats) -> tuple[Floats, Mask]:
        """``y`` and unboundedness for each sample, given the rows' activities at ``y = 0``."""
        first, place = distinct_columns(bits[self.block.bits])
        keys = np.packbits(bits[self.block.bits][:, first], axis=0).T
        y = np.empty((len(first), len(self.block.variables)))
        unbounded = np.empty(len(first), dtype=bool)
        # The keys are sorted, so each solve starts from the basis of a similar sample.
        for index, (sample, packed) in enumerate(zip(first, keys, strict=True)):
            key = packed.tobytes()
            if key not in self._known:
                self._pause()
                if len(self._known) > self._capacity:
                    self._known.popitem(last=False)
                x = bits[:, sample].astype(float)
                self._known[key] = self._solve_one(x, activities[:, sample])
            y[index], unbounded[index] = self._known[key]
        return y[place].T, unbounded[place]
