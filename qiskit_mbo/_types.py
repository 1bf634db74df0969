"""Types shared by the subpackages."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Names = NDArray[np.object_]

# One row per qubit and one column per sample, so that kernels vectorize across samples.
Bits = NDArray[np.uint8]

# A coefficient by the indices of the variables it multiplies, in rising order.
Terms = dict[tuple[int, ...], float]

FunctionOfY = Callable[[Floats], Any]
Seed = int | np.random.Generator | None
FilePath = str | os.PathLike[str]

# The seconds until a time limit.
Clock = Callable[[], float]


def no_deadline() -> float:
    return np.inf
