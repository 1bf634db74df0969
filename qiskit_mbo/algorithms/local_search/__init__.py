"""Classical repair and local search, which start from sampled bit strings."""

from ...problems.evaluation import Evaluator
from .chains import ChainSearch
from .flips import FlipSearch


def searcher(evaluator: Evaluator) -> ChainSearch | FlipSearch:
    """The compiled search where the rows are linear in bits alone, and else the general one."""
    if evaluator.is_pure and ChainSearch.suits(evaluator.arrays):
        return ChainSearch(evaluator.arrays)
    return FlipSearch(evaluator)
