"""The default QAOA beside its controls at equal shots, without noise and with that of a chip."""

import time
from unittest.mock import patch

import numpy as np
from common import table
from qiskit_ibm_runtime.fake_provider import FakeFez
from qiskit_optimization.minimum_eigensolvers import QAOA
from qiskit_optimization.optimizers import COBYLA

from qiskit_mbo import AnsatzSampler
from qiskit_mbo.algorithms.trainers import qaoa as trainer
from support import qaoa

NAMES = {
    qaoa.sparse_glass: "Sparse spin glass",
    qaoa.dense_glass: "Dense spin glass",
    qaoa.knapsack: "Knapsack of three rows",
    qaoa.batch: "Settlement batch",
    qaoa.facilities: "Facilities, with continuous flows",
}
MAIN = list(NAMES)[:3]
# The kind, its bits and the seeds. A run on 24 qubits takes several seconds.
CASES = [
    *((kind, size, seeds) for size, seeds in ((18, 40), (12, 40), (24, 5)) for kind in MAIN),
    *((qaoa.batch, size, seeds) for size, seeds in ((16, 20), (20, 20), (24, 5))),
    (qaoa.facilities, 16, 20),
]


def run() -> str:
    header = ["Problem", "Bits", "Seeds", "QAOA", "No cost layer", "Uniform", "Stock, COBYLA"]
    return table([*header, "Simulating QAOA", "Exact classical"], (_row(*case) for case in CASES))


def _row(kind, size, seeds):
    began = time.process_time()
    problems = [kind(size, seed) for seed in range(seeds)]
    solved = time.process_time()
    ours = _found(problems)
    seconds = np.diff([began, solved, time.process_time()])[::-1] / seeds
    controls = _found(problems, reps=0), _found(problems, reps=0, shots=320), _stock(problems)
    return [NAMES[kind], size, seeds, ours, *controls, *(f"{each:.2f} s" for each in seconds)]


def _found(problems, **settings):
    return sum(qaoa.finds(seed, *each, **settings) for seed, each in enumerate(problems))


def _stock(problems):
    """Wrapped, as the stock converters refuse these rows. Every sample counts as an answer."""
    solver = QAOA(AnsatzSampler(default_shots=32), COBYLA(), reps=3, aggregation=0.25)
    return _found(problems, min_eigen_solver=solver, ansatz=None, reps=None)


def one_hot() -> str:
    """Four choices of one in four, in ten jobs of 4 shots."""
    problems, few = [qaoa.choices(16, seed) for seed in range(20)], {"shots": 4, "max_shots": 40}
    counts = [_found(problems, **few), _found(problems, reps=0, **few)]
    with patch.object(trainer, "choose_disjoint", lambda *_: []):
        counts.append(_found(problems, **few))
    return table(["Seeds", "XY mixer", "Its start, no cost layer", "Penalties"], [[20, *counts]])


def with_noise() -> str:
    """Twelve bits, in ten jobs of 8 shots, with the depth chosen from the noise."""
    chip, rows = {"backend": FakeFez(), "shots": 8, "max_shots": 80}, []
    for kind in MAIN:
        problems = [kind(12, seed) for seed in range(20)]
        plans = [qaoa.ten_jobs(0, reps=None, **chip).dry_run(each) for each, _ in problems]
        figures = np.median(
            [(p.two_qubit_gates, p.coupling_share, p.error_free_share) for p in plans], 0
        )
        counts = _found(problems, reps=None, **chip), _found(problems, reps=0, **chip)
        ideal = _found(problems, shots=8, max_shots=80)
        rows.append(
            [NAMES[kind], int(figures[0]), *map("{:.0%}".format, figures[1:]), *counts, ideal]
        )
    header = ["Problem", "Two-qubit gates", "Couplings kept", "Error-free shots", "QAOA"]
    return table([*header, "No cost layer", "No noise, `reps=3`"], rows)
