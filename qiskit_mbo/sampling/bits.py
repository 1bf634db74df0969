"""Between Qiskit's packed `BitArray` and arrays with one row per bit."""

from collections.abc import Sequence

import numpy as np
from qiskit.primitives import BitArray


def pack(bits: np.ndarray, rows: Sequence[int | None], out: np.ndarray) -> None:
    """Write a register into `out` (shots, bytes). Its bit `i` is `bits[rows[i]]`, or 0."""
    packed = np.zeros(out.shape[::-1], dtype=np.uint8)
    for offset in range(min(8, len(rows))):
        filled = [(-1 - byte, row) for byte, row in enumerate(rows[offset::8]) if row is not None]
        if filled:
            targets, sources = np.array(filled).T
            packed[targets] |= bits[sources] * np.uint8(1 << offset)
    out[...] = packed.T


def unpack(array: BitArray) -> np.ndarray:
    """The shots of one parameter set as a C-contiguous (bits, shots) array."""
    by_byte = np.ascontiguousarray(array.array.T[::-1])
    bits = (by_byte[:, None, :] >> np.arange(8, dtype=np.uint8)[:, None]) & np.uint8(1)
    return bits.reshape(-1, array.num_shots)[: array.num_bits]
