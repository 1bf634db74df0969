"""What a trainer minimizes: the penalized cost of each sample, and the CVaR of those costs."""

import math

import numpy as np

from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.converters.penalties import Penalty, given_penalties, objective_scale, row_scales
from qiskit_mbo.problems.evaluation import Evaluation, Evaluator
from qiskit_mbo.problems.vectorized import add_penalties

# Breaking a row at all costs as much as passing it by this share of its mean coefficient.
_STEP = 0.3
_WEIGHT_RANGE = (1e-4, 1e12)


class PenalizedCost:
    """cost + Σ μ·(v + 0.3·[v > 0]) over the violations v, or λ·v² where the user gave a λ.

    The objective is measured in its mean term and each row in its mean coefficient, so a weight
    μ of 1 suits any scale.
    """

    def __init__(
        self, row_names: list[str], unit: float, scales: Floats, given: Floats, *, is_exact: bool
    ) -> None:
        self.row_names, self._scales, self._squared = row_names, scales, np.nan_to_num(given)
        self._adaptive = unit * np.isnan(given)
        # The last digits of a numerical solve depend on earlier ones, and must not break ties.
        self._precision = np.float64 if is_exact else np.float32

    @classmethod
    def of(cls, evaluator: Evaluator, penalty: Penalty) -> "PenalizedCost":
        arrays, names = evaluator.arrays, evaluator.row_names
        scales = np.r_[row_scales(arrays), np.ones(len(names) - arrays.num_rows)]
        given = given_penalties(penalty, names)
        return cls(names, objective_scale(arrays), scales, given, is_exact=evaluator.is_pure)

    def ranks(self, costs: Floats) -> Floats:
        """What orders the samples."""
        return costs.astype(self._precision, copy=False)

    def __call__(self, evaluation: Evaluation, weights: Floats) -> Floats:
        costs, own = evaluation.cost.copy(), weights * self._adaptive
        prices = np.array([_STEP * own, own / self._scales, self._squared])
        add_penalties(np.ascontiguousarray(evaluation.violations), prices, costs)
        return costs

    def adapted(self, weights: Floats, broken: Floats, *, tolerated: float, rate: float) -> Floats:
        """Raise the weight of each row that too large a share breaks, and lower the others."""
        return np.clip(weights * np.exp(rate * (broken - tolerated)), *_WEIGHT_RANGE)

    def in_own_units(self, weights: Floats) -> Floats:
        """Each row's λ, or its μ as objective per unit of violation."""
        return self._squared + weights * self._adaptive / self._scales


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
