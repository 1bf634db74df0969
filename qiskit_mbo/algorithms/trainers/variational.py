"""A general optimizer on the CVaR of sampled costs: over the angles, or jointly with ``y``."""

from collections.abc import Callable, Iterable

import numpy as np

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.search.costs import PenalizedCost
from qiskit_mbo.algorithms.search.effort import Effort, Size, optimizer_effort
from qiskit_mbo.algorithms.search.hamiltonian import Hamiltonian
from qiskit_mbo.algorithms.search.settings import Settings
from qiskit_mbo.algorithms.search.state import State
from qiskit_mbo.algorithms.trainers.ansatz import TailAnsatz
from qiskit_mbo.algorithms.trainers.interface import Trainer
from qiskit_mbo.algorithms.trainers.minimizers import Objective, Region
from qiskit_mbo.converters.penalties import row_scales
from qiskit_mbo.problems.evaluation import Evaluation

# An optimizer needs a cost that holds still, so its weights start high and do not adapt.
_STEADY_WEIGHT = 4.0

#: The angles, ``y`` and the slacks.
Point = tuple[Floats, Floats, Floats]
_Costs = Callable[[Bits, Evaluation, Floats, Floats], Floats]


class OptimizerTrainer(Trainer):
    """Tunes the angles alone: with each sample at its own best ``y``, and then on H(y)."""

    @staticmethod
    def effort(settings: Settings, shots: int, size: Size) -> Effort:
        return optimizer_effort(settings, shots, size, size.num_angles)

    def begin(self, state: State, near: Bits | None) -> None:
        state.weights *= _STEADY_WEIGHT
        if len(state.angles):
            return
        if (
            near is None
            and isinstance(self.ansatz, TailAnsatz)
            and (means := self.suggest(None)) is not None
        ):
            state.angles = self.ansatz.angles_for(means, self.rng)
        else:
            state.angles = self.ansatz.first_angles(self.rng, near)

    def with_free_y(self, state: State) -> None:
        limit = self.experiment.effort.search_evaluations
        self._tune(
            state, lambda _, evaluation, *__: self.cost(evaluation, state.weights), limit, 1.0
        )

    def at_fixed_y(self, state: State) -> None:
        limit = self.experiment.effort.fixed_y_evaluations
        self._tune(
            state, lambda bits, _, *fixed: self.hamiltonian.energies(bits, *fixed), limit, 0.0
        )

    def sample_final_circuit(self, state: State) -> None:
        super().sample_final_circuit(state)
        self.report_last_step(state)

    def _tune(self, state: State, costs: _Costs, limit: int, share: float) -> None:
        objective = self._objective(lambda angles: (angles, state.y, state.slacks), costs, share)
        state.angles = self._minimize(objective, state.angles, limit)
        self.improve_latest(state)

    def _minimize(
        self, objective: Objective, start: Floats, limit: int, domain: Region | None = None
    ) -> Floats:
        domain = domain or Region.whole(len(start))
        return self.minimizer.minimize(objective, start, domain, limit, self.experiment, self.rng)

    def _objective(
        self, split: Callable[[Floats], Point], costs: _Costs, share: float
    ) -> Objective:
        experiment, alpha = self.experiment, self.experiment.effort.alpha

        def objective(points: Floats) -> list[float]:
            parts = [split(point) for point in points]
            rows = np.array([self.ansatz.values(*part) for part in parts])
            results = []
            for part, row, shots in zip(parts, rows, experiment.draw(rows), strict=True):
                each = costs(shots.bits, experiment.observe(shots, part[0], row, share), *part[1:])
                results.append(self.minimizer.aggregate(each, shots.weights, alpha))
            return results

        return objective


class JointTrainer(OptimizerTrainer):
    """Its defaults are the paper's, which has no heuristics."""

    shots, entanglement, has_heuristics, eliminates_y = 8192, "full", False, False

    @staticmethod
    def effort(settings: Settings, shots: int, size: Size) -> Effort:
        return optimizer_effort(settings, shots, size, size.num_angles + size.num_continuous)

    def with_free_y(self, state: State) -> None:
        layout, is_free = _JointLayout(state, self.hamiltonian), self.minimizer.takes_constraints

        def energies(bits: Bits, _: Evaluation, y: Floats, slacks: Floats) -> Floats:
            costs = self.hamiltonian.energies(bits, y, slacks)
            return costs if is_free else costs + layout.penalty_on_y(y)

        # The user's functions may not be defined outside the bounds.
        clips = not is_free or self.hamiltonian.arrays.functions is not None
        objective = self._objective(lambda point: layout.split(point, clips=clips), energies, 0.0)
        limit = self.experiment.effort.search_evaluations
        found = self._minimize(objective, layout.start, limit, layout.domain)
        state.angles, state.y, state.slacks = layout.split(found, clips=True)
        self.improve_latest(state)

    def best_sample(self, state: State) -> Bits:
        if not state.last:
            return super().best_sample(state)
        evaluation = self.experiment.judge.evaluate(state.last.bits)
        weights = self.hamiltonian.row_weights
        costs = evaluation.cost + weights @ evaluation.violations[: len(weights)] ** 2
        costs += np.max(weights, initial=1e3) * evaluation.violations[len(weights) :].sum(axis=0)
        # Among equals the first is taken, which favours the more frequent.
        return evaluation.among(state.last.bits)[0][:, costs.argmin()]

    @staticmethod
    def penalties(
        state: State, cost: PenalizedCost, hamiltonian: Hamiltonian
    ) -> Iterable[tuple[str, float]]:
        names = hamiltonian.arrays.row_names[hamiltonian.form.rows]
        return zip(names, hamiltonian.weights, strict=True)


class _JointLayout:
    """The optimizer's vector: the angles, then ``y``, then the slacks that have room."""

    def __init__(self, state: State, hamiltonian: Hamiltonian) -> None:
        self._hamiltonian, arrays, form = hamiltonian, hamiltonian.arrays, hamiltonian.form
        size = arrays.num_variables - len(state.y)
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
        if hamiltonian.is_automatic:
            # The optimizer's first steps are about 1 long, whatever the units of the problem.
            spans = (upper - lower)[slice(*self._cuts)]
            y_units = np.where(np.isfinite(spans), spans / 4, 1.0)
            self._units[len(free) :] = np.r_[y_units, row_scales(arrays)[rows]]
        self.start = np.r_[state.angles, state.y, state.slacks[self._slack_rows]] / self._units
        self.domain = Region(lower / self._units, upper / self._units, self._constraints())

    def split(self, point: Floats, *, clips: bool) -> Point:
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

    def _constraints(self) -> list[dict[str, object]]:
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
