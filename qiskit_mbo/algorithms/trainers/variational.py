"""A general optimizer on the CVaR: over the angles, jointly with ``y``, or in a user's solver."""

import copy
import inspect
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.optimize
from qiskit.primitives import BaseSamplerV2
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit_optimization.optimizers import OptimizerResult

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo._upstream import remove_pass_manager
from qiskit_mbo.algorithms.search.costs import Hamiltonian, PenalizedCost, cvar
from qiskit_mbo.algorithms.search.experiment import Experiment
from qiskit_mbo.algorithms.search.settings import Settings
from qiskit_mbo.algorithms.search.state import State
from qiskit_mbo.algorithms.search.strategy import Effort, Size, optimizer_effort
from qiskit_mbo.algorithms.trainers.ansatz import QaoaFamily, TailAnsatz
from qiskit_mbo.algorithms.trainers.interface import Trainer
from qiskit_mbo.converters.penalties import row_scales
from qiskit_mbo.sampling.jobs import FinishedJob, Shots, to_result

# An optimizer needs a cost that holds still, so its weights start high and do not adapt.
_STEADY_WEIGHT = 4.0

#: The angles, ``y`` and the slacks.
Point = tuple[Floats, Floats, Floats]
#: Takes a point in each row, and returns a value for each.
Objective = Callable[[Floats], list[float]]


class _StepOver(Exception):
    """Leaves an optimizer that has used up its evaluations."""


