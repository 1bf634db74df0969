"""Finding repeats among sampled bit strings."""

import numpy as np

from qiskit_mbo._types import Bits, Indices


def distinct_columns(bits: Bits) -> tuple[Indices, Indices]:
    """Where each distinct string first stands, in sorted order, and which of them each one is."""
    if not len(bits):
        return np.zeros(1, dtype=np.intp), np.zeros(bits.shape[1], dtype=np.intp)
    packed = np.ascontiguousarray(np.packbits(bits, axis=0).T)
    width = packed.shape[1]
    keys = packed.view(f">u{width}" if width in (1, 2, 4, 8) else f"V{width}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
