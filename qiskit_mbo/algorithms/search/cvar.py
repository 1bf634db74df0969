"""Conditional value at risk: the mean of the best share α of the costs."""

import math

import numpy as np

from qiskit_mbo._types import Floats, Indices


def lower_tail(costs: Floats, weights: Floats | None, alpha: float) -> tuple[Indices, Floats]:
    """The samples that hold the lowest ``alpha`` of the probability, and their shares of it.

    The sample on the boundary counts in part. ``weights`` of ``None`` are equal.
    """
    if weights is None:
        size = alpha * len(costs)
        count = math.ceil(size)
        shares = np.full(count, 1 / size)
        shares[-1] = 1 - (count - 1) / size
        return np.argpartition(costs, count - 1)[:count], shares
    order = np.argsort(costs, kind="stable")
    shares = np.diff(np.minimum(np.cumsum(weights[order]), alpha), prepend=0.0)
    return order[shares > 0], shares[shares > 0] / shares.sum()


def cvar(costs: Floats, weights: Floats | None, alpha: float) -> float:
    """CVaR of a distribution.

    >>> cvar(np.array([4.0, 1.0, 3.0, 2.0]), None, alpha=0.5)
    1.5
    """
    tail, shares = lower_tail(costs, weights, alpha)
    return float(costs[tail] @ shares)
