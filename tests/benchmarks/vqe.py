"""``TailFollowingVQE`` beside the stock ``SamplingVQE``, in the stock optimizer, on Max-Cut."""

from statistics import mean

import numpy as np
import rustworkx as rx
from common import table, timed
from qiskit.circuit.library import real_amplitudes
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_optimization.algorithms import MinimumEigenOptimizer
from qiskit_optimization.applications import Maxcut
from qiskit_optimization.minimum_eigensolvers import SamplingVQE
from qiskit_optimization.optimizers import COBYLA
from qiskit_optimization.utils import algorithm_globals

from qiskit_mbo import HighsOptimizer, TailFollowingVQE

GRAPHS = 3
WIDEST_STOCK = 20


def run() -> str:
    rows = []
    for size in (16, 20, 100):
        figures = []
        for seed in range(GRAPHS):
            problem = _max_cut(size, seed)
            solvers = [TailFollowingVQE(seed=seed), _stock(size, seed)][
                : 1 + (size <= WIDEST_STOCK)
            ]
            runs = [timed(MinimumEigenOptimizer(solver).solve, problem) for solver in solvers]
            runs.insert(1, timed(HighsOptimizer(30).solve, problem))
            best = max(result.fval for result, _ in runs)
            figures.append([(result.fval / best, seconds) for result, seconds in runs])
        means = [
            [mean(part) for part in zip(*own, strict=True)] for own in zip(*figures, strict=True)
        ]
        cells = [f"{share:.2%} in {seconds:.2f} s" for share, seconds in means]
        stock = [cells[2], f"{means[2][1] / means[0][1]:.0f}×"] if len(cells) > 2 else ["", ""]
        rows.append([size, cells[0], *stock, cells[1]])
    return table(["Nodes", "`TailFollowingVQE`", "`SamplingVQE`", "Speed-up", "HiGHS"], rows)


def _max_cut(size, seed):
    graph = rx.undirected_gnm_random_graph(size, 3 * size, seed=seed)
    return Maxcut(np.asarray(rx.adjacency_matrix(graph))).to_quadratic_program()


def _stock(size, seed):
    algorithm_globals.random_seed = seed
    return SamplingVQE(
        SamplerV2(seed=seed),
        real_amplitudes(size, reps=1),
        COBYLA(),
        aggregation=0.1,
        pass_manager=generate_preset_pass_manager(0, AerSimulator()),
    )
