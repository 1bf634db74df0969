"""The default QAOA beside its controls at equal shots, without noise and with that of a chip."""

import time
from functools import cache

import numpy as np
from common import table
from qiskit_optimization.algorithms import MinimumEigenOptimizer
from qiskit_optimization.minimum_eigensolvers import QAOA
from qiskit_optimization.optimizers import COBYLA

from qiskit_mbo import AnsatzSampler, SlackCyclingOptimizer
from qiskit_mbo.converters import InequalityToSlackPenalty
from qiskit_mbo.problems.extraction import to_arrays
from support import qaoa

KINDS = {
    "Sparse spin glass": qaoa.sparse_glass,
    "Dense spin glass": qaoa.dense_glass,
    "Knapsack of three rows": qaoa.knapsack,
}
# A run on 24 qubits takes ten seconds or more.
SEEDS = {12: 40, 18: 40, 24: 5}


@cache
def _problems(family, size, count):
    return [family(size, seed) for seed in range(count)]


def _found(solves, problems):
    return f"{sum(solves(seed, *each) for seed, each in enumerate(problems))} of {len(problems)}"


def _ours(**settings):
    return lambda seed, *problem: qaoa.finds(qaoa.ten_jobs(seed, **settings), *problem)


def _classical(seed, *problem):
    return qaoa.finds(SlackCyclingOptimizer(reps=0, seed=seed, max_jobs=1, shots=32), *problem)
