"""How kernels are compiled, and the random numbers they share."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` at its first call, and keep the machine code for later runs."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the install folder nor the user's cache can be written.
        return numba.njit(**options)(function)


@kernel
def uniform(seed: int, position: int) -> float:
    """Number `position` of the SplitMix64 stream that starts at `seed`, in [0, 1).

    No number depends on the one before, so a loop over shots can use vector instructions.
    """
    mixed = np.uint64(seed) + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    mixed ^= mixed >> np.uint64(31)
    return np.int64(mixed >> np.uint64(11)) * 2.0**-53