class OptimizerTrainer(Trainer):
    """Tunes the angles alone: with each sample at its own best ``y``, and then on H(y)."""

    @staticmethod
    def effort(settings: Settings, shots: int, size: Size) -> Effort:
        return optimizer_effort(settings, shots, size, size.num_angles)

    def begin(self, state: State, near: Bits | None) -> None:
        state.weights *= _STEADY_WEIGHT
        if len(state.angles):
            return
        family = self.ansatz if isinstance(self.ansatz, TailAnsatz) else None
        if family and near is None and (means := self.suggest()) is not None:
            state.angles = family.angles_for(means, self.rng)
        else:
            state.angles = self.ansatz.first_angles(self.rng, near)

    def with_free_y(self, state: State) -> None:
        self._tune(state, self.experiment.effort.search_evaluations, is_fixed=False)

    def at_fixed_y(self, state: State) -> None:
        self._tune(state, self.experiment.effort.fixed_y_evaluations, is_fixed=True)

    def _tune(self, state: State, limit: int, *, is_fixed: bool) -> None:
        def objective(points: Floats) -> list[float]:
            return self._run([(angles, state.y, state.slacks) for angles in points], is_fixed)

        state.angles = self._minimize(objective, state.angles, limit)
        self.improve_latest(state)

    def _run(
        self, points: list[Point], is_fixed: bool, extra: Callable[[Floats], float] = lambda y: 0.0
    ) -> list[float]:
        """One job. Samples are costed by H(y) + extra(y), or each at its own best ``y``."""
        experiment, results = self.experiment, []
        rows = np.array([self.ansatz.values(*point) for point in points])
        drawn = experiment.draw(rows)
        for (angles, y, slacks), row, shots in zip(points, rows, drawn, strict=True):
            evaluation = experiment.observe(shots, angles, row, 0.0 if is_fixed else 1.0)
            if is_fixed:
                costs = self.hamiltonian.energies(shots.bits, y, slacks) + extra(y)
            else:
                costs = self.cost(evaluation, experiment.state.weights)
            results.append(self._aggregate(costs, shots.weights))
        return results

    def _aggregate(self, costs: Floats, weights: Floats | None) -> float:
        if self.settings.aggregation is None:
            return cvar(costs, weights, self.experiment.effort.alpha)
        values, place = np.unique(costs, return_inverse=True)
        masses = np.bincount(place, weights)
        measurements = zip((masses / masses.sum()).tolist(), values.tolist(), strict=True)
        return float(np.real(self.settings.aggregation(list(measurements))))

    def _minimize(
        self, objective: Objective, start: Floats, limit: int, layout: "_JointLayout | None" = None
    ) -> Floats:
        """The point that the optimizer ends on, or its best if it has to be stopped.

        A resumed step runs the optimizer again, on the answers that its tape holds.
        """
        experiment = self.experiment
        state, step, asked, best = experiment.state, experiment.state.within, 0, (np.inf, start)

        def function(flat: Floats) -> float | Floats:
            nonlocal asked, best
            points = np.array(flat, dtype=float).reshape(-1, len(start))
            if not asked and len(points) > limit:
                function(points[:limit])  # The step ends below, and has at least tried these.
            digests = [zlib.crc32(point.tobytes()) for point in points]
            known = step.tape[asked : asked + len(points)]
            if [digest for digest, _ in known] == digests:
                values = [value for _, value in known]
            else:
                if step.evaluations + len(points) > limit:
                    state.stop_reason = "maxiter"
                    raise _StepOver
                if experiment.must_end_step():
                    raise _StepOver
                values = objective(points)
                step.tape[asked:] = zip(digests, values, strict=True)
                experiment.record(values)
            asked += len(points)
            if min(values) < best[0]:
                best = min(values), points[int(np.argmin(values))]
            return values[0] if len(values) == 1 else np.array(values)

        if step.seed is None:
            step.seed = int(self.rng.integers(2**63))
        try:
            with _seeded_globals(step.seed):
                found = self._call_optimizer(function, start.copy(), limit, layout)
        except _StepOver:
            return best[1]
        state.stop_reason = "maxiter" if step.evaluations >= limit else "converged"
        return np.asarray(found.x, dtype=float)

    def _call_optimizer(
        self, function: Any, start: Floats, limit: int, layout: "_JointLayout | None"
    ) -> Any:
        optimizer: Any = self.settings.optimizer
        bounds = layout.bounds() if layout else [(None, None)] * len(start)
        constraints = layout.constraints() if layout and _takes_constraints(optimizer) else []
        extra: dict[str, Any] = {"constraints": constraints} if constraints else {}
        if optimizer is None:
            # COBYLA warns below the size of its first simplex; `function` stops it sooner.
            extra["options"] = {"maxiter": max(limit, len(start) + 2)}
            return scipy.optimize.minimize(function, start, method="COBYLA", **extra)
        if not hasattr(optimizer, "minimize"):
            return optimizer(fun=function, x0=start, jac=None, bounds=bounds, **extra)
        optimizer = type(optimizer)(**optimizer.settings | extra) if extra else copy.copy(optimizer)
        if (sets := self.experiment.effort.sets_per_job) > 1:
            optimizer.set_max_evals_grouped(sets)
        return optimizer.minimize(fun=function, x0=start, bounds=bounds)


def _takes_constraints(optimizer: Any) -> bool:
    if optimizer is None or hasattr(optimizer, "minimize"):
        return optimizer is None or type(optimizer).__name__ in ("COBYLA", "SLSQP")
    return "constraints" in inspect.signature(optimizer).parameters


@contextmanager
def _seeded_globals(seed: int) -> Iterator[None]:
    """Seed the global streams that optimizers such as SPSA draw from, and put them back after."""
    modules = (sys.modules.get(f"qiskit_{name}.utils") for name in ("optimization", "algorithms"))
    streams = [module.algorithm_globals.random.bit_generator for module in modules if module]
    before = [stream.state for stream in streams]
    for stream in streams:
        stream.state = type(stream)(seed).state
    try:
        yield
    finally:
        for stream, state in zip(streams, before, strict=True):
            stream.state = state


