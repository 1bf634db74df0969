from qiskit_mbo.algorithms.search.strategy import (  # noqa: F401
    UNLIMITED,
    Effort,
    Size,
    either,
    optimizer_effort,
    tail_effort,
    usual_tail_shots,
)
