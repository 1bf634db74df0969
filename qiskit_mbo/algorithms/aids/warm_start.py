"""Starting angles from the continuous relaxation.

After Egger, Mareček and Woerner, Quantum 5, 479 (2021). A bit that switches a big-M row is only a
little above 0 in the relaxation, so its cost is spread over what it carries, again and again. That
is slope scaling. No bit is chosen here: the outcome is a probability for each.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from highspy import HighsModelStatus
from scipy import sparse

from qiskit_mbo._threads import run_together
from qiskit_mbo._types import Clock, Floats
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.highs_model import pass_model, silent_highs
from qiskit_mbo.problems.form.products import bends_up

#: Takes a random stream to vary the answer, or ``None``. Gives the mean of each bit, if it can.
Suggest = Callable[[np.random.Generator | None], Floats | None]

_ROUNDS = 8
_MAX_CURVED_VARIABLES = 1000
_SHARE_OF_TIME = 0.2
_IN_USE = 1e-7


def no_suggestion(rng: np.random.Generator | None) -> None:
    return None


class WarmStart:
    """For linear programs, and small convex quadratic ones. It suggests nothing for others."""

    def __init__(self, arrays: ProgramArrays, seconds_left: Clock) -> None:
        self._arrays, self._seconds_left = arrays, seconds_left
        self._size, self._has_failed = int(arrays.integral.sum()), False

    @cached_property
    def _model(self) -> dict[str, Any] | None:
        arrays, size, hessian = self._arrays, self._arrays.num_variables, None
        if (
            arrays.functions
            or (arrays.rows.indices >= size).any()
            or arrays.integral[arrays.pairs].any()
        ):
            return None
        if len(arrays.pairs):
            half = sparse.csr_array(
                (arrays.costs[size:], tuple(arrays.pairs.T)), shape=(size, size)
            )
            hessian = half + half.T
            if size > _MAX_CURVED_VARIABLES or not bends_up(arrays.pairs, arrays.costs[size:]):
                return None
        names = "lower", "upper", "row_lower", "row_upper"
        return {name: getattr(arrays, name) for name in names} | {
            "rows": arrays.rows[:, :size],
            "hessian": hessian,
        }

    @cached_property
    def _switches(self) -> np.ndarray:
        """The bits that cost something, and that only ever make room for ``y``."""
        arrays, size = self._arrays, self._size
        rows = arrays.rows_with(arrays.terms_touching(~arrays.integral))
        entries = sparse.coo_array(arrays.rows[:, :size])
        limit = np.where(
            entries.data > 0, arrays.row_upper[entries.row], arrays.row_lower[entries.row]
        )
        makes_room = np.bincount(entries.col, rows[entries.row] & np.isinf(limit), size) > 0
        hurts = np.bincount(entries.col, np.isfinite(limit), size) > 0
        return np.flatnonzero(makes_room & ~hurts & (arrays.costs[:size] > 0))

    def __call__(self, rng: np.random.Generator | None) -> Floats | None:
        if self._model is None or self._has_failed:
            return None
        size, switches = self._size, self._switches
        costs = self._arrays.costs[: self._arrays.num_variables].copy()
        if rng is not None:
            costs[:size] *= rng.lognormal(0.0, rng.uniform(0.05, 0.5), size)
        highs = silent_highs(
            time_limit=max(_SHARE_OF_TIME * self._seconds_left(), 0.01),
            qp_iteration_limit=1000 + 10 * len(costs),
        )
        pass_model(highs, costs=costs, **self._model)
        fixed, shares = costs[switches], []
        for _ in range(_ROUNDS if len(switches) and self._model["hessian"] is None else 1):
            run_together([highs.run], lambda: None, lambda: False)
            if highs.getModelStatus() != HighsModelStatus.kOptimal:
                break
            shares.append(np.clip(highs.getSolution().col_value[:size], 0, 1))
            used = shares[-1][switches]
            costs[switches] = np.where(used > _IN_USE, fixed / used.clip(_IN_USE), costs[switches])
            highs.changeColsCost(len(switches), switches.astype(np.int32), costs[switches])
            shares[-1][switches] = used > _IN_USE
            if len(shares) > 1 and np.allclose(shares[-2], shares[-1]):
                break
        self._has_failed = not shares
        doubt = min(0.25, 2 / size)
        weights = 3.0 ** np.arange(len(shares))
        return np.clip(np.average(shares, 0, weights), doubt, 1 - doubt) if shares else None
