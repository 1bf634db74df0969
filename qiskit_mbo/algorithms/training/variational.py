"""The steps as the paper runs them: a general optimizer on the CVaR of sampled costs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._types import Floats
from ...converters.penalties import row_scales
from ...problems.evaluation import Evaluation
from ...sampling.drawing import Shots
from ..cvar import cvar
from ..run import Run
from .minimizers import Domain, Objective, minimize, takes_constraints

# An optimizer needs a cost that holds still, so its weights start high and do not adapt.
STEADY_WEIGHT = 4.0

_Point = tuple[Floats, Floats, Floats]
_Costs = Callable[[Shots, Evaluation, Floats, Floats], Floats]


def train_per_sample(run: Run) -> None:
    """Step 1 with each sample at its own best ``y``: only the angles are tuned."""
    limit = run.effort.search_evaluations
    _train_angles(run, lambda _, evaluation, *__: run.cost(evaluation, run.state.weights), limit)


def train_fixed(run: Run) -> None:
    """Step 3: the angles alone, on H(y)."""

    def energies(shots: Shots, _: Evaluation, y: Floats, slacks: Floats) -> Floats:
        return run.hamiltonian.energies(shots.bits, y, slacks)

    _train_angles(run, energies, run.effort.polish_evaluations)


def train_jointly(run: Run) -> None:
    """Step 1 of the paper: the angles, the continuous variables and the slacks together."""
    state, layout = run.state, _JointLayout(run)
    is_free = takes_constraints(run.settings.optimizer)

    def energies(shots: Shots, _: Evaluation, y: Floats, slacks: Floats) -> Floats:
        costs = run.hamiltonian.energies(shots.bits, y, slacks)
        return costs if is_free else costs + layout.penalty_on_y(y)

    # The user's functions may not be defined outside the bounds.
    clips = not is_free or run.formulation.arrays.functions is not None
    objective = _objective(run, lambda point: layout.split(point, clips=clips), energies)
    found = minimize(run, objective, layout.start, layout.domain, run.effort.search_evaluations)
    state.angles, state.y, state.slacks = layout.split(found, clips=True)


def _train_angles(run: Run, costs: _Costs, limit: int) -> None:
    state = run.state
    objective = _objective(run, lambda angles: (angles, state.y, state.slacks), costs)
    state.angles = minimize(run, objective, state.angles, Domain.whole(len(state.angles)), limit)


def _objective(run: Run, split: Callable[[Floats], _Point], costs: _Costs) -> Objective:
    def objective(points: Floats) -> list[float]:
        parts = [split(point) for point in points]
        rows = np.array([run.ansatz.values(*part) for part in parts])
        results = []
        for (angles, y, slacks), row, shots in zip(parts, rows, run.draw(rows), strict=True):
            evaluation = run.observe(shots, angles, row)
            results.append(_aggregate(run, costs(shots, evaluation, y, slacks), shots.weights))
            if callback := getattr(run.settings.solver, "callback", None):
                count = run.state.within.evaluations + len(results)
                callback(count, angles, results[-1], {"shots": shots.num_shots})
        return results

    return objective


def _aggregate(run: Run, costs: Floats, weights: Floats | None) -> float:
    if run.settings.aggregation is None:
        return cvar(costs, weights, run.effort.alpha)
    values, place = np.unique(costs, return_inverse=True)
    masses = np.bincount(place, weights)
    measurements = zip((masses / masses.sum()).tolist(), values.tolist(), strict=True)
    return float(np.real(run.settings.aggregation(list(measurements))))


class _JointLayout:
    """The optimizer's vector: the angles, then ``y``, then the slacks that have room."""

    def __init__(self, run: Run) -> None:
        state, self._hamiltonian = run.state, run.hamiltonian
        arrays, form, size = run.formulation.arrays, run.hamiltonian.form, run.num_bits
        self._size, self._slack_rows = size, np.flatnonzero(form.has_slack)
        self._cuts = np.cumsum([len(state.angles), len(state.y)])
        self._y_rows = np.setdiff1d(np.arange(arrays.num_rows), form.rows)
        self._on_y = arrays.take_rows(self._y_rows)
        rows = form.rows[self._slack_rows]
        is_ranged = np.isfinite(arrays.row_lower[rows] - arrays.row_upper[rows])
        free = np.full(len(state.angles), np.inf)
        lower = np.r_[-free, arrays.lower[size:], np.zeros(len(rows))]
        room = np.where(is_ranged, form.room[self._slack_rows], np.inf)
        upper = np.r_[free, arrays.upper[size:], room]
        self._units = np.ones(len(lower))
        if run.settings.penalty is None:
            # The optimizer's first steps are about 1 long, whatever the units of the problem.
            spans = (upper - lower)[slice(*self._cuts)]
            y_units = np.where(np.isfinite(spans), spans / 4, 1.0)
            self._units[len(free) :] = np.r_[y_units, row_scales(arrays)[rows]]
        self.start = np.r_[state.angles, state.y, state.slacks[self._slack_rows]] / self._units
        self.domain = Domain(lower / self._units, upper / self._units, self._constraints())

    def split(self, point: Floats, *, clips: bool) -> _Point:
        if clips:
            point = np.clip(point, self.domain.lower, self.domain.upper)
        angles, y, own = np.split(point * self._units, self._cuts)
        slacks = np.zeros(len(self._hamiltonian.weights))
        slacks[self._slack_rows] = own
        return angles, y, slacks

    def penalty_on_y(self, y: Floats) -> float:
        """Stands in for the constraints on ``y``, for an optimizer that takes none."""
        point, arrays = np.r_[np.zeros(self._size), y], self._on_y
        total = self._hamiltonian.row_weights[self._y_rows] @ arrays.violations(point) ** 2
        if arrays.functions:
            weight = np.max(self._hamiltonian.row_weights, initial=1000.0)
            total += weight * np.sum(np.minimum(arrays.functions.margins(point), 0) ** 2)
        return float(total)

    def _constraints(self) -> list[dict[str, Any]]:
        arrays = self._on_y
        equal = arrays.row_lower == arrays.row_upper
        floors, ceilings = np.isfinite([arrays.row_lower, arrays.row_upper]) & ~equal
        functions = arrays.functions if arrays.functions and arrays.functions.constraints else None

        def whole(vector: Floats) -> Floats:
            y = self.split(vector, clips=arrays.functions is not None)[1]
            return np.r_[np.zeros(self._size), y]

        def gaps(vector: Floats) -> Floats:
            return (arrays.activities(whole(vector)) - arrays.row_lower)[equal]

        def margins(vector: Floats) -> Floats:
            point = whole(vector)
            activity = arrays.activities(point)
            sides = (activity - arrays.row_lower)[floors], (arrays.row_upper - activity)[ceilings]
            return np.concatenate([*sides, functions.margins(point) if functions else []])

        wanted = [("eq", gaps, equal.any()), ("ineq", margins, not equal.all() or functions)]
        return [{"type": kind, "fun": function} for kind, function, present in wanted if present]
