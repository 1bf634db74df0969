"""The optimizers and their results."""

from qiskit_mbo.algorithms.cycling.optimizer import SlackCyclingOptimizer
from qiskit_mbo.algorithms.decomposition.optimizer import DecompositionOptimizer
from qiskit_mbo.algorithms.exact.highs import HighsOptimizer, HighsResult
from qiskit_mbo.algorithms.exact.scip import ScipOptimizer, ScipResult
from qiskit_mbo.algorithms.results.records import Contribution, HistoryEntry, RunPlan, Strategy
from qiskit_mbo.algorithms.results.result import MixedBinaryResult
from qiskit_mbo.algorithms.trainers.tail import TailFollowingVQE

__all__ = [
    "Contribution",
    "DecompositionOptimizer",
    "HighsOptimizer",
    "HighsResult",
    "HistoryEntry",
    "MixedBinaryResult",
    "RunPlan",
    "ScipOptimizer",
    "ScipResult",
    "SlackCyclingOptimizer",
    "Strategy",
    "TailFollowingVQE",
]
