"""A block that is not convex, or holds functions: local search from several starts."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from qiskit_mbo._types import Floats
from qiskit_mbo.problems.best_y.blocks import Block
from qiskit_mbo.problems.form import tolerances

_SCREENED_POINTS = 96
_STARTS = 4
# Stands in for a missing bound. A search that runs this far has found no floor.
_HORIZON = 1e9


class LocalSolver:
    """Screens a fixed spread of points and runs SLSQP from the best that lie well apart."""

    def __init__(self, block: Block) -> None:
        self._block = block
        self._bounds = np.column_stack(
            [
                np.where(np.isinf(block.lower), np.minimum(block.upper, 0) - _HORIZON, block.lower),
                np.where(np.isinf(block.upper), np.maximum(block.lower, 0) + _HORIZON, block.upper),
            ]
        )
        self._spread, self._unit_spread = _spread_points(block.lower, block.upper)
        self._curved_rows = block.curved_rows.toarray()

    def solve(
        self, x: Floats, activities: Floats, start: Floats | None = None
    ) -> tuple[Floats, bool]:
        """The best ``y`` found at the bits ``x``, and whether the cost fell without limit."""
        view = _View(self._block, self._curved_rows, x, activities)
        starts = self._starts(view) if start is None else [start]
        found = list(starts)
        # Steps toward a bound can overflow on the way; each result is checked afterwards.
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", RuntimeWarning)
            for y in starts:
                if view.violation(y):
                    y = self._least_violating(view, y)
                    found.append(y)
                if not view.violation(y):
                    found.append(self._descend(view, y))
            best = min(found, key=lambda y: (view.violation(y), view.cost(y)))
        past = (best < -_HORIZON / 10) & np.isinf(self._block.lower)
        past |= (best > _HORIZON / 10) & np.isinf(self._block.upper)
        return best, bool(past.any() and view.cost(best) < -_HORIZON / 1e3)

    def _starts(self, view: "_View") -> list[Floats]:
        scores = [(view.violation(y), view.cost(y)) for y in self._spread]
        chosen: list[int] = []
        for index in sorted(range(len(scores)), key=scores.__getitem__):
            gaps = np.abs(self._unit_spread[chosen] - self._unit_spread[index]).max(axis=1)
            if len(chosen) < _STARTS and (gaps > 0.2).all():
                chosen.append(index)
        return list(self._spread[chosen])

    def _descend(self, view: "_View", start: Floats) -> Floats:
        scale = max(1.0, abs(view.cost(start)))
        constraints: list[Any] = []
        if len(view.margins(start)):
            constraints.append({"type": "ineq", "fun": view.margins})
        if len(view.gaps(start)):
            constraints.append({"type": "eq", "fun": view.gaps})
        y = _slsqp(lambda y: view.cost(y) / scale, start, self._bounds, constraints)
        return self._least_violating(view, y) if view.violation(y) else y

    def _least_violating(self, view: "_View", start: Floats) -> Floats:
        size = len(start)
        excess = np.maximum(0.0, -view.all_margins(start))
        stretched = {"type": "ineq", "fun": lambda z: view.all_margins(z[:size]) + z[size:]}
        bounds = np.vstack([self._bounds, np.tile([0, np.inf], (len(excess), 1))])
        return _slsqp(lambda z: z[size:].sum(), np.r_[start, excess], bounds, [stretched])[:size]


class _View:
    """A block's cost and constraints as functions of ``y``, at given bits."""

    def __init__(self, block: Block, curved_rows: Floats, x: Floats, activities: Floats) -> None:
        self._block = block
        self._costs = block.costs_at(x)
        self._rows = np.hstack([block.rows_at(x).toarray(), curved_rows])
        floors, ceilings = block.row_lower - activities, block.row_upper - activities
        equal = floors == ceilings
        above, below = ~equal & np.isfinite(floors), ~equal & np.isfinite(ceilings)
        self._inequalities = np.vstack([self._rows[above], -self._rows[below]])
        self._floors = np.r_[floors[above], -ceilings[below]]
        self._equalities, self._targets = self._rows[equal], floors[equal]
        self._allowed = np.min(block.row_tolerance, initial=tolerances.CONTINUOUS) / 2
        if block.functions:
            point = np.zeros(block.num_program_variables)
            point[: len(x)] = x
            self._x, self._y_offset = block.functions.arguments(point)
            self._y_matrix = block.functions.matrix[len(self._x) :, len(x) :].toarray()

    def _terms(self, y: Floats) -> Floats:
        pairs = self._block.curved_pairs
        return np.concatenate([y, y[pairs[:, 0]] * y[pairs[:, 1]]]) if len(pairs) else y

    def cost(self, y: Floats) -> float:
        block = self._block
        value = self._costs @ y + block.curved_costs @ self._terms(y)[len(y) :]
        if block.functions:
            value += block.functions.value_at(self._x, self._y_matrix @ y + self._y_offset)
        return float(value)

    def margins(self, y: Floats) -> Floats:
        margins = self._inequalities @ self._terms(y) - self._floors
        functions = self._block.functions
        if not (functions and functions.constraints):
            return margins
        return np.concatenate([margins, functions.margins_at(self._y_matrix @ y + self._y_offset)])

    def gaps(self, y: Floats) -> Floats:
        return self._equalities @ self._terms(y) - self._targets

    def all_margins(self, y: Floats) -> Floats:
        gaps = self.gaps(y)
        return np.concatenate([self.margins(y), gaps, -gaps])

    def violation(self, y: Floats) -> float:
        margins = self.all_margins(y)
        return float(-margins[margins < -self._allowed].sum()) if len(margins) else 0.0


def _slsqp(
    cost: Callable[[Floats], float], start: Floats, bounds: Any, constraints: list[Any]
) -> Floats:
    options: Any = {"maxiter": 100, "ftol": 1e-12}
    found = minimize(
        cost, start, method="SLSQP", bounds=bounds, constraints=constraints, options=options
    ).x
    return np.clip(found, bounds[:, 0], bounds[:, 1]) if np.isfinite(found).all() else start


def _spread_points(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Points across the bounds, some on faces and corners, and their places in the unit cube."""
    count = min(_SCREENED_POINTS, 32 * len(lower))
    rng = np.random.default_rng(0)
    even = np.tile(np.linspace(-0.1, 1.1, count)[:, None], len(lower))
    unit = np.vstack([np.full(len(lower), 0.5), np.clip(rng.permuted(even, axis=0), 0, 1)])
    centre = np.clip(0.0, lower, upper)
    low = np.where(np.isinf(lower), centre - 10, lower)
    high = np.where(np.isinf(upper), centre + 10, upper)
    return low + unit * (high - low), unit
