from qiskit_mbo.algorithms.search.state import (  # noqa: F401
    Elite,
    Incumbent,
    Memory,
    Record,
    best_column,
    is_better,
)