class JointTrainer(OptimizerTrainer):
    """Its defaults are the paper's, which has no heuristics."""

    shots, entanglement, has_heuristics, eliminates_y = 8192, "full", False, False

    @staticmethod
    def effort(settings: Settings, shots: int, size: Size) -> Effort:
        return optimizer_effort(settings, shots, size, size.num_angles + size.num_continuous)

    def with_free_y(self, state: State) -> None:
        layout = _JointLayout(state, self.hamiltonian)
        is_free, effort = _takes_constraints(self.settings.optimizer), self.experiment.effort
        # The user's functions may not be defined outside the bounds.
        clips = not is_free or self.hamiltonian.arrays.functions is not None

        def objective(vectors: Floats) -> list[float]:
            points = [layout.split(vector, clips=clips) for vector in vectors]
            return self._run(points, True, lambda y: 0.0 if is_free else layout.penalty_on_y(y))

        found = self._minimize(objective, layout.start, effort.search_evaluations, layout)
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
        self._lower, self._upper = lower / self._units, upper / self._units

    def bounds(self) -> list[tuple[float | None, ...]]:
        pairs = zip(self._lower.tolist(), self._upper.tolist(), strict=True)
        return [tuple(None if np.isinf(end) else end for end in pair) for pair in pairs]

    def split(self, point: Floats, *, clips: bool) -> Point:
        if clips:
            point = np.clip(point, self._lower, self._upper)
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

    def constraints(self) -> list[dict[str, object]]:
        """The bounds and the rows on ``y`` alone, in SciPy's form."""
        arrays, is_bounded = self._on_y, np.isfinite(np.r_[self._lower, self._upper])

        def whole(vector: Floats) -> Floats:
            y = self.split(vector, clips=arrays.functions is not None)[1]
            return np.r_[np.zeros(self._size), y]

        def room(vector: Floats) -> Floats:
            return np.concatenate([vector - self._lower, self._upper - vector])[is_bounded]

        rules = [("ineq", room), ("eq", lambda vector: arrays.gaps(whole(vector)))]
        rules.append(("ineq", lambda vector: arrays.margins(whole(vector))))
        return [{"type": kind, "fun": rule} for kind, rule in rules if len(rule(self.start))]


class SolverTrainer(OptimizerTrainer):
    """Step 3 is a user's ``compute_minimum_eigenvalue`` on H(y), run on a copy of the solver."""

    def at_fixed_y(self, state: State) -> None:
        operator, offset = self.hamiltonian.operator(state.y, state.slacks)
        unit, device = self.ansatz.unit, self.experiment.device

        def minimizer(fun: Callable[[Floats], Floats], x0: Floats, **_: object) -> OptimizerResult:
            def objective(points: Floats) -> list[float]:
                return (np.atleast_1d(fun(points.ravel())) * unit + offset).tolist()

            result, limit = OptimizerResult(), self.experiment.effort.fixed_y_evaluations
            result.x = self._minimize(objective, np.asarray(x0, dtype=float), limit)
            result.nfev, tape = state.within.evaluations, state.within.tape
            result.fun = (min((value for _, value in tape), default=0.0) - offset) / unit
            return result

        if operator.paulis.z.any():
            solver = copy.copy(self.settings.solver)
            remove_pass_manager(solver)
            solver.sampler = _Watcher(self.experiment, self.ansatz.num_qubits)
            solver.optimizer, solver.initial_point = minimizer, state.angles
            if not isinstance(self.ansatz, QaoaFamily):
                solver.ansatz = self.ansatz.circuit.copy()
            try:
                self.result = found = solver.compute_minimum_eigenvalue(operator / unit)
            except KeyboardInterrupt:
                # The solver waits for its job in another thread, which Ctrl-C does not reach.
                device.cancel()
                raise
            state.angles = np.asarray(found.optimal_point, dtype=float)
        self.improve_latest(state)


class _Watcher(BaseSamplerV2):
    """The experiment's sampler, with every sample also offered as an answer."""

    def __init__(self, experiment: Experiment, num_qubits: int) -> None:
        self._experiment, self._num_qubits = experiment, num_qubits

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> FinishedJob:
        experiment, results = self._experiment, []
        coerced = [SamplerPub.coerce(pub, shots or experiment.effort.shots) for pub in pubs]
        for pub, sets in zip(coerced, experiment.device.run(coerced), strict=True):
            for drawn in sets:
                # qiskit-algorithms measures twice, into a second register.
                experiment.offer(drawn.bits[: self._num_qubits], "circuits", 0.0)
            results.append(to_result(pub, map(Shots.unweighted, sets), sets[0].num_shots))
        return FinishedJob(results)
