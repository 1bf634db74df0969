import numpy as np
from numpy.typing import NDArray

def split(
    data: bytes, separator: bytes
) -> tuple[list[str], NDArray[np.intc], NDArray[np.intc], NDArray[np.intc]]:
    """Split UTF-8 as ``csv.reader`` does with ``skipinitialspace``, but leave the quotes on.

    ``data`` ends in a line feed, and has no zero byte. A cell before CR LF keeps the CR.

    Returns:
        The distinct cells; which of them each cell is, row after row; and how many cells and how
        many lines come before each row, and before the end of the last.
    """
