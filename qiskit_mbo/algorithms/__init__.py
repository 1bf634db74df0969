"""The optimizers and their results."""

from .decomposition import DecompositionOptimizer
from .highs import HighsOptimizer, HighsResult
from .records import Contribution, HistoryEntry, RunPlan
from .result import MixedBinaryResult
from .slack_cycling import SlackCyclingOptimizer

__all__ = [
    "Contribution",
    "DecompositionOptimizer",
    "HighsOptimizer",
    "HighsResult",
    "HistoryEntry",
    "MixedBinaryResult",
    "RunPlan",
    "SlackCyclingOptimizer",
]
