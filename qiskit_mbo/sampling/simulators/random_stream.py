"""The random numbers that the kernels share."""

import numpy as np

from qiskit_mbo._compile import kernel


@kernel
def uniform(seed: int, position: int) -> float:
    """Number `position` of the SplitMix64 stream that starts at `seed`, in [0, 1).

    No number depends on the one before, so a loop over shots can use vector instructions.
    """
    mixed = np.uint64(seed) + np.uint64(position + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    mixed ^= mixed >> np.uint64(31)
    return float(np.int64(mixed >> np.uint64(11))) * 2.0**-53
