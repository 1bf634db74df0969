"""What a trainer minimizes: the CVaR of each sample's penalized cost, or of H(y)."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from qiskit.quantum_info.operators.symplectic import SparsePauliOp
from scipy import sparse
from scipy.special import ndtr

from qiskit_mbo._types import Bits, Floats, Indices
from qiskit_mbo.converters import penalties
from qiskit_mbo.converters.penalties import Penalty, add_squares, objective_scale, row_scales
from qiskit_mbo.problems.evaluation import Evaluation, Evaluator
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.highs_model import WarmHighs
from qiskit_mbo.problems.form.structure import cost_hessian, gradient, jacobian, ties
from qiskit_mbo.problems.mixed_binary_program import fix_continuous, to_paulis
from qiskit_mbo.problems.vectorized import add_penalties

# Breaking a row at all costs as much as passing it by this share of its mean coefficient.
_STEP = 0.3
_WEIGHT_RANGE = (1e-4, 1e12)
# A row passed by its mean coefficient costs this many mean objective terms.
_SCALED_STRENGTH = 4.0
# In `expansion`, a row has this share of its dual price as a linear term. The rest comes from its
# penalty, whose slope starts at the price plus the least, and stops where it would drown the cost.
_PRICE_SHARE = 0.5
_SLOPES = (0.15, 10.0)
# A relaxation that takes longer gives no prices.
_RELAXATION_SECONDS = 0.5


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
        given = penalties.given_penalties(penalty, names)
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


class Hamiltonian:
    """objective(x, y) + Σ λ·(activity(x, y) ± s − target)², to be minimized over ``x``.

    Where the user gave no λ, it follows the scale of the row. With ``dominant`` it is so large
    that no violation pays, which suits a trainer that only ranks its samples.
    """

    def __init__(self, arrays: ProgramArrays, penalty: Penalty, *, dominant: bool) -> None:
        self.arrays, self.is_automatic = arrays, penalty is None
        self.form = penalties.SlackForm.of(arrays)
        if dominant:
            automatic = penalties.dominant_penalties(arrays)
        else:
            automatic = _SCALED_STRENGTH * objective_scale(arrays) / row_scales(arrays) ** 2
        given = penalties.given_penalties(penalty, list(arrays.row_names))
        self.row_weights = np.where(np.isnan(given), automatic, given)
        self.weights = self.row_weights[self.form.rows]
        self._fixed: tuple[Floats, Evaluator] | None = None

    def _at(self, y: Floats) -> Evaluator:
        if self._fixed is None or not np.array_equal(y, self._fixed[0]):
            self._fixed = y.copy(), Evaluator(fix_continuous(self.arrays, y))
        return self._fixed[1]

    def energies(self, bits: Bits, y: Floats, slacks: Floats) -> Floats:
        """H(y) at each sample, from the rows' sums and not from its many Pauli terms."""
        cost, activities = self._at(y).sums(bits)
        residuals = activities[self.form.rows] + self._constants(y, slacks)[:, None]
        return cost + self.weights @ residuals**2

    def _qubo(self, y: Floats, slacks: Floats) -> ProgramArrays:
        """H(y) as an objective, without the rows that hold products."""
        fixed, constants = self._at(y).arrays, self._constants(y, slacks)
        linear = ~fixed.quadratic_rows[self.form.rows]
        lines = fixed.rows[self.form.rows[linear]][:, : fixed.num_variables]
        return add_squares(fixed, lines, constants[linear], self.weights[linear])

    def operator(self, y: Floats, slacks: Floats) -> tuple[SparsePauliOp, float]:
        """The whole of H(y), and its offset."""
        qubo, fixed = self._qubo(y, slacks), self._at(y).arrays
        operator, offset = to_paulis(qubo.constant, qubo.costs, qubo.pairs)
        for place in np.flatnonzero(fixed.quadratic_rows[self.form.rows]):
            line = fixed.rows[[self.form.rows[place]]].toarray()[0]
            part, shift = to_paulis(self._constants(y, slacks)[place], line, fixed.pairs)
            residual = part + shift * SparsePauliOp("I" * fixed.num_variables)
            operator = (operator + self.weights[place] * (residual @ residual)).simplify(0, 0)
        return operator, offset

    def _constants(self, y: Floats, slacks: Floats) -> Floats:
        """The residuals when all bits are 0."""
        point = np.r_[np.zeros(self.arrays.num_variables - len(y)), y]
        return self.form.residuals(self.arrays.activities(point), slacks)

    @cached_property
    def pairs(self) -> Indices:
        """Every pair of bits that can be coupled, whatever ``y`` is."""
        size, functions = int(self.arrays.integral.sum()), self.arrays.functions
        if functions and functions.quadratic:
            return np.column_stack(np.triu_indices(size, 1))
        tied = ties(self.arrays)[:, :size]
        return np.array(sparse.triu(tied.T @ tied, 1, format="csr").nonzero(), dtype=np.intp).T

    def coefficients(self, y: Floats, slacks: Floats) -> tuple[Floats, Floats]:
        """The fields, and the coupling of each of ``pairs``."""
        qubo = self._qubo(y, slacks)
        slopes = gradient(qubo, qubo.costs, np.full(qubo.num_variables, 0.5))
        return -slopes / 2, cost_hessian(qubo).toarray()[tuple(self.pairs.T)] / 4

    def expansion(
        self, means: Floats, y: Floats | None, weights: Floats | None
    ) -> tuple[Floats, Floats]:
        """A gentle H(y), as the slopes and the symmetric products of the bits less their ``means``.

        A heavy square would drown the objective. So a row costs a dual price, plus ``weights``
        times a linear penalty on its violation. That penalty is replaced by the quadratic that
        fits it best where the activity is normal, with the mean and variance of independent bits.
        """
        unit, scales = objective_scale(self.arrays), row_scales(self.arrays)
        prices, relaxed_y = self._relaxation(means, y, unit, scales)
        fixed = self._at(relaxed_y if y is None else y).arrays
        activities = fixed.activities(means)
        lines = jacobian(fixed, means).toarray() / scales[:, None]
        spread = np.sqrt(lines**2 @ (means * (1 - means))) + 1e-9
        beyond = np.array([activities - fixed.row_upper, fixed.row_lower - activities])
        beyond = np.clip(beyond / scales / spread, -30, 30)
        slopes = (_SLOPES[0] + np.abs(prices)) * (1 if weights is None else weights[: len(scales)])
        slopes = np.minimum(slopes, _SLOPES[1])
        prices = _PRICE_SHARE * prices + slopes * (ndtr(beyond[0]) - ndtr(beyond[1]))
        curvatures = slopes * np.exp(-(beyond**2) / 2).sum(axis=0) / (np.sqrt(8 * np.pi) * spread)
        squares = (lines.T * curvatures) @ lines
        priced = replace(fixed, costs=fixed.costs / unit + (prices / scales) @ fixed.rows)
        products = cost_hessian(priced).toarray() + 2 * squares
        own = products.diagonal() / 2  # The square of a bit less its mean is linear.
        slopes = gradient(fixed, priced.costs, means) + own * (1 - 2 * means)
        return slopes, products - np.diag(2 * own)

    def _relaxation(
        self, means: Floats, y: Floats | None, unit: float, scales: Floats
    ) -> tuple[Floats, Floats]:
        """The scaled dual prices and the ``y`` of the relaxation, linearized at a point."""
        arrays = self.arrays
        point = np.r_[means, arrays.resting_point()[len(means) :] if y is None else y]
        if not arrays.num_rows:
            return np.zeros(0), point[len(means) :]
        rows = sparse.csr_array(sparse.diags_array(1 / scales) @ jacobian(arrays, point))
        shift = rows @ point - arrays.activities(point) / scales
        limits = arrays.row_lower / scales + shift, arrays.row_upper / scales + shift
        costs = gradient(arrays, arrays.costs, point) / unit
        found = WarmHighs(lambda: _RELAXATION_SECONDS).solve(costs, arrays.bounds, rows, limits)
        return -found.duals, found.point[len(means) :]
