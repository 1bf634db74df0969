"""A block that is not convex, or holds functions: local search from several starts."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize

from qiskit_mbo._types import Clock, Floats
from qiskit_mbo.problems.best_y.blocks import Block
from qiskit_mbo.problems.form import tolerances
from qiskit_mbo.problems.form.products import bends_up

_SCREENED_POINTS = 96
_STARTS = 4
# Stands in for a missing bound. A search that runs this far has found no floor.
_HORIZON = 1e9


class _Late(Exception):
    """Leaves SLSQP when time is up."""


class LocalSolver:
    """Screens a fixed spread of points and runs SLSQP from the best that lie well apart.

    Only the variables that the bits leave open are searched. When time is up, the best point seen
    is the answer.
    """

    def __init__(self, block: Block, seconds_left: Clock) -> None:
        self._block, self._seconds_left = block, seconds_left
        self._curved_rows = block.curved_rows.toarray()

    def solve(
        self, x: Floats, activities: Floats, start: Floats | None = None
    ) -> tuple[Floats, bool]:
        """The best ``y`` found at the bits ``x``, and whether the cost fell without limit."""
        view = _View(self._block, self._curved_rows, x, activities, self._seconds_left)
        if not len(view.open):
            return view.whole(view.lower), False
        # Steps toward a bound can overflow on the way; each result is checked afterwards.
        with warnings.catch_warnings(), np.errstate(all="ignore"), suppress(_Late):
            warnings.simplefilter("ignore", RuntimeWarning)
            given = None if start is None else np.clip(start[view.open], view.lower, view.upper)
            for y in _starts(view, 1 if self._is_convex else _STARTS) if given is None else [given]:
                if view.note(y)[0] and given is None:
                    y = _least_violating(view, y)
                if given is not None or not view.note(y)[0]:
                    view.note(_descend(view, y))
        (_, cost), best = view.best
        past = (best < -_HORIZON / 10) & np.isinf(view.lower)
        past |= (best > _HORIZON / 10) & np.isinf(view.upper)
        return view.whole(best), bool(past.any() and cost < -_HORIZON / 1e3)

    @cached_property
    def _is_convex(self) -> bool:
        """Whether the cost and all rows are convex, so that one start is enough."""
        block = self._block
        lines = [block.curved_costs, *self._curved_rows[np.isfinite(block.row_upper)]]
        lines += list(-self._curved_rows[np.isfinite(block.row_lower)])
        return not block.functions and all(
            bends_up(block.curved_pairs, line) for line in lines if line.any()
        )


def _starts(view: "_View", count: int) -> list[Floats]:
    spread, unit = _spread_points(view.lower, view.upper)
    scores = [view.note(y) for y in spread[: None if count > 1 else 1]]
    chosen: list[int] = []
    for index in sorted(range(len(scores)), key=scores.__getitem__):
        if len(chosen) < count and (np.abs(unit[chosen] - unit[index]).max(axis=1) > 0.2).all():
            chosen.append(index)
    return list(spread[chosen])


def _descend(view: "_View", start: Floats) -> Floats:
    scale, is_plain = max(1.0, abs(view.cost(start))), view.functions is None
    constraints: list[Any] = []
    for kind, values, lines in (
        ("ineq", view.margins, view.inequalities),
        ("eq", view.gaps, view.equalities),
    ):
        if len(values(start)):
            slopes = {"jac": lambda y, lines=lines: view.slopes(lines, y)} if is_plain else {}
            constraints.append({"type": kind, "fun": values, **slopes})
    slope = (lambda y: view.slopes(view.costs[None], y)[0] / scale) if is_plain else None
    y = _slsqp(lambda y: view.cost(y) / scale, slope, start, view.bounds, constraints, view.note)
    return _least_violating(view, y) if view.violation(y) else y


def _least_violating(view: "_View", start: Floats) -> Floats:
    size = len(start)
    excess = np.maximum(0.0, -view.all_margins(start))
    stretched: Any = {"type": "ineq", "fun": lambda z: view.all_margins(z[:size]) + z[size:]}
    if view.functions is None:
        lines = np.vstack([view.inequalities, view.equalities, -view.equalities])
        stretched["jac"] = lambda z: np.hstack([view.slopes(lines, z[:size]), np.eye(len(excess))])
    bounds = np.vstack([view.bounds, np.tile([0, np.inf], (len(excess), 1))])
    total = np.r_[np.zeros(size), np.ones(len(excess))]
    given = np.r_[start, excess], bounds, [stretched], lambda _: view.check_time()
    return _slsqp(lambda z: total @ z, lambda _: total, *given)[:size]


class _View:
    """A block's cost and constraints as functions of its ``open`` variables, at given bits."""

    def __init__(
        self, block: Block, curved_rows: Floats, x: Floats, activities: Floats, seconds_left: Clock
    ) -> None:
        self._pairs = block.curved_pairs
        self.functions = block.functions
        self._seconds_left = seconds_left
        linear = block.rows_at(x).toarray()
        floors = block.row_lower - activities
        ceilings = block.row_upper - activities
        # A row of one variable is a bound, unless the bounds clash.
        lone = np.flatnonzero((np.count_nonzero(linear, axis=1) == 1) & ~curved_rows.any(axis=1))
        owner = np.abs(linear[lone]).argmax(axis=1)
        lower = block.lower.copy()
        upper = block.upper.copy()
        ends = np.sort([floors[lone], ceilings[lone]] / linear[lone, owner], axis=0)
        np.maximum.at(lower, owner, ends[0])
        np.minimum.at(upper, owner, ends[1])
        clashes = lower > upper
        lower, upper = np.where(clashes, [block.lower, block.upper], [lower, upper])
        floors[lone[~clashes[owner]]], ceilings[lone[~clashes[owner]]] = -np.inf, np.inf
        self.open, self._fixed = np.flatnonzero(lower < upper), lower
        self.lower, self.upper = lower[self.open], upper[self.open]
        self.bounds = np.column_stack(
            [
                np.where(np.isinf(self.lower), np.minimum(self.upper, 0) - _HORIZON, self.lower),
                np.where(np.isinf(self.upper), np.maximum(self.lower, 0) + _HORIZON, self.upper),
            ]
        )
        self.costs = np.r_[block.costs_at(x), block.curved_costs]
        rows = np.hstack([linear, curved_rows])
        equal = floors == ceilings
        above, below = ~equal & np.isfinite(floors), ~equal & np.isfinite(ceilings)
        self.inequalities = np.vstack([rows[above], -rows[below]])
        self._floors = np.r_[floors[above], -ceilings[below]]
        self.equalities, self._targets = rows[equal], floors[equal]
        self._allowed = np.min(block.row_tolerance, initial=tolerances.CONTINUOUS) / 2
        self.best = (np.inf, np.inf), np.clip(0.0, self.lower, self.upper)
        if block.functions:
            point = np.zeros(block.num_program_variables)
            point[: len(x)] = x
            self._x, self._y_offset = block.functions.arguments(point)
            self._y_matrix = block.functions.matrix[len(self._x) :, len(x) :].toarray()

    def check_time(self) -> None:
        if self._seconds_left() <= 0:
            raise _Late

    def note(self, y: Floats) -> tuple[float, float]:
        """The violation and cost of a point, which is kept if it is the best so far."""
        y = np.clip(y, self.lower, self.upper)
        standing = self.violation(y), self.cost(y)
        self.best = min(self.best, (standing, y), key=lambda pair: pair[0])
        self.check_time()
        return standing

    def whole(self, y: Floats) -> Floats:
        point = self._fixed.copy()
        point[self.open] = y
        return point

    def _terms(self, y: Floats) -> Floats:
        y, pairs = self.whole(y), self._pairs
        return np.concatenate([y, y[pairs[:, 0]] * y[pairs[:, 1]]]) if len(pairs) else y

    def _own(self, y: Floats) -> Floats:
        """The ``y`` that the user's functions take. One call of those may be slow."""
        self.check_time()
        return self._y_matrix @ self.whole(y) + self._y_offset

    def slopes(self, lines: Floats, y: Floats) -> Floats:
        """The gradient of each line of coefficients of the terms."""
        point, size = self.whole(y), len(self._fixed)
        slopes = lines[:, :size].copy()
        for line in np.flatnonzero(lines[:, size:].any(axis=1)):
            weights = lines[line, size:, None] * point[self._pairs[:, ::-1]]
            slopes[line] += np.bincount(self._pairs.ravel(), weights.ravel(), size)
        return np.ascontiguousarray(slopes[:, self.open])

    def cost(self, y: Floats) -> float:
        value = self.costs @ self._terms(y)
        if self.functions:
            value += self.functions.value_at(self._x, self._own(y))
        return float(value)

    def margins(self, y: Floats) -> Floats:
        margins = self.inequalities @ self._terms(y) - self._floors
        if not (self.functions and self.functions.constraints):
            return margins
        return np.concatenate([margins, self.functions.margins_at(self._own(y))])

    def gaps(self, y: Floats) -> Floats:
        return self.equalities @ self._terms(y) - self._targets

    def all_margins(self, y: Floats) -> Floats:
        gaps = self.gaps(y)
        return np.concatenate([self.margins(y), gaps, -gaps])

    def violation(self, y: Floats) -> float:
        margins = self.all_margins(y)
        return float(-margins[margins < -self._allowed].sum()) if len(margins) else 0.0


def _slsqp(
    cost: Callable[[Floats], float],
    slope: Any,
    start: Floats,
    bounds: Any,
    constraints: list[Any],
    callback: Any,
) -> Floats:
    options: Any = {"maxiter": 100, "ftol": 1e-12}
    given = {"jac": slope, "bounds": bounds, "constraints": constraints, "callback": callback}
    found = minimize(cost, start, method="SLSQP", options=options, **given).x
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
