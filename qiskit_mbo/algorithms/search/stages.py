import time  # noqa: F401

from qiskit_mbo.algorithms.search.limits import countdown  # noqa: F401
from qiskit_mbo.algorithms.search.solving import (  # noqa: F401
    StagedOptimizer,
    Stages,
    ended_early,
    staged,
    withdraw_claim,
)
