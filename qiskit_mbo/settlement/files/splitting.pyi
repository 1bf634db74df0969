import numpy as np
from numpy.typing import NDArray

def next_column(
    data: bytes, cursors: NDArray[np.intc], end: int
) -> tuple[list[str], NDArray[np.intc]] | None:
    """The distinct cells that start at the cursors and stop at ``end``, and which each line has.

    The cursors move past them. ``data`` ends in a line feed, and a line that ends early gives None.
    """
